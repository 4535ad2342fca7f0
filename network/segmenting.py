"""What a model must offer to be trained on patches, and applied to a volume a few blocks at a time."""

from typing import Any, Protocol

import tensorflow as tf


class Segmenting(Protocol):
    """`UNet` is the pattern, and explains each member."""

    block: tuple[int, ...]
    classes: int
    uses_prior: bool
    local: bool

    @property
    def variables(self) -> list[Any]: ...

    def arrange(self, volume: tf.Tensor) -> tf.Tensor: ...

    def features(self, inputs: list[tf.Tensor], training: bool = False) -> tuple[tf.Tensor, tf.Tensor]: ...

    def logits(self, features: tf.Tensor, coarse: tf.Tensor) -> tf.Tensor: ...

    def __call__(self, inputs: list[tf.Tensor], training: bool = False) -> tf.Tensor: ...
