"""Compile gathers, sums and losses with XLA. On a CPU, convolutions must stay outside: XLA's are slow."""

from collections.abc import Callable
from typing import Any

from network.gpu import has_gpu

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return tf.function(function, jit_compile=True, autograph=False)


def stored(x: tf.Tensor) -> tf.Tensor:
    """`x`, which XLA must work out once and keep, as it must its gradient.

    On a CPU, XLA would repeat the work in each loop that reads `x`, and one gather makes a whole loop scalar.
    """
    if tf.__internal__.get_enclosing_xla_context() is None or has_gpu():
        return x
    return _kept_both_ways(x) if x.dtype.is_floating else _kept(x)


def _kept(x: tf.Tensor) -> tf.Tensor:
    return xla.optimization_barrier(x)[0]


@tf.custom_gradient
def _kept_both_ways(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    return _kept(x), _kept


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
