"""PCNet (Lv et al. 2022): coarse-to-fine registration with field integration and feature fusion."""

from typing import Any

from network.blocks import SPATIAL, Network, Residual, Unit
from network.conv import Conv
from network.filters import resize_field
from network.warp import Warp

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("styleseg")
class Encoder(keras.layers.Layer):
    """An image, and then its features at 1/2, 1/4, ... of its size, with the given widths."""

    def __init__(self, widths: list[int], norm: bool, wide: bool = False, channels: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.down = [Unit(a, b, "down", norm, wide=wide) for a, b in zip([channels, *widths], widths, strict=False)]
        self.blocks = [Residual(width, 2, norm) for width in widths]
        self.built = True

    def call(self, image: tf.Tensor, levels: int | None = None) -> list[tf.Tensor]:
        features = [image * 4 - 2]  # about unit variance
        for down, block in list(zip(self.down, self.blocks, strict=True))[:levels]:
            features.append(block(down(features[-1])))
        return features


@keras.saving.register_keras_serializable("styleseg")
class FieldIntegration(keras.layers.Layer):
    """Combine `count` fields on one grid, each weighted by a learned sigmoid map."""

    def __init__(self, count: int, width: int, kind: str = "point", **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        self.hidden = Unit(3 * count, width, kind)
        self.gates = Conv(width, count, kind, gain=0.1, plain=True)
        self.built = True

    def call(self, fields: list[tf.Tensor]) -> tf.Tensor:
        # Doubled, so that training starts from the plain sum.
        weights = 2 * tf.sigmoid(tf.cast(self.gates(self.hidden(tf.concat(fields, -1))), tf.float32))
        return tf.add_n([field * weights[..., index, None] for index, field in enumerate(fields)])


@keras.saving.register_keras_serializable("styleseg")
class FeatureFusion(keras.layers.Layer):
    """Weigh the warped moving, fixed and decoder features by voxel and then by channel."""

    def __init__(self, channels: int, kind: str = "point", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.choice = Conv(channels, 3, kind, gain=0.1, plain=True)
        self.squeeze = Unit(channels, max(channels // 8, 2), "point")
        self.excite = Conv(max(channels // 8, 2), channels, "point", gain=0.1, plain=True)
        self.built = True

    def call(self, sources: list[tf.Tensor]) -> tf.Tensor:
        shares = 3 * tf.nn.softmax(self.choice(tf.concat(sources, -1)))
        x = tf.concat([source * shares[..., index, None] for index, source in enumerate(sources)], -1)
        pooled = (pool(tf.cast(x, tf.float32), SPATIAL, keepdims=True) for pool in (tf.reduce_mean, tf.reduce_max))
        return x * 2 * tf.sigmoid(tf.add_n([self.excite(self.squeeze(summary)) for summary in pooled]))


@keras.saving.register_keras_serializable("styleseg")
class PCNet(Network):
    """From [moving, fixed] images to the field that warps the first onto the second.

    The encoders have `levels` levels of `width`, 2·`width`, ... channels, so the images' sides must
    be multiples of 2^`levels`. The decoder stops at 1/2^`finest` of their size.

    As `published`, its strided convolutions and attention maps are 3³. Otherwise they are 2³ and 1³, for a CPU.
    """

    def __init__(
        self,
        width: int = 16,
        levels: int = 4,
        finest: int = 0,
        norm: bool = True,
        voxelmorph: bool = False,
        published: bool = False,
        channels: int = 1,
    ) -> None:
        super().__init__(
            width=width,
            levels=levels,
            finest=finest,
            norm=norm,
            voxelmorph=voxelmorph,
            published=published,
            channels=channels,
        )
        attention = "same" if published else "point"
        widths = [width * 2**level for level in range(levels)]
        self.moving_encoder, self.fixed_encoder = (Encoder(widths, norm, published, channels) for _ in range(2))
        self.warp = Warp(voxelmorph)
        self.bottleneck = [Unit(2 * widths[-1], widths[-1], norm=norm), Unit(widths[-1], widths[-1], norm=norm)]
        self.heads = [Conv(widths[-1], 3, gain=0.01, plain=True)]
        ups, integrations, fusions, mixers = [], [], [], []
        self.decoded = range(levels - 1, finest - 1, -1)
        for count, level in enumerate(self.decoded, start=1):
            skip, out = (widths[level - 1],) * 2 if level else (channels, width)
            ups.append(Unit(widths[level], out, "up", norm, wide=published))
            integrations.append(FieldIntegration(count, width, attention))
            fusions.append(FeatureFusion(2 * skip + out, attention))
            mixers.append(Unit(2 * skip + out, out, norm=norm))
            self.heads.append(Conv(out, 3, gain=0.01, plain=True))
        self.ups, self.integrations, self.fusions, self.mixers = ups, integrations, fusions, mixers

    def call(self, pair: list[tf.Tensor]) -> tf.Tensor:
        moving, fixed = self.moving_encoder(pair[0]), self.fixed_encoder(pair[1])
        x = tf.concat([moving[-1], fixed[-1]], -1)
        for unit in self.bottleneck:
            x = unit(x)
        fields = [tf.cast(self.heads[0](x), tf.float32)]
        for index, level in enumerate(self.decoded):
            x = self.ups[index](x)
            integrated = self.integrations[index]([resize_field(field, x.shape[1:4]) for field in fields])
            warped = tf.cast(self.warp(moving[level], integrated), x.dtype)
            x = self.mixers[index](self.fusions[index]([warped, fixed[level], x]))
            fields.append(tf.cast(self.heads[index + 1](x), tf.float32))
        return resize_field(fields[-1] + self.warp(integrated, fields[-1]), pair[1].shape[1:4])
