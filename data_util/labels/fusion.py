"""Improve a scan's pseudo-labels: fuse several votes, and move the borders onto its edges."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_RADIUS = 2  # voxels
_EDGE = 0.12  # the step in intensity, on the scale of 0 to 1, across which a neighbour's vote fades
_BINS = 36
_SHRUNKEN = 0.6  # of a structure's volume in the atlas


def fuse(votes: Sequence[tuple[np.ndarray, np.ndarray | float]]) -> np.ndarray:
    """The class with the most weight at each voxel, from (classes, weight) pairs on one grid."""
    winner = votes[0][0].copy()
    disputed = np.logical_or.reduce([classes != winner for classes, _ in votes])
    choices = np.stack([classes[disputed] for classes, _ in votes])
    weights = np.stack([np.broadcast_to(weight, winner.shape)[disputed] for _, weight in votes])
    support = np.stack([(weights * (choices == choice)).sum(axis=0) for choice in choices])
    winner[disputed] = np.take_along_axis(choices, support.argmax(axis=0)[None], 0)[0]
    return winner


def with_shrunken_restored(cleaned: np.ndarray, before: np.ndarray, usual_sizes: np.ndarray) -> np.ndarray:
    """Give a structure back the voxels that cleaning gave to the background, if it is far below its usual size.

    Cleaning breaks pieces off a thin structure, and self-training would lose more of it in each round.
    `usual_sizes` has a number of voxels for each class, or 0 for a class that is never restored.
    """
    is_shrunken = np.bincount(cleaned.ravel(), minlength=len(usual_sizes)) < _SHRUNKEN * usual_sizes
    return np.where((cleaned == 0) & is_shrunken[before], before, cleaned)


def _usual(classes: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    """A weight for each bin of intensity and each class, (bins, count), from voxels' classes and bins."""
    counts = np.bincount(classes.astype(np.intp) * _BINS + bins, minlength=count * _BINS)
    usual = ndimage.gaussian_filter1d(counts.reshape(count, _BINS).astype(np.float32), 1)
    return (usual / np.maximum(usual.sum(axis=1, keepdims=True), 1) + 1e-3).T ** 0.35


def snap_to_edges(classes: np.ndarray, image: np.ndarray, slice_axis: int | None = None) -> np.ndarray:
    """Move borders onto the image's edges. This undoes part of the errors that every copy of one atlas shares.

    A border voxel takes the vote of the neighbours that look like it, weighted by how usual its
    intensity is for each class. Where there is no edge, the vote only smooths. Thick slices are not mixed.
    If `image` is (x, y, z, contrasts), every contrast contributes to the weights.
    """
    inner = (slice(_RADIUS, -_RADIUS),) * 3
    contrasts = np.moveaxis(image.reshape(*classes.shape, -1), -1, 0)
    images = [np.pad(np.array(one, np.float32, order="C"), _RADIUS, mode="edge") for one in contrasts if one.any()]
    classes = np.pad(classes, _RADIUS, mode="edge")
    border = np.zeros(classes.shape, bool)
    border[inner] = (ndimage.maximum_filter(classes, 3) != ndimage.minimum_filter(classes, 3))[inner]
    count = int(classes.max()) + 1
    sampled = border | (classes > 0)  # Of the background, only what touches a structure competes with it.
    bins = [np.clip(one * _BINS / 1.5, 0, _BINS - 1).astype(np.uint8) for one in images]
    usual = [_usual(classes[sampled], one[sampled], count) for one in bins]
    offsets = np.array(
        [o for o in np.subtract(list(np.ndindex(*[2 * _RADIUS + 1] * 3)), _RADIUS) if o @ o <= _RADIUS**2]
    )
    if slice_axis is not None:
        offsets = offsets[offsets[:, slice_axis] == 0]
    steps, distances = offsets @ [classes.shape[1] * classes.shape[2], classes.shape[2], 1], (offsets**2).sum(axis=1)
    result, voxels = classes.copy(), np.flatnonzero(border)
    for at in np.array_split(voxels, 1 + voxels.size // 10_000):
        around = at[:, None] + steps
        unlike = sum(((one.take(around) - one.take(at)[:, None]) / _EDGE) ** 2 for one in images)
        weights = np.exp(-0.5 * (distances / _RADIUS**2 + unlike))
        cells = np.arange(at.size)[:, None] * count + classes.take(around)
        scores = np.bincount(cells.ravel(), weights.ravel(), at.size * count).reshape(-1, count)
        result.put(
            at, (scores * math.prod(table[one.take(at)] for table, one in zip(usual, bins, strict=True))).argmax(axis=1)
        )
    return result[inner]
