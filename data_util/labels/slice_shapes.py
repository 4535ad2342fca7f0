"""Interpolate one structure's outline between two slices, by its signed distance (Raya and Udupa 1990).

A mask is (rows, columns), and `spacing` has its sides in units of the shorter.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

ROUNDNESS = 0.35  # 0 interpolates radii, as along a cone, and 1 their squares, as towards the pole of a ball
LEAST_OVERLAP = 0.3  # of a part with the other slice, under which that part has moved
LEAST_PART = 0.2  # of a structure's section
MOST_GROWTH = 4  # times in area, from one slice to the other, for two parts to be one
MOST_SLOPE = 4  # widths of the part that it may move in each slice


def depth(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The distance to the outline: positive inside, and negative outside."""
    outside = ndimage.distance_transform_edt(~np.pad(mask, 1), spacing)
    return (ndimage.distance_transform_edt(np.pad(mask, 1), spacing) - outside)[1:-1, 1:-1].astype(np.float32)


def rounded(depths: np.ndarray, usual: float) -> np.ndarray:
    """Weighed by the section's size against the `usual` greatest depth, so that a structure ends in a dome."""
    radius = depths.max()
    return depths * (1 + ROUNDNESS * ((2 * radius - np.maximum(depths, -radius)) / (2 * usual) - 1))


def vanished(depths: np.ndarray) -> np.ndarray:
    """For a slice that lacks the structure. It then dwindles to nothing halfway there."""
    return depths - 2 * depths.max()


@dataclass(frozen=True)
class Tube:
    """A part that lies elsewhere in the next slice. Distances alone would make it vanish in between."""

    first: np.ndarray
    last: np.ndarray
    spacing: np.ndarray

    @functools.cached_property
    def _shift(self) -> np.ndarray:
        return np.argwhere(self.last).mean(axis=0) - np.argwhere(self.first).mean(axis=0)

    @functools.cached_property
    def _walls(self) -> tuple["Tube", "Tube"] | None:
        """Of a ring: its outer outline and its cavity's. The wall itself may not overlap from slice to slice."""
        solid = [ndimage.binary_fill_holes(mask) for mask in (self.first, self.last)]
        ours, theirs = (
            ndimage.binary_fill_holes(one & ~mask) for one, mask in zip(solid, (self.first, self.last), strict=True)
        )
        if not (ours.any() and theirs.any()):
            return None
        return Tube(solid[0], solid[1], self.spacing), Tube(ours, theirs, self.spacing)

    def depths(self, share: float) -> np.ndarray:
        if self._walls:
            return np.minimum(self._walls[0].depths(share), -self._walls[1].depths(share))
        ours, theirs = (
            ndimage.shift(depth(mask, self.spacing), by * self._shift, order=1, mode="nearest")
            for mask, by in ((self.first, share), (self.last, share - 1))
        )
        return (1 - share) * ours + share * theirs

    def core(self, gap: int) -> Iterator[tuple[int, int, int]]:
        """Voxels, as slices from the first and pixels, that join the two ends face to face."""
        start = _nearest(self.first, np.argwhere(self.first).mean(axis=0))
        here, way = np.array([0, *start]), np.array([gap, *(_nearest(self.last, start + self._shift) - start)])
        steps = sorted(((step + 0.5) / abs(way[axis]), axis) for axis in range(3) for step in range(abs(way[axis])))
        for _, axis in steps:
            here[axis] += np.sign(way[axis])
            yield min(max(int(here[0]), 1), gap - 1), int(here[1]), int(here[2])


def _nearest(mask: np.ndarray, point: np.ndarray) -> np.ndarray:
    pixels = np.argwhere(mask)
    return pixels[np.linalg.norm(pixels - point, axis=1).argmin()]


def _moved_parts(mask: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
    """Of a structure that mostly stays where it is, such as the cortex, small parts come and go, and do not move."""
    parts, _ = ndimage.label(mask, np.ones((3, 3)))
    sizes, shared = (np.bincount(parts.ravel(), weights)[1:] for weights in (None, other.ravel()))
    may_move = shared.sum() < LEAST_OVERLAP * sizes.sum() or sizes >= LEAST_PART * sizes.sum()
    return [parts == index + 1 for index in np.flatnonzero(may_move & (shared < LEAST_OVERLAP * sizes))]


def tubes_between(first: np.ndarray, last: np.ndarray, gap: int, spacing: np.ndarray) -> list[Tube]:
    """Pairs of moved parts that are each other's nearest, and alike in size."""
    ours, theirs = _moved_parts(first, last), _moved_parts(last, first)
    if not ours or not theirs:
        return []
    apart = cdist(*([np.argwhere(part).mean(0) * spacing for part in parts] for parts in (ours, theirs)))
    tubes = []
    for at, nearest in enumerate(apart.argmin(axis=1)):
        small, large = sorted([ours[at].sum(), theirs[nearest].sum()])
        is_near = apart[at, nearest] <= MOST_SLOPE * gap * np.sqrt(small) and apart[:, nearest].argmin() == at
        if is_near and large <= MOST_GROWTH * small:
            tubes.append(Tube(ours[at], theirs[nearest], spacing))
    return tubes
