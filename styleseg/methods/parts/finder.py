"""The stages that teach a small U-Net to find the organ in whole scans, before any method's own."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from data_util.datasets.case import Case
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample_classes
from data_util.geometry.space import Placed
from network.unet import UNet
from styleseg.engine.stages import Example, Fit, Stage
from styleseg.inference.find import Finding, Sighting
from styleseg.methods.parts.finder_patches import labelled_patch
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.segmenter import PatchLoss, precision_share
from styleseg.methods.parts.trust import Teachers
from styleseg.run.cohort import Cohort, true_classes
from styleseg.run.folder import Run
from styleseg.run.labelled import Labelled

WIDTHS, DEPTHS = (32, 48, 64), (1, 1, 2)
ROUNDS = 3
ATLAS_SHARE = 0.35  # of the examples, once real scans teach too
RATE = 0.03
GOOD_ENOUGH = 0.68  # trust, with which a scan may teach the next round without being tried in other turns
SECONDS_A_STEP, SECONDS_A_LOOK = 0.035, 0.11  # guesses, for two CPU cores


class Finder:
    """Learns from the atlases alone, and then from the scans in which it is surest of the organ.

    `job` is the job for the method that follows: its cohort is placed by this finder, whose labels it may start from.
    """

    def __init__(self, job: Job) -> None:
        self.run, self.settings, self._given = job.run, job.settings, job
        self.model = UNet(len(job.run.table), WIDTHS, DEPTHS, block=2, norm=False, slice_axis=0, flat=1)
        self.learner = job.learner(
            "finder", self.model, PatchLoss(self.model, replace(job.settings, cross_entropy=1.0))
        )
        self.finding = Finding(job.run, self.model)
        self.cohort = Cohort(job.run, job.cohort.cases, job.cohort.labelled, self._place_case)
        placing = job.each("placing", job.pool, self._place_and_label, 4 * SECONDS_A_LOOK)
        self._placing = Teachers(placing, job.settings.only_trusted)
        self.job = replace(job, cohort=self.cohort, found=self._placing)

    def stages(self) -> Iterator[Stage]:
        continuing = bool(self.run.record.ancestry)  # Then the last round is enough.
        if not continuing:
            yield self._fit(1, None)
        for round_ in range(ROUNDS if continuing else 2, ROUNDS + 1):
            looking = self._given.each(f"finding {round_ - 1}", self.job.pool, self._label, 4 * SECONDS_A_LOOK)
            teachers = Teachers(looking, selective=not self.cohort.labelled)
            yield teachers.stage
            yield self._fit(round_, teachers)
        yield self._placing.stage

    def _scaled(self, case: Case) -> Scaled:
        return self.run.space.scale(read_scan(case.image, self.run.record.orientation))

    def _true_overview(self, labelled: Labelled) -> tuple[np.ndarray, np.ndarray]:
        """A labelled scan's overview: its image and its classes."""
        overview = self.finding.overview(self.run.space.scale(labelled.scan))
        return overview.image, labelled.taught_on(overview.matrix, overview.image.shape)

    @functools.cached_property
    def _atlases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._true_overview(Labelled.atlas(self.run, at)) for at in range(len(self.run.split.atlases))]

    def _fit(self, round_: int, teachers: Teachers | None) -> Fit:
        def example(rng: np.random.Generator) -> Example:
            from_atlas = teachers is None or rng.random() < ATLAS_SHARE
            if teachers is None or from_atlas:
                image, classes = self._atlases[rng.integers(len(self._atlases))]
            else:
                scan = teachers.pick(rng)
                image, classes = teachers.read(scan, "image"), teachers.read(scan, "classes")
            return labelled_patch(rng, image, classes, self.run, exact=from_atlas)

        rate, cost = RATE / np.sqrt(round_), SECONDS_A_STEP * precision_share(self.model)
        return Fit(f"finder {round_}", self.learner, example, self.settings.find_steps, rate, cost)

    def _label(self, scan: int) -> dict[str, np.ndarray]:
        case = self.cohort.cases[scan]
        if self.cohort.labelled:
            image, classes = self._true_overview(Labelled.read(case, self.run.table, self.run.record.orientation))
            return {"image": image, "classes": classes}
        sighting = self.finding.search(self.finding.overview(self._scaled(case)), GOOD_ENOUGH)
        return {
            "image": sighting.overview.image,
            "classes": sighting.classes,
            "trust": np.array([sighting.trust]),
        }

    def _place(self, case: Case) -> tuple[Placed, np.ndarray | None, Sighting]:
        scan = self._scaled(case)
        sighting = self.finding.search(self.finding.overview(scan))
        placed = self.finding.placed(scan, sighting)
        return placed, true_classes(self.run, case, placed) if self.cohort.labelled else None, sighting

    def _place_case(self, run: Run, case: Case, labelled: bool) -> tuple[Placed, np.ndarray | None]:
        return self._place(case)[:2]

    def _place_and_label(self, scan: int) -> dict[str, np.ndarray]:
        placed, true, sighting = self._place(self.cohort.cases[scan])
        self.cohort.keep(scan, placed, true)
        to_overview = np.linalg.inv(sighting.overview.matrix) @ placed.matrix
        classes = resample_classes(sighting.classes, to_overview, self.run.space.shape)
        return {"classes": classes.astype(self.run.table.dtype), "trust": np.array([sighting.trust])}
