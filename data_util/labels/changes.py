"""Work out which slices of a label map a person has gone over, from what they changed."""

import numpy as np

MOST_SLICES = 0.7  # Where this share of the labelled slices has changed, all of the scan counts.


def _planes(mask: np.ndarray, axis: int) -> np.ndarray:
    """How many voxels each slice along `axis` holds."""
    return np.count_nonzero(mask, axis=tuple(np.delete(range(3), axis)))


def changed_slices(before: np.ndarray, after: np.ndarray) -> list[tuple[int, int]] | None:
    """The fewest slices that hold every change, each as its axis and index; or None if that is nearly all."""
    changed, labelled = before != after, (before > 0) | (after > 0)
    extents = [max(int(np.count_nonzero(_planes(labelled, axis))), 1) for axis in range(3)]
    touched = [np.flatnonzero(_planes(changed, axis)) for axis in range(3)]
    voxels, slices, covered = np.argwhere(changed), [], 0.0
    while len(voxels):  # A person may work in more than one plane, so each next slice is the one that holds most.
        counts = [np.bincount(along) for along in voxels.T]
        axis = int(np.argmax([count.max() for count in counts]))
        slices.append((axis, int(counts[axis].argmax())))
        voxels = voxels[voxels[:, axis] != slices[-1][1]]
        covered += 1 / extents[axis]
        if covered >= MOST_SLICES:
            break
    best = int(np.argmin([len(indices) for indices in touched]))
    if len(touched[best]) < MOST_SLICES * extents[best] and (len(touched[best]) <= len(slices) or len(voxels)):
        return [(best, int(index)) for index in touched[best]]
    return slices if covered < MOST_SLICES else None


def exchanged_ids(before: np.ndarray, after: np.ndarray) -> dict[int, int]:
    """The ids most of whose voxels have gone to another, whose own have in turn gone to one of these."""
    moved = {}
    for old in np.unique(before[(before != after) & (before > 0) & (after > 0)]).tolist():
        ids, counts = np.unique(after[before == old], return_counts=True)
        if ids[counts.argmax()] not in (0, old) and 2 * counts.max() > counts.sum():
            moved[old] = int(ids[counts.argmax()])
    return {old: new for old, new in moved.items() if new in moved}


def in_slices(slices: list[tuple[int, int]], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for axis, index in slices:
        np.moveaxis(mask, axis, 0)[index] = True
    return mask
