"""Building blocks shared by the networks."""

from typing import Any

from network.conv import Conv

import keras
import tensorflow as tf

SPATIAL = (1, 2, 3)


class Network(keras.Model):
    """A model that is whole once constructed, and whose saved form names no machine's precision."""

    def __init__(self, **config: Any) -> None:
        super().__init__()
        self._arguments = keras.saving.serialize_keras_object(config)
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return keras.saving.deserialize_keras_object(dict(self._arguments))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Network":
        return cls(**keras.saving.deserialize_keras_object(config))

    def get_build_config(self) -> None:
        """Nothing depends on the input's shape, so loading needs no trial run."""


@keras.saving.register_keras_serializable("styleseg")
class Unit(keras.layers.Layer):
    """A convolution, instance normalisation if `norm`, and LeakyReLU(0.1)."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kind: str = "same",
        norm: bool = False,
        gain: float = 1.0,
        planar: bool = False,
        flat: bool = False,
        wide: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.conv = Conv(inputs, outputs, kind, gain, planar=planar, flat=flat, wide=wide)
        self.norm = norm
        if norm:
            self.scale = self.add_weight(shape=(outputs,), initializer="ones", name="scale", autocast=False)
            self.shift = self.add_weight(shape=(outputs,), initializer="zeros", name="shift", autocast=False)
        self.built = True

    def call(self, x: tf.Tensor) -> tf.Tensor:
        x = self.conv(x)
        if self.norm:
            x = tf.cast(instance_norm(tf.cast(x, tf.float32), self.scale, self.shift), x.dtype)
        return tf.nn.leaky_relu(x, 0.1)


def instance_norm(x: tf.Tensor, scale: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
    """Give each channel of each volume mean `shift` and deviation `scale`, both (channels,)."""
    # Batch normalisation of one volume at a time is the same thing, and has a fused kernel.
    scale, shift = tf.convert_to_tensor(scale), tf.convert_to_tensor(shift)
    volumes = tf.unstack(x) if x.shape[0] > 1 else [x[0]]
    return tf.stack([tf.compat.v1.nn.fused_batch_norm(one, scale, shift, epsilon=1e-4)[0] for one in volumes])


@keras.saving.register_keras_serializable("styleseg")
class Residual(keras.layers.Layer):
    """x plus `depth` convolutions of x, with dropout before the last."""

    def __init__(
        self,
        width: int,
        depth: int,
        norm: bool = False,
        dropout: float = 0.0,
        planar: bool = False,
        flat: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.inner = [Unit(width, width, norm=norm, planar=planar, flat=flat) for _ in range(depth - 1)]
        self.dropout = keras.layers.SpatialDropout3D(dropout) if dropout else None
        # A small last layer starts the block near the identity, which matters without normalisation.
        self.last = Unit(width, width, norm=norm, gain=0.5, planar=planar, flat=flat)
        self.built = True

    def call(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        y = x
        for unit in self.inner:
            y = unit(y)
        if self.dropout is not None:
            y = self.dropout(y, training=training)
        # No activation may follow the sum: at inference, TensorFlow 2.22 fuses convolution, bias, sum
        # and LeakyReLU into a oneDNN kernel that silently gives other values.
        return x + self.last(y)
