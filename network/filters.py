"""Separable linear filters as matrix products or sums of shifts, which beat convolutions and running sums."""

from collections.abc import Iterable, Sequence

import numpy as np

from network.fused import stored

import tensorflow as tf

NARROW = 5  # voxels, up to which a box is summed faster by shifts


def along_axes(volume: tf.Tensor, matrices: Sequence[np.ndarray]) -> tf.Tensor:
    """Multiply the three spatial axes of a volume by one (new size, old size) matrix each."""
    batch, channels = volume.shape[0], volume.shape[-1]
    x = tf.transpose(volume, [1, 2, 3, 0, 4])
    for matrix in matrices:  # Each product takes the first axis and leaves it last.
        weights = tf.constant(matrix.T, volume.dtype)
        x = tf.matmul(tf.reshape(x, [matrix.shape[1], -1]), weights, transpose_a=True)
    x = tf.reshape(x, [batch, channels, *(matrix.shape[0] for matrix in matrices)])
    return tf.transpose(x, [0, 2, 3, 4, 1])


def _offsets(size: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def _averaging(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def _sum_of_shifts(volume: tf.Tensor, sides: Sequence[int]) -> tf.Tensor:
    for axis, side in enumerate(sides, start=1):
        size, margins = volume.shape[axis], [(side - 1) // 2, side // 2]
        padded = tf.pad(volume, [margins if other == axis else [0, 0] for other in range(5)])
        shifts = [(*[slice(None)] * axis, slice(start, start + size)) for start in range(side)]
        volume = stored(tf.add_n([padded[shift] for shift in shifts]))
    return volume


def box_sum(volume: tf.Tensor, window: int | Sequence[int]) -> tf.Tensor:
    """Sum over a box around each voxel, with zeros outside. `window` is its side, or its three sides."""
    sides, bands = np.broadcast_to(window, 3).tolist(), []
    if max(sides) <= NARROW:
        return _sum_of_shifts(volume, sides)
    for size, side in zip(volume.shape[1:4], sides, strict=True):
        before = (side - 1) // 2
        bands.append(np.tri(size, k=side - 1 - before) - np.tri(size, k=-before - 1))
    return along_axes(volume, bands)


def blur(volume: tf.Tensor, sigma: float | np.ndarray) -> tf.Tensor:
    """Gaussian blur of `sigma` voxels, one or three, which keeps a constant volume constant up to its edges."""
    distances = [_offsets(size) / one for size, one in zip(volume.shape[1:4], np.broadcast_to(sigma, 3), strict=True)]
    # Cutting the tails avoids denormal numbers, which slow a product tenfold.
    return along_axes(volume, [_averaging(np.exp(-0.5 * d**2) * (d <= 4)) for d in distances])


def resize(volume: tf.Tensor, shape: Sequence[int], box: Sequence[slice] = ()) -> tf.Tensor:
    """Linear resampling to `shape` over the same extent, averaging where it shrinks. `box` crops the result."""
    if tuple(volume.shape[1:4]) == tuple(shape) and not box:
        return volume
    matrices = []
    for old, new, part in zip(volume.shape[1:4], shape, box or [slice(None)] * 3, strict=True):
        centres = (np.arange(new)[part] + 0.5) * old / new - 0.5
        reach = 0.5 + max(old / new, 1) / 2
        matrices.append(_averaging(np.clip(reach - np.abs(np.subtract.outer(centres, np.arange(old))), 0, 1)))
    return along_axes(volume, matrices)


def resize_field(field: tf.Tensor, shape: Sequence[int]) -> tf.Tensor:
    """Resize a field, and convert it to voxels of the new grid."""
    return resize(field, shape) * tf.constant(np.divide(shape, field.shape[1:4]), field.dtype)


def shifted(padded: np.ndarray, margin: int, shift: Iterable[int]) -> np.ndarray:
    """What each voxel has at `shift` from it, in an array whose first three axes are padded by `margin`."""
    return padded[tuple(slice(margin + by, size - margin + by) for by, size in zip(shift, padded.shape, strict=False))]
