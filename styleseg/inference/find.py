"""Find the organ in a whole scan with a network that needs no alignment, and place the scan by what it finds."""

from dataclasses import dataclass, replace

import numpy as np

from data_util.geometry.intensity import Scaled
from data_util.geometry.overview import Layout, Overview, pose
from data_util.geometry.pieces import largest_pieces, piece_counts
from data_util.geometry.resample import resample_classes
from data_util.geometry.space import Placed
from network.conv import unfold
from network.unet import UNet
from styleseg.inference import tensors
from styleseg.run.folder import Run

import tensorflow as tf

TURN_MUST_GAIN = 0.02  # in trust, over the scan as its header has it


@dataclass(frozen=True)
class Sighting:
    """The `classes` that the finder sees in an `overview`, which is turned by `quarters`; and its `trust` in them."""

    overview: Overview
    quarters: int
    classes: np.ndarray
    trust: float


class Finding:
    """A run's finder, applied to whole scans."""

    def __init__(self, run: Run, model: UNet) -> None:
        assert run.space.handling.overview
        self.space, self.model, self._steps, self._count = run.space, model, run.space.handling.overview, len(run.table)
        overview = self.overview(run.space.atlas)
        classes = overview.classes(run.array("reference_classes"))
        self._atlas, self._pieces = Layout.of(overview, classes, self._count), piece_counts(classes, self._count)
        self._atlas_classes = classes

    def overview(self, scan: Scaled) -> Overview:
        overview = Overview.of(scan, self.space.atlas, self._steps)
        return overview if self.space.handling.window else overview.lit()

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        """From (slices, rows, columns) to (slices, rows, columns, classes). Eager, as each scan has its own size."""
        multiple = self.model.block[1] * 2 ** len(self.model.down)
        padded = np.pad(image, [(0, 0), *((0, -side % multiple) for side in image.shape[1:])])
        blocks = tf.nn.softmax(self.model([tensors.image(padded)]))
        blocks = tf.reshape(blocks, [*blocks.shape[:3], -1, self.model.voxels * self._count])
        return unfold(blocks, self.model.block)[0, :, : image.shape[1], : image.shape[2]].numpy()

    def look(self, overview: Overview, quarters: int = 0) -> Sighting:
        turned = overview.turned(quarters)
        probabilities = self.probabilities(turned.image)
        classes = largest_pieces(probabilities.argmax(-1).astype(np.uint16), self._pieces)
        return Sighting(turned, quarters, classes, self._trust(turned, probabilities, classes))

    def _trust(self, overview: Overview, probabilities: np.ndarray, classes: np.ndarray) -> float:
        """How sure the finder is, as Dice with its own probabilities; and how well the atlas's labels fit them."""
        own = np.take_along_axis(probabilities, classes[..., None], -1).ravel()
        overlap, sizes = (np.bincount(classes.ravel(), weights, self._count)[1:] for weights in (own, None))
        sure = np.mean(2 * overlap / (sizes + probabilities.sum(axis=(0, 1, 2))[1:] + 1e-6))
        to_atlas = np.linalg.inv(self._pose(overview, classes) @ self._atlas.overview.matrix) @ overview.matrix
        laid = resample_classes(self._atlas_classes, to_atlas, classes.shape)
        both, theirs = (np.bincount(a.ravel(), minlength=self._count)[1:] for a in (laid[laid == classes], laid))
        fit = np.mean(2 * both / np.maximum(sizes + theirs, 1))
        return float(sure * fit**0.25)

    def _pose(self, overview: Overview, classes: np.ndarray) -> np.ndarray:
        return pose(self._atlas, Layout.of(overview, classes, self._count), self.space.slice_axis is not None)

    def search(self, overview: Overview, enough: float = 1.0) -> Sighting:
        """The best of the four ways in which a scan can lie in its plane, unless the first has `enough` trust."""
        sightings = [self.look(overview)]
        if sightings[0].trust < enough:
            sightings += [self.look(overview, quarters) for quarters in (1, 2, 3)]
        return max(sightings, key=lambda one: one.trust - TURN_MUST_GAIN * bool(one.quarters))

    def place(self, scan: Scaled, sighting: Sighting | None = None) -> Placed:
        sighting = sighting or self.search(self.overview(scan))
        placed = self.space.place_at(scan, self._pose(sighting.overview, sighting.classes))
        return replace(placed, found=sighting.trust)
