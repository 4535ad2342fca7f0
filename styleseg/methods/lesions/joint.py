"""The anatomy-and-lesion network: a T1 U-Net and a FLAIR U-Net, fused by spatial attention."""

from typing import Any

from network.blocks import Network, Unit
from network.conv import Conv
from network.unet import UNet

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("styleseg")
class JointNet(Network):
    """From [both branches' channels, prior] to logits whose last class is the lesion, laid out as `UNet`'s.

    `t1` and `flair` are the branches' arguments. The joint head corrects the two pretrained heads
    rather than replace them, so that a few patients are enough to train it.
    """

    def __init__(self, t1: dict[str, Any], flair: dict[str, Any]) -> None:
        super().__init__(t1=t1, flair=flair)
        self.t1, self.flair = UNet(**t1), UNet(**flair)
        self.block, self.local = self.t1.block, self.t1.local
        self.classes, self.uses_prior = self.t1.classes, self.t1.uses_prior
        self.width = width = t1["widths"][0]
        self.attention = [Unit(2 * width, 16, norm=t1["norm"]), Unit(16, 16, norm=t1["norm"])]
        self.gate = Conv(16, 1, gain=0.1, plain=True)
        self.correction = Conv(width, 1, "point", gain=0.01, plain=True)

    def arrange(self, volume: tf.Tensor) -> tf.Tensor:
        return self.t1.arrange(volume)

    def features(self, inputs: list[tf.Tensor], training: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        t1, t1_coarse = self.t1.features([inputs[0][..., :1], *inputs[1:]], training)
        flair, flair_coarse = self.flair.features([inputs[0][..., 1:]])
        x = tf.concat([t1[..., : self.width], flair[..., : self.width]], -1)
        for unit in self.attention:
            x = unit(x)
        fused = t1[..., : self.width] + tf.sigmoid(self.gate(x) - 4) * flair[..., : self.width]  # The gate starts shut.
        return tf.concat([fused, t1[..., self.width :], flair], -1), tf.concat([t1_coarse, flair_coarse], -1)

    def logits(self, features: tf.Tensor, coarse: tf.Tensor) -> tf.Tensor:
        t1, flair = tf.split(features, [(self.t1.detail.conv if self.t1.detail else self.t1.head).inputs, -1], -1)
        anatomy = tf.nn.log_softmax(self.t1.logits(t1, coarse[..., : self.classes])[..., :-1])
        correction = tf.cast(self.correction(t1[..., : self.width]), tf.float32) * [0.0, 1.0]
        lesion = tf.nn.log_softmax(self.flair.logits(flair, coarse[..., self.classes :] + correction))
        return tf.concat([anatomy + lesion[..., :1], lesion[..., 1:]], -1)

    def call(self, inputs: list[tf.Tensor], training: bool = False) -> tf.Tensor:
        return self.logits(*self.features(inputs, training))
