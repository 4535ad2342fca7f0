"""Find the organ that lies near a structure's place in the atlas, has no label, and is not seen in the atlas."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from data_util.geometry.boxes import widened

# Distances from the structure, in radii of a sphere of its volume.
SEARCHED, NEAR, SURROUNDING = 7.0, 1.5, 0.6
# Intensities, on the scale of 0 to 1.
CONTRASTS = np.arange(0.15, 0.8, 0.08)  # to the structure's surroundings in the atlas. Each is tried as a threshold
UNLIKE, SHARP_EDGE = 0.2, 0.1  # a difference from the atlas, and a gradient per voxel
BRIDGE = 2  # voxels of erosion, which cut an organ from its vessels


class Organ(NamedTuple):
    """`mask` covers the search's box. `score` is about 1 for a sharply bounded organ at the structure's place."""

    score: float
    mask: np.ndarray


@dataclass(frozen=True)
class Search:
    """For the class `index`, in a `box` of the working grid. `atlas` and `distance`, in radii, cover that box.

    `sign` is 1 if the structure is brighter than its `surroundings`, and -1 if it is darker.
    """

    index: int
    box: tuple[slice, ...]
    atlas: np.ndarray
    distance: np.ndarray
    surroundings: float
    sign: float
    neighbours: np.ndarray

    @classmethod
    def of_atlas(
        cls, classes: np.ndarray, image: np.ndarray, spacing: np.ndarray, slice_axis: int | None, index: int
    ) -> "Search":
        """`classes` and `image` are (x, y, z), with voxels of `spacing` mm."""
        own = classes == index
        radius = np.cbrt(own.sum() * np.prod(spacing) * 3 / (4 * np.pi))
        (tight,), room = ndimage.find_objects(own.view(np.uint8)), np.ceil(SEARCHED * radius / spacing).astype(int)
        box = widened(tight, room)
        atlas, distance = image[box].astype(np.float32), ndimage.distance_transform_edt(~own[box], spacing) / radius
        around = (distance > 0) & (distance <= max(SURROUNDING, np.max(spacing) / radius))
        surroundings = float(np.median(atlas[around]))
        neighbours = ndimage.generate_binary_structure(3, 1)
        if slice_axis is not None:
            neighbours &= np.indices(neighbours.shape)[slice_axis] == 1
        sign = 1.0 if np.median(atlas[own[box]]) > surroundings else -1.0
        return cls(index, box, ndimage.gaussian_filter(atlas, 1), distance, surroundings, sign, neighbours)

    def __call__(self, classes: np.ndarray, image: np.ndarray) -> Organ:
        """The best candidate in a scan's `image`, among the voxels that its `classes` give to no other structure."""
        image = image[self.box].astype(np.float32)
        smooth, edges = ndimage.gaussian_filter(image, 0.7), ndimage.gaussian_gradient_magnitude(image, 0.8)
        is_free, is_new = np.isin(classes[self.box], (0, self.index)) & (image > 0), abs(smooth - self.atlas) > UNLIKE
        weights = is_new * np.exp(-0.5 * (self.distance / NEAR) ** 2)
        best = Organ(0.0, np.zeros_like(is_free))
        for contrast in CONTRASTS:
            tissue = is_free & (self.sign * (smooth - self.surroundings) > contrast)
            cores = ndimage.label(ndimage.binary_erosion(tissue, self.neighbours, BRIDGE))[0]
            totals = np.bincount(cores.ravel(), weights.ravel())
            totals[0] = 0
            for core in np.argsort(-totals)[: min(2, np.count_nonzero(totals))]:
                mask = ndimage.binary_dilation(cores == core, np.ones((3, 3, 3)), BRIDGE, tissue)
                sharpness = np.median(edges[ndimage.binary_dilation(mask) & ~mask]) / SHARP_EDGE
                closeness = weights[mask].sum() / np.sqrt(mask.sum() * np.sum(self.distance == 0))
                if (score := float(closeness * is_new[mask].mean() * sharpness)) > best.score:
                    best = Organ(score, mask)
        return best
