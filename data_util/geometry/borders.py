"""Smooth the ragged borders left by a U-Net that predicts block by block. Only older runs use this."""

import numpy as np


def smooth_borders(
    classes: np.ndarray, margin: np.ndarray, share: float, slice_axis: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """New classes and margins, (x, y, z), after a vote between each border voxel and its neighbours.

    `margin` is in probability. Along each axis in turn, either neighbour has a `share` of the
    vote. Between two classes, that equals blurring their probabilities. Thick slices are not mixed.
    """
    classes, margin = np.array(classes, order="C"), np.array(margin, np.float32, order="C")
    for axis in range(3):
        if axis != slice_axis:
            _smooth_along(classes, margin, share, axis)
    return classes, margin


def _smooth_along(classes: np.ndarray, margin: np.ndarray, share: float, axis: int) -> None:
    """In place. The first and last voxels along the axis lack a neighbour, and stay as they are."""
    lines, is_border = np.moveaxis(classes, axis, 0), np.zeros(classes.shape, bool)
    differs = lines[:-1] != lines[1:]
    np.moveaxis(is_border, axis, 0)[1:-1] = differs[:-1] | differs[1:]
    voxels, step = np.flatnonzero(is_border), classes.strides[axis] // classes.itemsize
    neighbours = np.stack([voxels - step, voxels + step])
    own, theirs = classes.take(voxels), classes.take(neighbours)
    votes = np.where(theirs == own, 1, -1) * margin.take(neighbours)
    vote = (1 - 2 * share) * margin.take(voxels) + share * votes.sum(axis=0)
    rival = np.where(votes[0] < votes[1], theirs[0], theirs[1])
    classes.put(voxels, np.where(vote < 0, rival, own))
    margin.put(voxels, np.abs(vote))
