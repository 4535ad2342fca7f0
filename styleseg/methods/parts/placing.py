"""The stages that train a small U-Net to find the organ in whole scans. They run before a method's own stages."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.geometry.coarse_scan import CoarseScan
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample_classes
from data_util.geometry.space import Placed
from network.unet import UNet
from network.warp import grid
from styleseg.engine.stages import Examples, Fit, Stage
from styleseg.inference.location import Location
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.methods.parts.segmenter import PatchLoss, precision_share
from styleseg.methods.parts.shapes import Shapes
from styleseg.run.cohort import Cohort, true_classes
from styleseg.run.labelled import Labelled
from styleseg.run.settings import SegmentationLoss
from styleseg.run.trained import LOCALISER

SECONDS_A_SCAN = 0.44  # a guess, for two CPU cores


class PlacingNetwork(ABC):
    """Learns in rounds, each from the atlases and from the scans that the previous round labelled most confidently.

    `job` is the job for the method that follows: its cohort is placed by this network, whose labels it starts from.
    """

    rounds: int
    step_share: float  # of localiser_steps, in each round
    rate: float
    seconds_a_step: float
    slice_axis: int | None  # of its coarse scans, if it keeps their slices apart

    def __init__(self, job: Job, model: UNet) -> None:
        self.run, self.model = job.run, model
        self.learner = job.learner(LOCALISER, model, PatchLoss(model, SegmentationLoss()))
        cases, labelled = job.cohort.cases, job.cohort.labelled
        self.cohort = Cohort(job.run, cases, labelled, lambda _, case, __: self._place(case)[:2], by_a_network=True)
        selective = job.settings.pseudo_labels.select_scans
        self._placing = job.labelling("placing", self._place_and_label, SECONDS_A_SCAN, selective)
        self.job = replace(job, cohort=self.cohort, located=self._placing)
        self._reshaped = functools.cache(self._in_shape)

    @abstractmethod
    def coarse_scan(self, case: Case, scan: Scaled) -> CoarseScan:
        """What the network is shown of a scan."""

    @abstractmethod
    def search(self, case: Case, scan: Scaled) -> Location:
        """Find the organ quickly, for the next round to train on."""

    @abstractmethod
    def place(self, case: Case, scan: Scaled) -> tuple[Placed, Location]: ...

    @abstractmethod
    def examples(self, labels: PseudoLabels | None) -> Examples: ...

    @abstractmethod
    def first_round(self) -> Iterator[Stage]: ...

    def stages(self) -> Iterator[Stage]:
        is_trained = bool(self.run.record.ancestry)  # Then the last round is enough.
        yield from () if is_trained else self.first_round()
        for round_ in range(self.rounds if is_trained else 2, self.rounds + 1):
            name, selective = f"localising {round_ - 1}", not self.cohort.labelled
            yield (labels := self.job.labelling(name, self.label, SECONDS_A_SCAN, selective))
            yield self.fit(round_, labels)
        yield self._placing

    def fit(self, round_: int, labels: PseudoLabels | None) -> Fit:
        steps = max(round(self.step_share * self.run.settings.schedule.localiser_steps), 1)
        rate, cost = self.rate / np.sqrt(round_), self.seconds_a_step * precision_share(self.model)
        return Fit(f"localiser {round_}", self.learner, self.examples(labels), steps, rate, cost)

    def scaled(self, case: Case) -> Scaled:
        return self.run.space.scale(read_case(case, self.run.record.orientation))

    def _coarse_pair(self, case: Case, labelled: Labelled) -> tuple[np.ndarray, np.ndarray]:
        """A labelled scan's coarse image, and its true classes there."""
        space = self.run.space
        coarse = self.coarse_scan(
            case, space.atlas if case == self.run.split.atlases[0] else space.scale(labelled.scan)
        )
        return coarse.image, labelled.taught_on(coarse.matrix, coarse.shape)

    @functools.cached_property
    def atlases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._coarse_pair(case, Labelled.atlas(self.run, at)) for at, case in enumerate(self.run.split.atlases)]

    @functools.cached_property
    def _shapes(self) -> Shapes:
        classes, share = [classes for _, classes in self.atlases], self.run.settings.patches.swelling
        return Shapes(classes, np.ones(3), self.slice_axis, share)

    def _in_shape(self, atlas: int, shape: int) -> tuple[np.ndarray, np.ndarray]:
        image, classes = self.atlases[atlas]
        cut = Cut(grid(classes.shape), classes.shape).through(self._shapes.field(atlas, shape))
        moved = cut.classes(classes.astype(np.int32))[0, ..., 0].numpy().astype(classes.dtype)
        return cut.image(image).numpy().reshape(image.shape), moved

    def an_atlas(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Its coarse image and classes, now and then with its structures swollen and shrunk."""
        atlas, shape = int(rng.integers(len(self.atlases))), self._shapes.pick(rng)
        return self.atlases[atlas] if shape is None else self._reshaped(atlas, shape)

    def label(self, scan: int) -> dict[str, np.ndarray]:
        case = self.cohort.cases[scan]
        if self.cohort.labelled:
            image, classes = self._coarse_pair(case, Labelled.read(case, self.run.table, self.run.record.orientation))
            return {"image": image, "classes": classes}
        location = self.search(case, self.scaled(case))
        return {"image": location.coarse.image, "classes": location.classes, "quality": np.array([location.quality])}

    def _place(self, case: Case) -> tuple[Placed, np.ndarray | None, Location]:
        placed, location = self.place(case, self.scaled(case))
        return placed, true_classes(self.run, case, placed) if self.cohort.labelled else None, location

    def _place_and_label(self, scan: int) -> dict[str, np.ndarray]:
        placed, true, location = self._place(self.cohort.cases[scan])
        self.cohort.keep(scan, placed, true)
        to_coarse = np.linalg.inv(location.coarse.matrix) @ placed.matrix
        classes = resample_classes(location.classes, to_coarse, self.run.space.shape)
        return {"classes": classes.astype(self.run.table.dtype), "quality": np.array([location.quality])}
