"""Adam, and a faster Muon."""

import keras
import tensorflow as tf


class Muon(keras.optimizers.Muon):
    """Keras's, with the iteration run on the small Gram matrix. A kernel has up to 27 times more rows than columns."""

    def zeropower_via_newtonschulz5(self, x: tf.Tensor, steps: int) -> tf.Tensor:
        tall = x.shape[0] > x.shape[1]
        gram = tf.matmul(x, x, transpose_a=tall, transpose_b=not tall)
        norm = tf.sqrt(tf.linalg.trace(gram)) + 1e-7
        gram, identity = gram / norm**2, tf.eye(gram.shape[0], dtype=x.dtype)
        product = identity / norm
        for step in range(steps):
            factor = self.muon_a * identity + self.muon_b * gram + self.muon_c * gram @ gram
            product = factor @ product
            if step < steps - 1:
                gram = factor @ gram @ factor
        return x @ product if tall else product @ x


def make_optimizer(kind: str) -> keras.optimizers.Optimizer:
    if kind == "adam":
        return keras.optimizers.Adam()
    return Muon(
        momentum=0.9, weight_decay=0.01, adam_weight_decay=None, adam_lr_ratio=0.15, rms_rate=None, ns_steps=4,
        exclude_layers=["plain_kernel"],
    )  # fmt: skip
