"""The stages that teach a small U-Net to find the organ in whole scans, before any method's own."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from data_util.console import say
from data_util.datasets.case import Case
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample_classes
from data_util.geometry.space import Placed
from network.unet import UNet
from styleseg.engine.stages import Example, Fit, Stage
from styleseg.inference.localise import Localisation, Location
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.localiser_patches import labelled_patch
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.methods.parts.segmenter import PatchLoss, precision_share
from styleseg.run.cohort import Cohort, true_classes
from styleseg.run.folder import LOCALISER
from styleseg.run.labelled import Labelled
from styleseg.run.plan import LEAST_LOCALISER_GAIN, BetterAligned
from styleseg.run.settings import SegmentationLoss
from styleseg.runtime.ahead import ahead

WIDTHS, DEPTHS = (32, 48, 64), (1, 1, 2)
ROUNDS = 3
ATLAS_SHARE = 0.35  # of the examples, once real scans are among them
RATE = 0.03
TRIAL_SCANS = 12  # on which its placings are compared with alignment's, after the first round
GOOD_ENOUGH = 0.68  # a quality with which a scan may train the next round without being tried in other rotations
SECONDS_A_STEP, SECONDS_A_SCAN = 0.035, 0.44  # guesses, for two CPU cores


class Localiser:
    """Learns from the atlases alone, and then from the scans in which it is surest of the organ.

    `job` is the job for the method that follows: its cohort is placed by this localiser, whose labels it starts from.
    """

    def __init__(self, job: Job) -> None:
        self.run = job.run
        self.model = UNet(len(job.run.table), WIDTHS, DEPTHS, block=2, norm=False, slice_axis=0, flat=1)
        self.learner = job.learner(LOCALISER, self.model, PatchLoss(self.model, SegmentationLoss()))
        self.localisation = Localisation(job.run, self.model)
        self.cohort = Cohort(job.run, job.cohort.cases, job.cohort.labelled, lambda _, case, __: self._place(case)[:2])
        selective = job.settings.pseudo_labels.select_scans
        self._placing = job.labelling("placing", self._place_and_label, SECONDS_A_SCAN, selective)
        self.job = replace(job, cohort=self.cohort, located=self._placing)

    def stages(self) -> Iterator[Stage]:
        first = ROUNDS if self.run.record.ancestry else 1  # For a trained localiser, the last round is enough.
        for round_ in range(first, ROUNDS + 1):
            labels = None
            if round_ > 1:
                name, selective = f"localising {round_ - 1}", not self.cohort.labelled
                yield (labels := self.job.labelling(name, self._label, SECONDS_A_SCAN, selective))
            yield replace(self._fit(round_, labels), finish=self._try_against_alignment if round_ == 1 else None)
        yield self._placing

    def _try_against_alignment(self) -> None:
        """One that has learned to label the wrong organ is sure of itself, but the surroundings do not fit."""
        space, record = self.run.space, self.run.record
        if "placing" in record.given or record.fingerprint is None or self.cohort.labelled:
            return

        def gain(scan: int) -> float:
            scaled = self._scaled(self.cohort.cases[scan])
            located = self.localisation.placed(scaled, self.localisation.search(scaled, GOOD_ENOUGH))
            return located.correlation - space.place_at(scaled, space.align(scaled).matrix).correlation

        median = float(np.median([done.result() for done in ahead(gain, self.job.pool[:TRIAL_SCANS], 2)]))
        if self.job.cluster.chief:
            say(f"The localiser's placings change the correlation with the atlas by {median:+.2f}, against alignment.")
        if median < LEAST_LOCALISER_GAIN:
            raise BetterAligned(median)

    def _scaled(self, case: Case) -> Scaled:
        return self.run.space.scale(read_scan(case.image, self.run.record.orientation))

    def _coarse(self, labelled: Labelled) -> tuple[np.ndarray, np.ndarray]:
        """A labelled scan's coarse image, and its true classes there."""
        coarse = self.localisation.coarse_scan(self.run.space.scale(labelled.scan))
        return coarse.image, labelled.taught_on(coarse.matrix, coarse.image.shape)

    @functools.cached_property
    def _atlases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._coarse(Labelled.atlas(self.run, at)) for at in range(len(self.run.split.atlases))]

    def _fit(self, round_: int, labels: PseudoLabels | None) -> Fit:
        def example(rng: np.random.Generator) -> Example:
            if labels is None or rng.random() < ATLAS_SHARE:
                return labelled_patch(rng, *self._atlases[rng.integers(len(self._atlases))], self.run, exact=True)
            scan = labels.pick(rng)
            return labelled_patch(rng, labels.read(scan, "image"), labels.read(scan, "classes"), self.run, exact=False)

        rate, cost = RATE / np.sqrt(round_), SECONDS_A_STEP * precision_share(self.model)
        return Fit(f"localiser {round_}", self.learner, example, self.run.settings.schedule.localiser_steps, rate, cost)

    def _label(self, scan: int) -> dict[str, np.ndarray]:
        case = self.cohort.cases[scan]
        if self.cohort.labelled:
            image, classes = self._coarse(Labelled.read(case, self.run.table, self.run.record.orientation))
            return {"image": image, "classes": classes}
        location = self.localisation.search(self._scaled(case), GOOD_ENOUGH)
        return {"image": location.coarse.image, "classes": location.classes, "quality": np.array([location.quality])}

    def _place(self, case: Case) -> tuple[Placed, np.ndarray | None, Location]:
        scan = self._scaled(case)
        location = self.localisation.search(scan)
        placed = self.localisation.placed(scan, location)
        return placed, true_classes(self.run, case, placed) if self.cohort.labelled else None, location

    def _place_and_label(self, scan: int) -> dict[str, np.ndarray]:
        placed, true, location = self._place(self.cohort.cases[scan])
        self.cohort.keep(scan, placed, true)
        to_coarse = np.linalg.inv(location.coarse.matrix) @ placed.matrix
        classes = resample_classes(location.classes, to_coarse, self.run.space.shape)
        return {"classes": classes.astype(self.run.table.dtype), "quality": np.array([location.quality])}
