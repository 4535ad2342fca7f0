"""Align a scan to the atlas whatever its contrast, with or without its surroundings, at any size and right angle.

The score is a correlation ratio: how well some mixture of the atlas's tissue classes and structures explains the scan.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from data_util.geometry.descent import Pose, Template, descend
from data_util.geometry.intensity import Scaled, tissue_of
from data_util.geometry.starts import RIGHT_ANGLES, SHIFTS, SIZES, Alignment, best, starts

INTENSITY_CLASSES, STRUCTURES = 4, 6  # channels. The structures are the largest ones
MARGIN = 0.12  # of the labels' box, on each side
CLOSING = 0.06  # of the labelled region's size: gaps up to twice this lie within it


def channels_of(atlas: Scaled, classes: np.ndarray) -> list[np.ndarray]:
    tissue = tissue_of(atlas.data)
    knots = np.unique(np.quantile(atlas.data[tissue], np.linspace(0.01, 0.99, INTENSITY_CLASSES)))
    by_intensity = [np.interp(atlas.data, knots, peak) * tissue for peak in np.eye(len(knots))]
    largest = np.argsort(-np.bincount(classes.ravel())[1:])[:STRUCTURES] + 1
    # What the labels enclose may be all that a skull-stripped scan shows.
    reach = CLOSING * np.cbrt(np.count_nonzero(classes) * np.prod(atlas.spacing))
    near = ndimage.binary_fill_holes(ndimage.distance_transform_edt(classes == 0, atlas.spacing) <= reach)
    enclosed = ndimage.distance_transform_edt(near, atlas.spacing) > reach
    return [one.astype(np.float32) for one in (*by_intensity, *(classes == index for index in largest), enclosed)]


class AnyContrast:
    def __init__(self, atlas: Scaled, classes: np.ndarray) -> None:
        labelled = np.argwhere(classes)
        box = np.array([labelled.min(axis=0) - 0.5, labelled.max(axis=0) + 0.5])
        box += MARGIN * np.outer([-1, 1], box[1] - box[0])
        self.template = Template(atlas, box, channels=channels_of(atlas, classes))

    def __call__(self, scan: Scaled, rotations: np.ndarray = RIGHT_ANGLES[:1]) -> Alignment:
        """Each size has its own search, since a brain can match a whole head roughly, and so hide its true match."""
        pyramid, (first, *finer) = self.template.pyramid_of(scan), self.template.levels
        poses: list[Pose] = []
        for size in SIZES:
            promising = best(descend(first, pyramid, starts(rotations, [size], SHIFTS), 4), 3)
            poses += best(descend(first, pyramid, promising, 8))
        for level in finer:
            poses = descend(level, pyramid, [replace(one, size=one.zoom) for one in poses], 10)
        (pose,) = best(poses)
        return Alignment(self.template.to_scan(pose, pyramid), pose.score)
