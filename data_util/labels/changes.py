"""Work out which slices of a label map a person has reviewed, from what they changed."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

MOST_SLICES = 0.7  # Where this share of the labelled slices has changed, all of the scan counts.
FLATNESS = 3  # An edit that was drawn in a plane is so many times wider than it is deep.
MOST_NEIGHBOURS = 3  # thin slices in a row. A deeper edit may have come from a 3D tool


def _touched(mask: np.ndarray, axis: int) -> np.ndarray:
    """Which slices along `axis` hold any of the mask."""
    return np.asarray(mask.any(axis=tuple(np.delete(range(3), axis))))


def is_changed_throughout(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether it takes most of the labelled slices to hold the changes, in whichever planes they are chosen."""
    changed, labelled = before != after, (before > 0) | (after > 0)
    extents = [max(int(np.count_nonzero(_touched(labelled, axis))), 1) for axis in range(3)]
    if any(np.count_nonzero(_touched(changed, axis)) < MOST_SLICES * extents[axis] for axis in range(3)):
        return False
    voxels, covered = np.argwhere(changed), 0.0
    while len(voxels) and covered < MOST_SLICES:  # Each next slice is the one that holds the most changes.
        counts = [np.bincount(along) for along in voxels.T]
        axis = int(np.argmax([count.max() for count in counts]))
        voxels = voxels[voxels[:, axis] != counts[axis].argmax()]
        covered += 1 / extents[axis]
    return covered >= MOST_SLICES


def changed_slices(changed: np.ndarray, thick_axis: int | None = None) -> list[tuple[int, int]]:
    """The slices that hold the `changed` voxels, each as its axis and index. Empty unless one plane clearly fits.

    A line lies in two planes, and a ball in none. Only flat patches show in which plane they were drawn.
    """
    boxes = ndimage.find_objects(ndimage.label(changed, np.ones((3, 3, 3)))[0])
    sides = np.array([[side.stop - side.start for side in box] for box in boxes]).reshape(-1, 3)
    for axis in range(3) if boxes else ():
        depths, widths = sides[:, axis], np.delete(sides, axis, axis=1).min(axis=1)
        is_flat = widths.max() >= FLATNESS * depths.max() and (widths >= depths).all()
        if is_flat and (depths.max() <= MOST_NEIGHBOURS or axis == thick_axis):
            return [(axis, int(index)) for index in np.flatnonzero(_touched(changed, axis))]
    return []


def exchanged_ids(before: np.ndarray, after: np.ndarray) -> dict[int, int]:
    """Swapped ids, from old to new: most voxels of the old id now have the new id, which was itself relabelled."""
    moved = {}
    for old in np.unique(before[(before != after) & (before > 0) & (after > 0)]).tolist():
        ids, counts = np.unique(after[before == old], return_counts=True)
        if ids[counts.argmax()] not in (0, old) and 2 * counts.max() > counts.sum():
            moved[old] = int(ids[counts.argmax()])
    return {old: new for old, new in moved.items() if new in moved}


def in_slices(slices: Iterable[tuple[int, int]], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for axis, index in slices:
        np.moveaxis(mask, axis, 0)[index] = True
    return mask
