"""Swell or shrink each structure on its own, while the tissue around it gives way and keeps its volume.

So a ventricle that empties thickens its wall, as in life.
"""

import numpy as np
from scipy import fft

from network.fused import compiled
from network.warp import compiled_vote, compose, grid, rescale

import tensorflow as tf

FIELD_VOXELS = 100_000  # at most
SMOOTHED_OVER = 1.0  # voxels of the field. Or the steps of a shrinking border would grow into teeth
STAGES, FASTEST = 8, 1.0  # and the most that the logarithm of a volume changes in one

_compose = compiled(compose)


def _flow(sources: np.ndarray, spacing: np.ndarray, axes: list[int]) -> np.ndarray:
    """The velocity along `axes` in mm, (x, y, z, 3), whose divergence is `sources`. It solves Poisson's equation."""
    waves = np.ix_(*(np.pi * np.arange(1, side + 1) / side for side in sources.shape))
    laplacian = sum(-((waves[axis] / spacing[axis]) ** 2) for axis in axes)
    smoothing = np.exp(-(SMOOTHED_OVER**2) / 2 * sum(waves[axis] ** 2 for axis in axes))
    potential = fft.idstn(fft.dstn(sources, axes=axes) * (smoothing / laplacian).astype(np.float32), axes=axes)
    velocity = np.zeros((*sources.shape, 3), np.float32)
    for axis in axes:
        velocity[..., axis] = np.gradient(potential, spacing[axis], axis=axis)
    return velocity


def swelling(classes: np.ndarray, ratios: np.ndarray, spacing: np.ndarray, slice_axis: int | None) -> tf.Tensor:
    """A field under which each of the `classes`, (x, y, z), has about its entry of `ratios` times its volume.

    It is (1, i, j, k, 3) on a coarser grid, in voxels of `classes`, whose sides are `spacing` mm.
    With a `slice_axis`, every point stays on its slice.
    """
    free = np.arange(3) != slice_axis
    coarser = max(classes.size / FIELD_VOXELS, 1) ** (1 / free.sum())
    shape = np.ceil(classes.shape / np.where(free, coarser, 1)).astype(int).tolist()
    steps = np.divide(classes.shape, shape)
    source, points = tf.constant(classes[None, ..., None]), grid(shape)
    field, wanted = tf.zeros_like(points), ratios * np.bincount(classes.ravel(), minlength=len(ratios)) / steps.prod()
    for left in range(STAGES, 0, -1):  # The structures take their growth with them as they move.
        now = compiled_vote(source, rescale(points + field, shape, classes.shape))[0, ..., 0].numpy()
        excess = np.log((np.bincount(now.ravel(), minlength=len(ratios)) + 1) / (wanted + 1))
        rates = np.clip(2 * excess / (left + 1), -FASTEST, FASTEST).astype(np.float32)  # The field reads backwards.
        rates[0] = 0
        velocity = _flow(rates[now], spacing * steps, np.flatnonzero(free).tolist()) / (spacing * steps)
        field = _compose(field, tf.constant(velocity[None], tf.float32))
    return field * steps.astype(np.float32)
