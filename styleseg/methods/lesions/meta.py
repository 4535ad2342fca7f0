"""Meta-learning for lesions: the inner loss, and an outer loss taken after one step on it."""

from collections.abc import Callable, Sequence
from typing import Any

from network.losses import dice
from network.unet import UNet

import keras
import tensorflow as tf

INNER_RATE = 0.005
FILLS = (-2.0, 2.0, -1.0, 1.0, -5.0, 5.0)  # z-scores


def inner_loss(model: UNet, batch: dict[str, Any]) -> tf.Tensor:
    """Outside the "lesion", "image" and "filled" should give one anatomy; and the "healthy" example its "classes"."""

    def anatomy(example: dict[str, tf.Tensor], image: str = "image") -> tf.Tensor:
        return tf.nn.softmax(model([example[key] for key in (image, "prior") if key in example]))

    outside, healthy = 1 - model.arrange(batch["lesion"]), batch["healthy"]
    true = tf.one_hot(model.arrange(healthy["classes"])[..., 0], model.classes)
    return -dice(outside * anatomy(batch, "filled"), outside * anatomy(batch)) - dice(anatomy(healthy), true)


def after_one_step(
    variables: Sequence[keras.Variable],
    inner: Callable[[], tf.Tensor],
    outer: Callable[[], tf.Tensor],
    rate: float = INNER_RATE,
) -> tf.Tensor:
    """`outer` at the weights that one SGD step on `inner` would give. Its gradient flows through that step."""
    with tf.GradientTape() as tape:
        loss = inner()
    gradients = tape.gradient(loss, list(variables), unconnected_gradients="zero")
    stepped = [(variable, variable - rate * gradient) for variable, gradient in zip(variables, gradients, strict=True)]
    with keras.StatelessScope(state_mapping=stepped):
        return outer()
