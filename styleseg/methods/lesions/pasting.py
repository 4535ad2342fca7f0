"""Grow a real lesion in a healthy patch: it pushes the anatomy aside, and oedema darkens what surrounds it."""

import math

from network.filters import blur
from network.fused import compiled
from network.warp import warp

import tensorflow as tf

PUSH_REACH, OEDEMA_REACH = 8.0, 4.0  # voxels, as a Gaussian's deviation


def _gradient(volume: tf.Tensor) -> tf.Tensor:
    """Central differences of (1, x, y, z, 1), as three channels."""
    padded = tf.pad(volume, [[0, 0], [1, 1], [1, 1], [1, 1], [0, 0]], "SYMMETRIC")
    x = padded[:, 2:, 1:-1, 1:-1] - padded[:, :-2, 1:-1, 1:-1]
    y = padded[:, 1:-1, 2:, 1:-1] - padded[:, 1:-1, :-2, 1:-1]
    z = padded[:, 1:-1, 1:-1, 2:] - padded[:, 1:-1, 1:-1, :-2]
    return tf.concat([x, y, z], -1) / 2


@compiled
def pushed_aside(points: tf.Tensor, lesion: tf.Tensor, push: tf.Tensor) -> tf.Tensor:
    """Where a patch's voxels read the healthy scan, once a large `lesion` has moved its rim by `push` voxels."""
    # A blurred step has the slope 1/(σ√2π), and it rises towards the lesion: the tissue has come from there.
    inwards = _gradient(blur(lesion, PUSH_REACH)) * PUSH_REACH * math.sqrt(2 * math.pi)
    return warp(points, push * inwards)


@compiled
def with_oedema(t1: tf.Tensor, lesion: tf.Tensor, darkening: tf.Tensor) -> tf.Tensor:
    """At the rim of a large `lesion`, the T1 loses the share `darkening` of its brightness."""
    return t1 * (1 - darkening * tf.minimum(2 * blur(lesion, OEDEMA_REACH), 1.0))
