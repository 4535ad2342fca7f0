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


def _by_class(values: tf.Tensor, classes: tf.Tensor, count: int) -> tf.Tensor:
    """Each class's sum of `values`, (batch, count). `classes` has their shape, (batch, ...)."""
    batch = values.shape[0]
    segments = tf.reshape(classes, [batch, -1]) + count * tf.range(batch)[:, None]
    values, segments = stored(tf.reshape(values, [-1])), stored(tf.reshape(segments, [-1]))
    return tf.reshape(tf.math.unsorted_segment_sum(values, segments, batch * count), [batch, count])


def segmentation_loss(logits: tf.Tensor, classes: tf.Tensor, confidence: tf.Tensor, cross_entropy: float) -> tf.Tensor:
    """L_cgd (V2, eq. 8), plus `cross_entropy` times that loss with each voxel weighted by its confidence.

    `classes` and `confidence` have one channel. L_cgd is −dice(C · softmax, C · one-hot labels), and so L_d where
    C is 1. It is worked out from each voxel's own class, which for many classes halves the time.
    """
    batch, count = logits.shape[0], logits.shape[-1]
    classes, confidence = tf.reshape(classes, [batch, -1]), tf.reshape(confidence, [batch, -1])
    logits = tf.reshape(logits, [batch, -1, count])
    logits -= tf.stop_gradient(tf.reduce_max(logits, -1, keepdims=True))
    odds = tf.exp(logits)
    total = tf.linalg.matvec(odds, tf.ones(count))
    log_own = tf.gather(logits, classes, batch_dims=2) - tf.math.log(total)
    overlap = _by_class(confidence**2 * tf.exp(log_own), classes, count)
    predicted = tf.linalg.matvec(odds, confidence / total, transpose_a=True)
    guided_dice = _mean_dice(overlap, predicted, _by_class(confidence, classes, count))
    return -guided_dice - cross_entropy * tf.reduce_mean(confidence * log_own)


def weak_dice(labels: tf.Tensor, points: tf.Tensor, pseudo_labels: tf.Tensor, classes: int) -> tf.Tensor:
    """−L_weak (V2, eq. 9): soft Dice of `labels`, read at `points`, with the `pseudo_labels` there.

    Both label volumes hold classes in one channel. The result equals that of warping one-hot
    labels, at a cost that does not grow with the number of classes.
    """
    target = tf.cast(pseudo_labels, tf.int32)
    around = [(tf.cast(value, tf.int32), weight) for value, weight in corners(labels, points, in_a_loss=True)]
    agreeing = tf.add_n([tf.where(value == target, weight, 0.0) for value, weight in around])
    warped = tf.add_n([_by_class(weight, value, classes) for value, weight in around])
    overlap, true = (_by_class(values, target, classes) for values in (agreeing, tf.ones_like(agreeing)))
    return _mean_dice(overlap, warped, true)


def boundary_aware_smoothness(change: tf.Tensor, classes: tf.Tensor) -> tf.Tensor:
    """Brainstorm's (1 − c)·∇ψ: the mean squared step of `change`, which is free between different `classes`."""
    steps = zip(differences(change), differences(tf.cast(classes, tf.int32)), strict=True)
    return tf.add_n([tf.reduce_mean(tf.where(border == 0, tf.square(step), 0.0)) for step, border in steps]) / 3
