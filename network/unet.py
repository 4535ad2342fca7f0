"""The residual U-Net with deep supervision."""

import math
from collections.abc import Sequence

from network.blocks import Network, Residual, Unit
from network.conv import Conv, fold
from network.filters import resize

import keras
import tensorflow as tf

DETAIL = 16  # features for each voxel of a block


def _rolled(volume: tf.Tensor, first: int) -> tf.Tensor:
    """Put spatial axis `first` first, or with its negative back again. Convolutions are slow on a short last axis."""
    return tf.transpose(volume, [0, *(1 + (first + axis) % 3 for axis in range(3)), 4]) if first else volume


@keras.saving.register_keras_serializable("styleseg")
class UNet(Network):
    """From [image, prior] to `outputs` logits a voxel.

    Level i has `widths[i]` channels, and residual blocks of `depths[i]` convolutions. The logits of
    the `supervised` levels below the first are upsampled and added to the result.

    With `block` 2 the first level works on blocks of 2³ voxels, which quarters the cost, and a small
    head tells the voxels of a block apart. The logits stay in that layout, (batch, x/2, y/2, z/2·8,
    outputs): `arrange` puts any volume into it. With `prior`, the second input holds each class's
    probability by position, one value a block; otherwise it is left out. A `planar` network treats
    each y slice alone.

    With a `slice_axis`, the slices across it are thick. Blocks and levels then never merge them, and
    the first `flat` levels do not look from one to the next.

    As `published`, strided convolutions are 3³, and a decoder level stacks its skip and has two
    convolutions. Otherwise they are 2³, and it adds its skip and has one, for a CPU.
    """

    def __init__(
        self,
        outputs: int,
        widths: Sequence[int] = (8, 16, 32, 64, 128),
        depths: Sequence[int] = (2, 2, 2, 2, 2),
        channels: int = 1,
        block: int = 1,
        norm: bool = True,
        dropout: float = 0.0,
        supervised: int = 3,
        prior: bool = False,
        planar: bool = False,
        slice_axis: int | None = None,
        flat: int = 2,
        published: bool = False,
    ) -> None:
        super().__init__(
            outputs=outputs, widths=list(widths), depths=list(depths), channels=channels, block=block, norm=norm,
            dropout=dropout, supervised=supervised, prior=prior, planar=planar, slice_axis=slice_axis, flat=flat,
            published=published,
        )  # fmt: skip
        sliced, self._roll = slice_axis is not None, slice_axis or 0
        whole_axis = 1 if planar else slice_axis
        self.block = tuple(1 if axis == whole_axis else block for axis in range(3))
        self.voxels = math.prod(self.block)
        self.classes, self.uses_prior, self.local = outputs, prior, not norm
        steps = list(zip(widths, widths[1:], strict=False))
        flats = [sliced and level < flat for level in range(len(widths))]
        self.stem = Unit(channels * self.voxels, widths[0], norm=norm, planar=planar, flat=flats[0])
        self.locate = Conv(outputs, widths[0], "point") if prior else None
        self.encode = [
            Residual(width, depth, norm, dropout, planar, is_flat)
            for width, depth, is_flat in zip(widths, depths, flats, strict=True)
        ]
        self.down = [Unit(a, b, "down", norm, planar=planar, flat=sliced, wide=published) for a, b in steps]
        self.up = [Unit(b, a, "up", norm, gain=0.7, planar=planar, flat=sliced, wide=published) for a, b in steps]
        self.join = [
            Unit(2 * a, a, norm=norm, planar=planar, flat=flats[level])
            for level, (a, _) in enumerate(steps)
            if published
        ]
        self.decode = [
            Residual(widths[level], 1, norm, planar=planar, flat=flats[level]) for level in range(len(steps))
        ]
        self.deep = [Conv(w, outputs, "point", gain=0.1, plain=True) for w in widths[1 : supervised + 1]]
        self.detail = Unit(widths[0] + channels * self.voxels, DETAIL * self.voxels, "point") if block > 1 else None
        self.head = Conv(DETAIL if block > 1 else widths[0], outputs, "point", gain=0.1, plain=True)

    def arrange(self, volume: tf.Tensor) -> tf.Tensor:
        """Put (batch, x, y, z, channels) into the layout of the logits."""
        blocks = fold(volume, self.block)
        return tf.reshape(blocks, [*blocks.shape[:3], -1, volume.shape[-1]])

    def features(self, inputs: list[tf.Tensor], training: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        """The first level's features, and the logits from the coarser levels and the prior, one a block.

        The control dependencies only save memory: TensorFlow would make each large tensor at once, and keep it.
        """
        image = fold(tf.cast(inputs[0], self.compute_dtype) * 4 - 2, self.block)  # about unit variance
        x = self.stem(_rolled(image, self._roll))
        if self.locate is not None:
            x += self.locate(_rolled(tf.sqrt(inputs[1]), self._roll))
        skips = [self.encode[0](x, training=training)]
        for down, encode in zip(self.down, self.encode[1:], strict=True):
            skips.append(encode(down(skips[-1]), training=training))
        x, deep = skips.pop(), []
        for level in reversed(range(len(self.up))):
            if level < len(self.deep):
                deep.append((tf.cast(self.deep[level](x), tf.float32), skips[-1].shape[1:4]))
            x, skip = self.up[level](x), skips.pop()
            x = self.join[level](tf.concat([x, skip], -1)) if self.join else x + skip
            x = self.decode[level](x, training=training)
        x = _rolled(x, -self._roll)
        features = x if self.detail is None else tf.concat([x, image], -1)
        with tf.control_dependencies([features]):
            coarse = None
            for logits, shape in deep:
                coarse = resize(logits if coarse is None else logits + coarse, shape)
            coarse = tf.zeros([*x.shape[:-1], 1]) if coarse is None else _rolled(coarse, -self._roll)
        if self.locate is not None:
            with tf.control_dependencies([coarse]):
                coarse += tf.math.log(tf.cast(inputs[1], tf.float32) + 1e-3)
        return features, coarse

    def logits(self, features: tf.Tensor, coarse: tf.Tensor) -> tf.Tensor:
        """Finish any set of blocks: (..., n, features) and (..., n, outputs) to (..., n·voxels, outputs)."""
        if self.detail is None:
            return tf.cast(self.head(features), tf.float32) + coarse
        rows = tf.reshape(self.detail(features), [-1, self.voxels, DETAIL])
        logits = tf.cast(self.head(rows), tf.float32) + tf.reshape(coarse, [-1, 1, coarse.shape[-1]])
        return tf.reshape(logits, [*features.shape[:-2], -1, logits.shape[-1]])

    def call(self, inputs: list[tf.Tensor], training: bool = False) -> tf.Tensor:
        return self.logits(*self.features(inputs, training))
