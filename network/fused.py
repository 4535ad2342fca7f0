"""Compile gathers, sums and losses with XLA. On a CPU, convolutions must stay outside: XLA's are slow."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return tf.function(function, jit_compile=True, autograph=False)


def fused_loss(loss: Callable[..., tf.Tensor]) -> Callable[..., tf.Tensor]:
    """Compile a loss together with its gradient for its first argument, so nothing between them is stored."""

    @compiled
    def both(x: tf.Tensor, *others: Any) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = loss(x, *others)
        return value, tape.gradient(value, x)

    def call(x: tf.Tensor, *others: Any) -> tf.Tensor:
        @tf.custom_gradient
        def attach(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            value, gradient = both(tf.stop_gradient(x), *others)
            return value, lambda upstream: upstream * gradient

        return attach(x)

    return call
