"""Registration error perception: a good registration of mirrored images is the mirrored registration."""

from collections.abc import Callable

from network.blocks import SPATIAL

import tensorflow as tf

SHARED_ERROR = 1.0  # working voxels
USUAL_DOUBT = 3.0  # gives a border of usual error and mismatch a confidence of about a half


def mirror(volume: tf.Tensor) -> tf.Tensor:
    return tf.reverse(volume, [1])


def mirror_field(field: tf.Tensor) -> tf.Tensor:
    """Φ of V2's eq. 2: flipping the grid also turns the left-right component round."""
    return mirror(field) * tf.constant([-1.0, 1.0, 1.0])


def both_fields(
    register: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], moving: tf.Tensor, fixed: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The field φ from `register`, and Φ: the field of the mirrored pair, mirrored back (V2, eq. 1 and 2)."""
    both = register(tf.concat([moving, mirror(moving)], 0), tf.concat([fixed, mirror(fixed)], 0))
    field, mirrored = tf.split(both, 2)
    return field, mirror_field(mirrored)


def mirror_error(field: tf.Tensor, mirrored: tf.Tensor) -> tf.Tensor:
    """‖Φ − φ‖ in the fields' units, one channel (V2, eq. 3)."""
    return tf.norm(mirrored - field, axis=-1, keepdims=True)


def confidence(error: tf.Tensor) -> tf.Tensor:
    """Turn an error into a confidence, from 0 to 1 (V2, eq. 4)."""
    spread = tf.math.reduce_variance(error, axis=SPATIAL, keepdims=True)
    # Fields that agree everywhere have no spread; the constant turns that 0/0 into full confidence.
    return tf.exp(-tf.square(error) / (2 * spread + 1e-8))


def label_confidence(error: tf.Tensor, near_border: tf.Tensor, mismatch: tf.Tensor) -> tf.Tensor:
    """Confidence in the warped labels, from 0 to 1. All three are volumes of one channel, on one grid.

    An `error`, in working voxels, spoils a label only `near_border`, which runs from 0 to 1. Two mirrored
    fields also share some errors, which show as a `mismatch` of the images, where 1 is the usual one.
    """
    return tf.exp(-near_border * (error + SHARED_ERROR) * (1 + mismatch) / USUAL_DOUBT)
