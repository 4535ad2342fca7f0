"""VoxelMorph's registration U-Net (Balakrishnan et al. 2019), as Brainstorm uses it."""

from network.blocks import Network, Unit
from network.conv import Conv
from network.filters import resize

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("styleseg")
class VoxelMorphNet(Network):
    """From [moving, fixed] images, with sides that are multiples of 2^`levels`, to a field."""

    def __init__(self, width: int = 16, levels: int = 4, channels: int = 1) -> None:
        super().__init__(width=width, levels=levels, channels=channels)
        wide = 2 * width
        skips = [2 * channels, width, *[wide] * (levels - 1)]
        self.down = [Unit(a, b, "down") for a, b in zip(skips, skips[1:], strict=False)]
        self.encode = [Unit(count, count) for count in skips[1:]]
        self.decode = [Unit(wide + skip, wide if level else width) for level, skip in enumerate(skips[:-1])]
        self.last = Unit(width, width)
        self.head = Conv(width, 3, gain=0.001, plain=True)

    def call(self, pair: list[tf.Tensor]) -> tf.Tensor:
        skips = [tf.concat(pair, -1)]
        for down, encode in zip(self.down, self.encode, strict=True):
            skips.append(encode(down(skips[-1])))
        x = skips.pop()
        for decode in reversed(self.decode):
            x = decode(tf.concat([resize(x, skips[-1].shape[1:4]), skips.pop()], -1))
        return tf.cast(self.head(self.last(x)), tf.float32)
