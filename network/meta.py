"""Meta-learning for lesions: the inner loss, and an outer loss taken after one step on it."""

from collections.abc import Callable, Sequence

from network.losses import dice
from network.unet import UNet

import keras
import tensorflow as tf

INNER_RATE = 0.005
FILLS = (-2.0, 2.0, -1.0, 1.0, -5.0, 5.0)  # z-scores


def anatomy(model: UNet, image: tf.Tensor, prior: Sequence[tf.Tensor]) -> tf.Tensor:
    return tf.nn.softmax(model([image, *prior]))


def supervised_dice(model: UNet, probabilities: tf.Tensor, classes: tf.Tensor) -> tf.Tensor:
    return dice(probabilities, tf.one_hot(model.arrange(classes)[..., 0], probabilities.shape[-1]))


def inner_loss(model: UNet, batch: dict[str, tf.Tensor]) -> tf.Tensor:
    """Outside the "lesion", "lesioned" and "filled" should give one anatomy; and "healthy" its true "classes"."""
    prior, own_prior = ([batch[key]] if key in batch else [] for key in ("prior", "healthy_prior"))
    outside = 1 - model.arrange(batch["lesion"])
    filled, lesioned = (outside * anatomy(model, batch[key], prior) for key in ("filled", "lesioned"))
    return -dice(filled, lesioned) - supervised_dice(
        model, anatomy(model, batch["healthy"], own_prior), batch["classes"]
    )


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
