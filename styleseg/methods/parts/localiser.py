"""The stages that train the localiser, a small U-Net that finds the organ in whole scans. They run first."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample_classes
from data_util.geometry.space import Placed
from network.unet import UNet
from network.warp import grid
from styleseg.engine.stages import Example, Fit, Stage
from styleseg.inference.localise import Localisation
from styleseg.inference.location import Location
from styleseg.methods.costs import A_LOCALISED_SCAN, LOCALISER_STEP
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.localiser_patches import labelled_patch
from styleseg.methods.parts.patches import Cut
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.methods.parts.segmenter import PatchLoss
from styleseg.methods.parts.shapes import Shapes
from styleseg.run.cohort import Cohort, true_classes
from styleseg.run.labelled import Labelled
from styleseg.run.settings import SegmentationLoss
from styleseg.run.trained import LOCALISER

WIDTHS, DEPTHS = (32, 48, 64), (1, 1, 2)
ROUNDS, RATE = 3, 0.03
ATLAS_SHARE = 0.35  # of the examples, once real scans are among them
SECONDS_A_SCAN = A_LOCALISED_SCAN / ROUNDS


class Localiser:
    """Learns in rounds, each from the atlases and from the scans that the previous round labelled most confidently.

    `job` is the job for the method that follows: its cohort is placed by this network, whose labels it starts from.
    """

    def __init__(self, job: Job) -> None:
        self.run = run = job.run
        self.model = UNet(len(run.table), WIDTHS, DEPTHS, run.space.channels, block=2, norm=False, slice_axis=0, flat=1)
        self.learner = job.learner(LOCALISER, self.model, PatchLoss(self.model, SegmentationLoss()))
        self.localisation = Localisation(job.trained, self.model)
        cases, labelled = job.cohort.cases, job.cohort.labelled
        self.cohort = Cohort(run, cases, labelled, lambda _, case, __: self._place(case)[:2], by_a_network=True)
        selective = job.settings.pseudo_labels.select_scans
        self._placing = job.labelling("placing", self._place_and_label, SECONDS_A_SCAN, selective)
        self.job = replace(job, cohort=self.cohort, located=self._placing)
        self._reshaped = functools.cache(self._in_shape)

    def stages(self) -> Iterator[Stage]:
        is_trained = bool(self.run.record.ancestry)  # Then the last round is enough.
        yield from () if is_trained else [self._fit(1, None)]
        for round_ in range(ROUNDS if is_trained else 2, ROUNDS + 1):
            name, selective = f"localising {round_ - 1}", not self.cohort.labelled
            yield (labels := self.job.labelling(name, self._label, SECONDS_A_SCAN, selective))
            yield self._fit(round_, labels)
        yield self._placing

    def _fit(self, round_: int, labels: PseudoLabels | None) -> Fit:
        trained = self.job.trained

        def example(rng: np.random.Generator) -> Example:
            if labels is None or rng.random() < ATLAS_SHARE:
                return labelled_patch(rng, *self._an_atlas(rng), trained, exact=True)
            scan = labels.pick(rng)
            return labelled_patch(rng, labels.read(scan, "image"), labels.read(scan, "classes"), trained, exact=False)

        steps = trained.settings.schedule.localiser_steps
        return Fit(f"localiser {round_}", self.learner, example, steps, RATE / np.sqrt(round_), LOCALISER_STEP)

    def _scaled(self, case: Case) -> Scaled:
        return self.run.space.scale(read_case(case, self.run.record.orientation))

    def _coarse_pair(self, case: Case, labelled: Labelled) -> tuple[np.ndarray, np.ndarray]:
        """A labelled scan's coarse image, and its true classes there."""
        space = self.run.space
        scan = space.atlas if case == self.run.split.atlases[0] else space.scale(labelled.scan)
        coarse = self.localisation.coarse_scan(scan)
        return coarse.image, labelled.taught_on(coarse.matrix, coarse.shape)

    @functools.cached_property
    def _atlases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._coarse_pair(case, Labelled.atlas(self.run, at)) for at, case in enumerate(self.run.split.atlases)]

    @functools.cached_property
    def _shapes(self) -> Shapes:
        return Shapes([classes for _, classes in self._atlases], np.ones(3), 0, self.run.settings.patches)

    def _in_shape(self, atlas: int, shape: int) -> tuple[np.ndarray, np.ndarray]:
        image, classes = self._atlases[atlas]
        cut = Cut(grid(classes.shape), classes.shape).through(self._shapes.field(atlas, shape))
        moved = cut.classes(classes.astype(np.int32))[0, ..., 0].numpy().astype(classes.dtype)
        return cut.image(image).numpy().reshape(image.shape), moved

    def _an_atlas(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Its coarse image and classes, now and then with its structures swollen and shrunk."""
        atlas, shape = int(rng.integers(len(self._atlases))), self._shapes.pick(rng)
        return self._atlases[atlas] if shape is None else self._reshaped(atlas, shape)

    def _label(self, scan: int) -> dict[str, np.ndarray]:
        case = self.cohort.cases[scan]
        if self.cohort.labelled:
            image, classes = self._coarse_pair(case, Labelled.read(case, self.run.table, self.run.record.orientation))
            return {"image": image, "classes": classes}
        location = self.localisation.candidates(self._scaled(case))[0]
        return {"image": location.coarse.image, "classes": location.classes, "quality": np.array([location.quality])}

    def _place(self, case: Case) -> tuple[Placed, np.ndarray | None, Location]:
        location = self.localisation.candidates(scan := self._scaled(case))[0]
        placed = self.localisation.placed(scan, location)
        return placed, true_classes(self.run, case, placed) if self.cohort.labelled else None, location

    def _place_and_label(self, scan: int) -> dict[str, np.ndarray]:
        placed, true, location = self._place(self.cohort.cases[scan])
        self.cohort.keep(scan, placed, true)
        to_coarse = np.linalg.inv(location.coarse.matrix) @ placed.matrix
        classes = resample_classes(location.classes, to_coarse, self.run.space.shape)
        return {"classes": classes.astype(self.run.table.dtype), "quality": np.array([location.quality])}
