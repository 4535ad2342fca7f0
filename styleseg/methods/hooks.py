"""The steps that a method can override, besides its schedule. Nothing here loads TensorFlow until it must."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from data_util.console import counted
from data_util.datasets.case import Case
from data_util.errors import InputError, warn
from data_util.geometry.intensity import is_ct
from data_util.geometry.space import Placed
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.inference.placing import Placing
from styleseg.run.cohort import place_case
from styleseg.run.folder import Run
from styleseg.run.settings import Settings
from styleseg.run.trained import TrainedModel

if TYPE_CHECKING:
    from styleseg.inference.predictor import Predictor

Placer = Callable[[Volume], Placed]


@dataclass(frozen=True)
class Found:
    """The cases that are complete, and a problem for each of the others."""

    cases: list[Case] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class Hooks:
    """The defaults, for a method with one labelled set and one U-Net."""

    takes_extra_set = False

    def rules(self, settings: Settings) -> list[tuple[bool, str]]:
        """Further rules for the settings: whether each holds, and its wording."""
        return []

    def extra_set(self, folder: Path, orientation: str | None) -> Found:
        """The checked cases of a second labelled set."""
        return Found()

    def label_table(self, table: LabelTable, extra_id: int | None) -> LabelTable:
        """The atlas's table, with any class that the second set adds."""
        return table

    def place_extra(self, run: Run, case: Case, labelled: bool) -> tuple[Placed, np.ndarray | None]:
        """A case of the second set in the working space, with its classes."""
        return place_case(run, case, labelled)

    def find(self, run: Run, paths: Sequence[Path]) -> Found:
        """The cases to predict: those below `paths` or, with none, the run's own."""
        if not paths:
            if run.is_packed:
                raise InputError(f"{run.folder} is a packed model, and contains no scans. Name the scans to segment.")
            return Found(run.split.test or list(dict.fromkeys(replace(case, frame=None) for case in run.split.train)))
        return Found(run.record.contrasts.find(paths, like=run.record.like))

    def placer(self, run: Run) -> Placer:
        """What brings scans into the working space."""
        align = Placing(run.trained)

        def place(scan: Volume) -> Placed:
            if len(scan.contrasts) != run.space.channels:
                names = run.record.contrasts.names
                wanted = "all the contrasts, in that order" if names else "only one contrast"
                raise InputError(
                    f"{run.folder} was trained on {', '.join(names) or 'one contrast'}, and {scan.source} comes with "
                    f"{counted(len(scan.contrasts), 'contrast')}. Give {wanted}."
                )
            if run.record.fingerprint and run.record.fingerprint.modality == "MR" and not scan.lead and is_ct(scan):
                warn(f"{scan.source} is CT, and the run was trained on MR. Adapt the run with train --from.")
            return align(run.space.scale(scan))

        return place

    def predictor(self, trained: TrainedModel) -> "Predictor":
        from styleseg.inference.predictor import Predictor

        return Predictor(trained)


HOOKS = Hooks()
