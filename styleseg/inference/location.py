"""What a network has seen in a whole scan: how good it is, and where it puts the atlas."""

from dataclasses import dataclass

import numpy as np

from data_util.geometry.coarse_scan import CoarseScan, Layout, pose
from data_util.geometry.components import component_counts, group_count, in_main_groups, largest_components
from data_util.geometry.resample import resample_classes
from network.conv import unfold
from network.unet import UNet
from styleseg.inference.signals import overlaps
from styleseg.run.trained import TrainedModel

import tensorflow as tf


@dataclass(frozen=True)
class Location:
    """The `classes` that are seen in a `coarse` scan, rotated by `quarters`; and their `quality`.

    The `pose` that they give leads from the atlas's voxels to the scan's.
    """

    coarse: CoarseScan
    quarters: int
    classes: np.ndarray
    quality: float
    probabilities: np.ndarray
    pose: np.ndarray


def probabilities_of(model: UNet, image: tf.Tensor) -> np.ndarray:
    """From (1, slices, rows, columns, channels) to (slices, rows, columns, classes)."""
    blocks = tf.nn.softmax(model([image]))
    return unfold(tf.reshape(blocks, [*blocks.shape[:3], -1, model.voxels * model.classes]), model.block)[0].numpy()


class CoarseAtlas:
    """A run's atlas as the network sees it, to hold locations against."""

    def __init__(self, trained: TrainedModel, coarse: CoarseScan) -> None:
        self._count, self._in_plane = len(trained.table), trained.space.slice_axis is not None
        self._classes = coarse.classes(trained.reference_classes)
        self._components = component_counts(self._classes, self._count)
        # Several structures are needed to tell a group from a look-alike, and stored runs keep their poses.
        self._groups = group_count(self._classes) if self._count > 2 and trained.space.preprocessing.matches else 0
        self.layout, self.matrix = Layout.of(coarse, self._classes, self._count), coarse.matrix

    def location(self, coarse: CoarseScan, probabilities: np.ndarray, quarters: int = 0) -> Location:
        """Its quality is how sure the network is, as Dice with its own probabilities, and how well the atlas fits."""
        seen = in_main_groups(probabilities.argmax(-1).astype(np.uint16), self._groups)
        classes = largest_components(seen, self._components)
        own = np.take_along_axis(probabilities, classes[..., None], -1).ravel()
        overlap, sizes = (np.bincount(classes.ravel(), weights, self._count)[1:] for weights in (own, None))
        sure = np.mean(2 * overlap / (sizes + probabilities.sum(axis=(0, 1, 2))[1:] + 1e-6))
        to_scan = self.pose(coarse, classes)
        quality = float(sure * self.fit(coarse, classes, to_scan) ** 0.25)
        return Location(coarse, quarters, classes, quality, probabilities, to_scan)

    def pose(self, coarse: CoarseScan, classes: np.ndarray) -> np.ndarray:
        """From the atlas's voxels to those of a scan in which these `classes` are seen."""
        return pose(self.layout, Layout.of(coarse, classes, self._count), self._in_plane)

    def laid(self, coarse: CoarseScan, to_scan: np.ndarray) -> np.ndarray:
        """The atlas's classes in a coarse scan, at a pose."""
        to_atlas = np.linalg.inv(to_scan @ self.matrix) @ coarse.matrix
        return resample_classes(self._classes, to_atlas, coarse.shape)

    def fit(self, coarse: CoarseScan, classes: np.ndarray, to_scan: np.ndarray) -> float:
        """Their mean Dice with `classes`."""
        return float(np.mean(np.nan_to_num(overlaps(classes, self.laid(coarse, to_scan), self._count))))
