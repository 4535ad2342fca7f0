"""The cascade's coarse network learns where organs lie in a whole view: from alignment first, and then from itself."""

from collections.abc import Iterator

import numpy as np

from data_util.datasets.case import Case
from data_util.geometry.coarse_scan import CoarseScan
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed
from network import augment
from network.unet import UNet
from styleseg.engine.stages import Each, Example, Examples, Stage
from styleseg.inference.cascade import Cascade, with_position
from styleseg.inference.location import Location
from styleseg.inference.tensors import volume
from styleseg.methods.parts.examples import restyled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut, cut_at, varied
from styleseg.methods.parts.placing import SECONDS_A_SCAN, PlacingNetwork
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.run.settings import StyleTransfer

WIDTHS, DEPTHS = (32, 48, 72), (1, 1, 2)
ATLAS_SHARE = 0.5  # of the examples
# Position tells similar organs apart, so the geometry varies little: degrees, zooms and bends, and shares of a side.
ROTATION, STRENGTH, SHIFT = 8.0, 2.5, 0.04
ZOOM = 0.18  # of the whole view. Without it, the network would give each organ the size that alignment gave it


class CoarseNetwork(PlacingNetwork):
    rounds, step_share, rate, seconds_a_step, slice_axis = 6, 0.4, 0.02, 0.06, None

    def __init__(self, job: Job) -> None:
        super().__init__(job, UNet(len(job.run.table), WIDTHS, DEPTHS, job.run.space.channels + 3, block=2))
        self.cascade, self._cached = Cascade(job.trained, self.model), job.cohort

    def _aligned(self, case: Case, scan: Scaled) -> Placed:
        if case in self._cached.cases:
            return self._cached.placed(self._cached.cases.index(case))
        return self.run.space.place(scan)

    def coarse_scan(self, case: Case, scan: Scaled) -> CoarseScan:
        return self.cascade.view(scan, self._aligned(case, scan))

    def search(self, case: Case, scan: Scaled) -> Location:
        return self.cascade.search(scan, self._aligned(case, scan))

    def place(self, case: Case, scan: Scaled) -> tuple[Placed, Location]:
        location = self.search(case, scan)
        return self.cascade.placed(scan, self._aligned(case, scan), location), location

    def first_round(self) -> Iterator[Stage]:
        work = self.label if self.cohort.labelled else self._label_by_alignment
        yield (labels := self.job.labelling("localising 0", work, SECONDS_A_SCAN, not self.cohort.labelled))
        yield self.fit(1, labels)

    def _label_by_alignment(self, scan: int) -> dict[str, np.ndarray]:
        aligned = self._cached.placed(scan)
        view = self.cascade.view(self.scaled(self.cohort.cases[scan]), aligned)
        classes = self.cascade.atlas.laid(view, self.cascade.pose_of(aligned))
        return {"image": view.image, "classes": classes, "quality": np.array([aligned.correlation])}

    def examples(self, labels: PseudoLabels | None) -> Examples:
        assert labels is not None

        def example(rng: np.random.Generator) -> Example:
            if rng.random() > ATLAS_SHARE:
                scan = labels.pick(rng)
                return self._varied(rng, labels.read(scan, "image"), labels.read(scan, "classes"), None)
            style = labels.read(Each.pick(labels, rng), "image")  # of any scan, selected or not
            return self._varied(rng, *self.an_atlas(rng), style)

        return example

    def _varied(
        self, rng: np.random.Generator, image: np.ndarray, classes: np.ndarray, style: np.ndarray | None
    ) -> Example:
        """An atlas comes with the scan in whose `style` it is shown."""
        shape = classes.shape
        centre = (np.array(shape) - 1) / 2 + rng.normal(0, SHIFT * np.array(shape))
        geometry = augment.draw_geometry(rng, shape, centre, STRENGTH, rotation=ROTATION)
        geometry["matrix"] *= np.exp(rng.normal(0, ZOOM))
        cut = Cut(cut_at(geometry, shape), shape)
        moved, labels = cut.image(image), cut.classes(volume(classes.astype(np.int32)))
        if style is not None:
            moved = restyled(StyleTransfer("ist"), moved, cut.image(style), moved, rng)
        return {
            "image": with_position(varied(rng, moved, labels, self.job.trained, style is not None)),
            "classes": labels,
        }
