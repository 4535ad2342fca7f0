"""What the image says about the slices between two drawn ones. Lengths are in pixels."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

STEPS, STIFFNESS = 8, 1.5  # of the demons, and the deviation of the Gaussian that smooths their field
BINS, BIN_BLUR = 16, 0.6  # of intensity
CELL, NEARBY = 2, 2.5  # the side of a histogram's cell, and the deviation of the Gaussian over which it gathers
RARE = 0.02  # the probability of an intensity that the drawn slices do not show

Box = tuple[slice, ...]


def sampled(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, points, order=1, mode="nearest")


class Slices:
    """`image` is (slices, rows, columns), and is scaled from 0 to 1 by its `drawn` slices."""

    def __init__(self, image: np.ndarray, drawn: np.ndarray) -> None:
        image = np.nan_to_num(image.astype(np.float32), posinf=0, neginf=0)
        low, high = np.percentile(image[drawn], [1, 99]).astype(np.float32)
        self.image: np.ndarray = np.clip((image - low) / max(high - low, np.float32(1e-30)), 0, 1)
        self._flow = functools.lru_cache(16)(self._demons)

    def _demons(self, index: int) -> np.ndarray:
        """The shift, (2, rows, columns), from each pixel of the next slice to its place in this one (Thirion 1998)."""
        moving, fixed = self.image[index : index + 2]
        grid, slope = np.indices(fixed.shape, np.float32), np.array(np.gradient(fixed))
        field = np.zeros_like(grid)
        for _ in range(STEPS):
            moved = sampled(moving, grid + field)
            error, gradient = fixed - moved, (slope + np.array(np.gradient(moved))) / 2
            field += error * gradient / ((gradient**2).sum(0) + error**2 + 1e-4)
            field = ndimage.gaussian_filter(field, (0, STIFFNESS, STIFFNESS))
        return field

    def carried(self, depths: np.ndarray, box: Box, start: int, end: int) -> Iterator[np.ndarray]:
        """`depths` in slice `start`, moved with the image from slice to slice, up to the one before `end`."""
        grid, step = np.indices(depths.shape, np.float32), 1 if end > start else -1
        shift = np.zeros_like(grid)
        for before, now in itertools.pairwise(range(start, end, step)):
            field = step * self._flow(min(before, now))[:, *box]
            shift = field + np.array([sampled(shift[axis], grid + field) for axis in range(2)])
            yield sampled(depths, grid + shift)

    def shares(self, near: np.ndarray, box: Box, first: int, last: int) -> np.ndarray:
        """Each slice's position from `first` (0) to `last` (1), measured by the image's change in the mask `near`."""
        steps = np.sqrt(np.mean(np.diff(self.image[first : last + 1, *box][:, near], axis=0) ** 2, axis=1))
        way = np.cumsum(steps + 0.1 * steps.mean() + 1e-6)
        return (way[:-1] / way[-1]).astype(np.float32)

    def evidence(self, masks: np.ndarray, box: Box, first: int, last: int) -> np.ndarray:
        """For the slices between two: the log of how much likelier each pixel's intensity is inside than outside.

        The two slices' `masks` show which intensities lie inside and outside nearby.
        """
        levels, cells = self.image[first : last + 1, *box] * (BINS - 1), np.indices(masks.shape[1:], np.float32) / CELL
        shape = (2, BINS, *(side // CELL + 2 for side in masks.shape[1:]))
        at = masks, np.rint(levels[[0, -1]]), *np.rint(cells)[:, None]
        places = np.ravel_multi_index([one.astype(int) for one in np.broadcast_arrays(*at)], shape)
        counts = np.bincount(places.ravel(), minlength=np.prod(shape)).reshape(shape).astype(np.float32)
        counts = ndimage.gaussian_filter(counts, (0, BIN_BLUR, NEARBY / CELL, NEARBY / CELL), mode="constant")
        outside, inside = np.log(counts / (counts.sum(axis=1, keepdims=True) + 1e-3) + RARE)
        return np.array([sampled(inside - outside, np.array([plane, *cells])) for plane in levels[1:-1]])
