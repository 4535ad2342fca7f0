"""Trilinear warping by flat gathers: equal to VoxelMorph's SpatialTransformer, and faster under XLA."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from network.fused import compiled, stored

import keras
import tensorflow as tf


def grid(shape: Sequence[int]) -> tf.Tensor:
    """Each voxel's own index, (1, x, y, z, 3)."""
    axes = [tf.range(size, dtype=tf.float32) for size in shape]
    spread = [axes[0][:, None, None], axes[1][None, :, None], axes[2][None, None, :]]
    return tf.stack([tf.broadcast_to(axis, list(shape)) for axis in spread], axis=-1)[None]


def reached(field: tf.Tensor, stride: int = 1) -> tf.Tensor:
    """`stride * grid + field`. Axis by axis, since XLA takes seconds to work out a whole grid as it compiles."""
    for size, unit in zip(field.shape[1:4], np.eye(3, dtype=int), strict=True):
        field += np.float32(stride * np.outer(np.arange(size), unit)).reshape(*np.where(unit, size, 1), 3)
    return field


def corners(volume: tf.Tensor, points: tf.Tensor, in_a_loss: bool = False) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
    """The values (batch, ..., channels) and weights (batch, ..., 1) of the 8 voxels around each point.

    `points` is (batch, x, y, z, 3), in voxels of `volume`. Points outside it read its edge.
    `in_a_loss` changes no value. It keeps the parts that a gradient reads again, which makes it much faster.
    """
    keep = stored if in_a_loss else lambda x: x
    batch, *shape, channels = volume.shape
    flat = tf.reshape(volume, [-1, channels])
    first = tf.reshape(tf.range(batch) * int(np.prod(shape)), [-1, 1, 1, 1])
    sides = []
    for axis, stride in enumerate((shape[1] * shape[2], shape[2], 1)):
        at = tf.clip_by_value(points[..., axis], 0.0, shape[axis] - 1.0)
        # A NaN must reach the loss, to be seen, so it gets an index too.
        low = tf.clip_by_value(tf.cast(at, tf.int32), 0, max(shape[axis] - 2, 0))
        first, share = first + low * stride, keep(at - tf.cast(low, tf.float32))
        sides.append([(0, 1 - share), (stride if shape[axis] > 1 else 0, share)])
    first = keep(first)
    for (i, u), (j, v), (k, w) in itertools.product(*sides):
        yield keep(tf.gather(flat, first + (i + j + k))), (u * v * w)[..., None]


def sample(volume: tf.Tensor, points: tf.Tensor, in_a_loss: bool = False) -> tf.Tensor:
    """Interpolate `volume` at `points`, in float32."""
    return tf.add_n([tf.cast(value, tf.float32) * weight for value, weight in corners(volume, points, in_a_loss)])


def vote(labels: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """The class, int32, with the largest interpolated share at each point. `labels` has one channel."""
    around = [(tf.cast(value, tf.int32), weight) for value, weight in corners(labels, points)]
    winner, best = around[0][0], tf.zeros_like(around[0][1])
    for candidate, _ in around:
        share = tf.add_n([tf.where(value == candidate, weight, 0.0) for value, weight in around])
        winner, best = tf.where(share > best, candidate, winner), tf.maximum(share, best)
    return winner


# For points that are made outside it. Given points that are constants, XLA would take ten times as long to compile it.
compiled_vote = compiled(vote)


def rescale(points: tf.Tensor, old: Sequence[int], new: Sequence[int]) -> tf.Tensor:
    """Express points in voxels of another grid over the same extent."""
    return (points + 0.5) * tf.constant(np.divide(new, old), tf.float32) - 0.5


def warp(volume: tf.Tensor, field: tf.Tensor) -> tf.Tensor:
    """volume ∘ field: each voxel p reads `volume` at p + field(p)."""
    return sample(volume, reached(field))


def compose(first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """The one field that equals warping by `first` and then by `second`."""
    return second + warp(first, second)


def jacobian(field: tf.Tensor) -> tf.Tensor:
    """The warp's Jacobian determinant by forward differences, (batch, x-1, y-1, z-1). At most 0 is a fold."""
    base = field[:, :-1, :-1, :-1]
    steps = field[:, 1:, :-1, :-1], field[:, :-1, 1:, :-1], field[:, :-1, :-1, 1:]
    (a, b, c), (d, e, f), (g, h, i) = (
        tf.unstack(step - base + unit, axis=-1) for step, unit in zip(steps, np.eye(3, dtype="float32"), strict=True)
    )
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


@keras.saving.register_keras_serializable("styleseg")
class Warp(keras.layers.Layer):
    """`warp` as a layer, or VoxelMorph's SpatialTransformer itself when `voxelmorph` is set."""

    def __init__(self, voxelmorph: bool = False, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.voxelmorph = voxelmorph
        self.built = True

    def call(self, volume: tf.Tensor, field: tf.Tensor) -> tf.Tensor:
        if not self.voxelmorph:
            return warp(volume, field)
        from network.voxelmorph_import import voxelmorph

        return voxelmorph().layers.SpatialTransformer(dtype="float32")([volume, field])
