"""Go on with a stored run that has a cascade. Its coarse network places the scans, and is not trained further."""

from dataclasses import replace

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.geometry.space import Placed
from styleseg.engine.stages import Stage
from styleseg.inference.placing import Placing
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.localiser import SECONDS_A_SCAN
from styleseg.run.cohort import Cohort, true_classes
from styleseg.run.folder import Run, inherited_model, stage_model
from styleseg.run.trained import LOCALISER

import keras

ROUNDS = 6
STAGES, STAGES_IF_CONTINUED = 13, 3  # that trained it. Checkpoints count them


def placed_by_cascade(job: Job) -> tuple[Job, dict[str, keras.Model]]:
    """With the network, by its name. A run that was stopped before the network's first round ended goes without."""
    names = [*(stage_model(f"localiser {round_}") for round_ in range(ROUNDS, 0, -1)), inherited_model(LOCALISER)]
    saved = [name for name in names if (job.run.folder / f"{name}.keras").exists()]
    networks = {LOCALISER: job.run.load_model(saved[0])} if saved else {}
    placing = Placing(job.trained.with_networks(networks))

    def place(run: Run, case: Case, labelled: bool) -> tuple[Placed, np.ndarray | None]:
        placed = placing(run.space.scale(read_case(case, run.record.orientation)))
        return placed, true_classes(run, case, placed) if labelled else None

    return replace(
        job, cohort=Cohort(job.run, job.cohort.cases, job.cohort.labelled, place, by_a_network=True)
    ), networks


def stages_of_cascade(job: Job) -> list[Stage]:
    """In place of those that trained it. The first places the scans, and leaves nothing for the others to do."""

    def place(scan: int) -> dict[str, np.ndarray]:
        return {"matrix": job.cohort.placed(scan).matrix}

    return [job.each("placing", job.pool, place, SECONDS_A_SCAN)] * (
        STAGES_IF_CONTINUED if job.run.record.ancestry else STAGES
    )
