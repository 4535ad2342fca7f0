"""Improve one pair's field by trying every displacement in a range, which gradient descent cannot do.

Organs that slide lie further from their places than their borders are wide, so no gradient leads there. The descriptor
is the self-similarity context (Heinrich et al. 2013), with coupled convex optimisation (Heinrich et al. 2014).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from network.filters import along_axes, resize, resize_field, shifted
from network.warp import compose, warp

import tensorflow as tf


class Pass(NamedTuple):
    """A grid of about so many cubic `cells`, each of which may move by `reach` cells along each axis."""

    cells: int
    reach: int


PASSES = Pass(25_000, 4), Pass(60_000, 2)
INTENSITY_WEIGHT = 3.0  # beside the twelve self-similarities. All run from 0 to 1
FLAT = 0.01  # of an image's mean dissimilarity, under which a neighbourhood counts as flat
COUPLINGS = 0.3 * np.geomspace(1e-3, 1, 7)  # the pull towards the neighbours, in median costs for a squared cell
_NEIGHBOURS = [sign * axis for axis in np.eye(3, dtype=int) for sign in (1, -1)]
_DIAGONAL_PAIRS = [(a, b) for a, b in itertools.combinations(_NEIGHBOURS, 2) if (a + b).any()]


def self_similarity(image: np.ndarray) -> np.ndarray:
    """How alike each voxel's neighbours are among themselves, whatever the contrast: (x, y, z) to (x, y, z, 12)."""
    padded = np.pad(image, 1, "edge")
    squares = np.stack([(shifted(padded, 1, a) - shifted(padded, 1, b)) ** 2 for a, b in _DIAGONAL_PAIRS], -1)
    distances = ndimage.uniform_filter(squares, (3, 3, 3, 1))
    distances -= distances.min(-1, keepdims=True)
    usual = distances.mean(-1, keepdims=True)
    return np.exp(-distances / np.maximum(usual, FLAT * usual.mean() + 1e-12))


def _descriptors(image: tf.Tensor, shape: Sequence[int]) -> np.ndarray:
    """Of a volume's first contrast, taken on a grid twice as fine as `shape`: (*shape, 13)."""
    fine = resize(image[..., :1], [2 * side for side in shape])[0].numpy()
    both = np.concatenate([self_similarity(fine[..., 0]), INTENSITY_WEIGHT * fine], -1)
    return resize(tf.constant(both[None]), shape)[0].numpy()


def _costs(moving: np.ndarray, fixed: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """How unlike the descriptors are about each cell under each shift, in times the usual best: (cells, shifts)."""
    margin = int(shifts.max())
    padded = np.pad(moving, [(margin, margin)] * 3 + [(0, 0)], "edge")
    differences = (shifted(padded, margin, shift) - fixed for shift in shifts)
    costs = np.stack([np.einsum("...c,...c", one, one) for one in differences])
    boxes = [ndimage.uniform_filter1d(np.eye(side), 3, axis=0, mode="nearest") for side in fixed.shape[:3]]
    smoothed = along_axes(tf.constant(costs[..., None]), [box @ box for box in boxes])
    costs = tf.transpose(tf.reshape(smoothed, [len(shifts), -1])).numpy()
    return costs / (np.median(costs.min(axis=1)) + np.float32(1e-6))


def _displacements(moving: np.ndarray, fixed: np.ndarray, reach: int) -> np.ndarray:
    """Each cell takes its best shift and the field is smoothed, in turns, until the two agree: (x, y, z, 3)."""
    shifts = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    costs, shifts = _costs(moving, fixed, shifts), shifts.astype(np.float32)
    field = np.zeros((*fixed.shape[:3], 3), np.float32)
    for coupling in COUPLINGS.astype(np.float32):
        # The squared distance to the field, less the part that is the same for all shifts.
        total = field.reshape(-1, 3) @ (-2 * coupling * shifts.T)
        total += coupling * np.sum(shifts**2, axis=1)
        total += costs
        best = shifts[total.argmin(axis=1)].reshape(field.shape)
        field = ndimage.uniform_filter(best, (3, 3, 3, 1), mode="nearest")
    return field


def searched(
    field: tf.Tensor, moving: tf.Tensor, fixed: tf.Tensor, extent: np.ndarray, passes: Sequence[Pass] = PASSES
) -> tf.Tensor:
    """From a `field` on any grid to a better one on the last pass's. The volumes' three sides are `extent` mm."""
    for cells, reach in passes:
        side = (extent.prod() / min(cells, fixed.shape[:4].num_elements())) ** (1 / 3)
        shape = np.maximum(np.round(extent / side), 2).astype(int).tolist()
        warped = warp(moving[..., :1], resize_field(field, moving.shape[1:4]))
        step = _displacements(_descriptors(warped, shape), _descriptors(fixed, shape), reach)
        field = compose(resize_field(field, shape), tf.constant(step[None]))
    return field
