"""Losses and similarities. Each is a float32 scalar: the mean over the batch of one value a volume."""

from collections.abc import Sequence

import numpy as np

from network.blocks import SPATIAL
from network.filters import box_sum
from network.fused import stored
from network.warp import corners, jacobian

import tensorflow as tf

EPSILON = 1e-5


def local_ncc(a: tf.Tensor, b: tf.Tensor, window: int | Sequence[int], floor: float = EPSILON) -> tf.Tensor:
    """Squared correlation in boxes of side `window`, channel by channel. As in VoxelMorph, a negative one counts 0.

    `floor` is added to each box's sum of squares, so flat background scores 0 and not 0/0.
    """
    size = float(np.prod(np.broadcast_to(window, 3)))
    sum_a, sum_b = box_sum(a, window), box_sum(b, window)
    cross = tf.maximum(box_sum(a * b, window) - sum_a * sum_b / size, 0.0)
    spread_a = tf.maximum(box_sum(a * a, window) - sum_a * sum_a / size, 0.0)
    spread_b = tf.maximum(box_sum(b * b, window) - sum_b * sum_b / size, 0.0)
    return tf.reduce_mean(cross * cross / ((spread_a + floor) * (spread_b + floor)))


def differences(volume: tf.Tensor) -> list[tf.Tensor]:
    """Forward differences along x, y and z."""
    return [
        volume[:, 1:] - volume[:, :-1],
        volume[:, :, 1:] - volume[:, :, :-1],
        volume[..., 1:, :] - volume[..., :-1, :],
    ]


def smoothness(field: tf.Tensor, spacing: np.ndarray | None = None) -> tf.Tensor:
    """‖∇φ‖², as a mean over voxels, axes and components. `spacing` is a voxel's three sides, if they differ."""
    steps = differences(field)
    if spacing is not None:
        steps = [step * np.float32(spacing / along) for step, along in zip(steps, spacing, strict=True)]
    return tf.add_n([tf.reduce_mean(tf.square(step)) for step in steps]) / 3


def folding(field: tf.Tensor) -> tf.Tensor:
    """Grows as the warp squeezes a voxel below a quarter of its volume, on its way to a fold."""
    return tf.reduce_mean(tf.square(tf.nn.relu(0.25 - jacobian(field))))


def _mean_dice(overlap: tf.Tensor, predicted: tf.Tensor, true: tf.Tensor) -> tf.Tensor:
    """From sums of shape (batch, classes). Absent classes would drag small structures to nothing."""
    present = tf.cast(true > 0.5, tf.float32)
    scores = present * 2 * overlap / (predicted + true + EPSILON)
    return tf.reduce_mean(tf.reduce_sum(scores, -1) / tf.maximum(tf.reduce_sum(present, -1), 1.0))


def dice(predicted: tf.Tensor, true: tf.Tensor) -> tf.Tensor:
    """Soft Dice of two probability volumes over the classes present in `true` (V2, eq. 7)."""
    return _mean_dice(*(tf.reduce_sum(x, SPATIAL) for x in (predicted * true, predicted, true)))


def confidence_guided_dice(predicted: tf.Tensor, warped: tf.Tensor, confidence: tf.Tensor) -> tf.Tensor:
    """−L_cgd (V2, eq. 8). `confidence` has one channel."""
    return dice(confidence * predicted, confidence * warped)


def cross_entropy(logits: tf.Tensor, true: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
    """Mean over voxels, each with its `weight` (one channel)."""
    each = -tf.reduce_sum(true * tf.nn.log_softmax(logits), -1, keepdims=True)
    return tf.reduce_mean(weight * each)


def weak_dice(labels: tf.Tensor, points: tf.Tensor, weak: tf.Tensor, classes: int) -> tf.Tensor:
    """−L_weak (V2, eq. 9): soft Dice of `labels`, read at `points`, with the `weak` labels there.

    Both label volumes hold classes in one channel. The result equals that of warping one-hot
    labels, at a cost that does not grow with the number of classes.
    """
    batch = points.shape[0]
    offset = tf.reshape(tf.range(batch) * classes, [-1, 1, 1, 1, 1])
    target = tf.cast(weak, tf.int32)

    def total(values: tf.Tensor, ids: tf.Tensor) -> tf.Tensor:
        values, ids = stored(tf.reshape(values, [-1])), stored(tf.reshape(ids + offset, [-1]))
        sums = tf.math.unsorted_segment_sum(values, ids, batch * classes)
        return tf.reshape(sums, [batch, classes])

    around = [(tf.cast(value, tf.int32), weight) for value, weight in corners(labels, points, in_a_loss=True)]
    agreeing = tf.add_n([tf.where(value == target, weight, 0.0) for value, weight in around])
    warped = tf.add_n([total(weight, value) for value, weight in around])
    return _mean_dice(total(agreeing, target), warped, total(tf.ones_like(agreeing), target))


def boundary_aware_smoothness(change: tf.Tensor, classes: tf.Tensor) -> tf.Tensor:
    """Brainstorm's (1 − c)·∇ψ: the mean squared step of `change`, which is free between different `classes`."""
    steps = zip(differences(change), differences(tf.cast(classes, tf.int32)), strict=True)
    return tf.add_n([tf.reduce_mean(tf.where(border == 0, tf.square(step), 0.0)) for step, border in steps]) / 3
