"""The one working space: the atlas's, in RAS order, cropped to its labels."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from data_util.geometry.align import Aligner
from data_util.geometry.intensity import Scaled, correct_bias
from data_util.geometry.resample import resample, resample_classes, shrink, translation


@dataclass(frozen=True)
class Placed:
    """A scan in the working space. `matrix` leads from working voxels to the scan's own, in RAS order.

    `correlation` is that with the atlas, and `own_shape` the scan's own shape.
    """

    image: np.ndarray
    matrix: np.ndarray
    correlation: float
    own_shape: tuple[int, ...]

    def to_json(self) -> dict[str, Any]:
        return {"matrix": self.matrix.tolist(), "correlation": self.correlation, "own_shape": self.own_shape}

    @classmethod
    def from_json(cls, saved: dict[str, Any], image: np.ndarray) -> "Placed":
        return cls(image, np.array(saved["matrix"]), saved["correlation"], tuple(saved["own_shape"]))


@dataclass(frozen=True)
class Space:
    """A grid of `shape`, which `matrix` leads to the voxels of `atlas`. With `n4`, scans are bias-corrected."""

    atlas: Scaled
    shape: tuple[int, ...]
    matrix: np.ndarray
    n4: bool

    @classmethod
    def around(
        cls, atlas: Scaled, labelled: np.ndarray, grid: Sequence[int], max_voxels: int, multiple: int, n4: bool
    ) -> "Space":
        """Cover the `labelled` voxels and a margin: with `grid` if given, else near the atlas's own resolution."""
        (box,) = ndimage.find_objects(labelled.astype(np.uint8))
        low, high = np.array([(side.start, side.stop) for side in box]).T
        size = np.prod((high - low) * atlas.spacing) ** (1 / 3)
        # Small structures move further, for their size, than a whole organ does.
        extent = high - low + 2 * max(0.035 * size, min(6 * atlas.spacing.min(), 0.25 * size)) / atlas.spacing
        if grid:
            shape = np.array(grid)
            step = extent / shape
        else:
            even = atlas.spacing.max() < 1.25 * atlas.spacing.min()
            step = np.ones(3) if even else np.prod(atlas.spacing) ** (1 / 3) / atlas.spacing
            step = step * max(1.0, np.prod(extent / step) / max_voxels) ** (1 / 3)
            shape = np.maximum(np.ceil(extent / step / multiple - 1e-6), 2).astype(int) * multiple
        start = np.round((low + high - 1) / 2 - (shape - 1) / 2 * step)
        return cls(atlas, tuple(map(int, shape)), translation(start) @ np.diag([*step, 1.0]), n4)

    @property
    def affine(self) -> np.ndarray:
        """From working voxels to the atlas's millimetres."""
        return self.atlas.affine @ self.matrix

    @functools.cached_property
    def _aligner(self) -> Aligner:
        corners = self.matrix @ np.array([[-0.5, -0.5, -0.5, 1], [*np.subtract(self.shape, 0.5), 1]]).T
        return Aligner(self.atlas, corners[:3].T)

    def place(self, scan: Scaled) -> Placed:
        """Align a scan to the atlas, and resample it."""
        to_scan, correlation = (np.eye(4), 1.0) if scan is self.atlas else self._aligner(scan)
        matrix = to_scan @ self.matrix
        return Placed(self.image(scan, matrix), matrix, correlation, scan.data.shape)

    def image(self, scan: Scaled, matrix: np.ndarray) -> np.ndarray:
        """Resample a scan whose place is known. A finer scan is averaged first, or its noise would alias."""
        data, to_voxels = shrink(scan.data, np.linalg.norm(matrix[:3, :3], axis=1))
        image = resample(data, np.linalg.inv(to_voxels) @ matrix, self.shape, extend=not scan.masked)
        return correct_bias(image) if self.n4 and image.max() > 0.1 else image

    def classes(self, classes: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Bring classes from a scan's grid into this one."""
        return resample_classes(classes, matrix, self.shape)
