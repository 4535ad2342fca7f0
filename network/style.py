"""Fourier style transfer between aligned volumes, contrast by contrast."""

from typing import Any

import keras
import tensorflow as tf


def _mixed_spectrum(content: tf.Tensor, style: tf.Tensor, beta: tf.Tensor) -> tf.Tensor:
    """The spectrum of eq. 5, for volumes (..., x, y, z) and `beta` (...)."""
    ours, theirs = tf.signal.rfft3d(content), tf.signal.rfft3d(style)
    real, imaginary = tf.math.real(ours), tf.math.imag(ours)
    amplitude = tf.sqrt(real**2 + imaginary**2)
    other = tf.sqrt(tf.math.real(theirs) ** 2 + tf.math.imag(theirs) ** 2)
    beta = beta[..., None, None, None]
    # Scaling both parts alike keeps the phase. Where the content has no energy it has no phase to keep.
    gain = 1 - beta + beta * other / tf.maximum(amplitude, 1e-6)
    return tf.complex(real * gain, imaginary * gain)


def _pairs(content: tf.Tensor, style: tf.Tensor) -> list[tuple[tf.Tensor, tf.Tensor]]:
    return list(zip(tf.unstack(content, axis=-1), tf.unstack(style, axis=-1), strict=True))


class _Float32Layer(keras.layers.Layer):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.built = True


@keras.saving.register_keras_serializable("styleseg")
class IST(_Float32Layer):
    """Keep the content's phase, and move its amplitude towards the style's by `beta`, (batch,) (V2, eq. 5)."""

    def call(self, content: tf.Tensor, style: tf.Tensor, beta: tf.Tensor) -> tf.Tensor:
        spectra = (_mixed_spectrum(*pair, beta) for pair in _pairs(content, style))
        return tf.stack([tf.signal.irfft3d(spectrum, content.shape[1:4]) for spectrum in spectra], -1)


@keras.saving.register_keras_serializable("styleseg")
class WIST(_Float32Layer):
    """IST within each of N bins of confidence, stronger where the registration is surer (V2, eq. 6).

    `draws` is (batch, N), uniform in [0, 1): bin n takes β = (n + its draw) / N. Where no confidence
    is under `least`, the bins below it are empty, and their transforms are spared.
    """

    def call(
        self, content: tf.Tensor, style: tf.Tensor, confidence: tf.Tensor, draws: tf.Tensor, least: float = 0.0
    ) -> tf.Tensor:
        bins = draws.shape[1]
        first = int(least * bins)
        index, draws = tf.range(first, bins, dtype=tf.float32), draws[:, first:]
        own_bin = tf.clip_by_value(tf.floor(confidence[:, None, ..., 0] * bins), first, bins - 1)
        masks = tf.cast(own_bin == index[:, None, None, None], tf.float32)
        spectra = (
            _mixed_spectrum(masks * ours[:, None], masks * theirs[:, None], (index + draws) / bins)
            for ours, theirs in _pairs(content, style)
        )
        # The transform is linear, so one inverse serves every bin.
        return tf.stack([tf.signal.irfft3d(tf.reduce_sum(one, axis=1), content.shape[1:4]) for one in spectra], -1)
