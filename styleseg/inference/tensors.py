"""Between the working space's arrays and the networks' tensors."""

import functools

import numpy as np

from data_util.geometry.components import component_counts
from network.filters import blur
from styleseg.inference.open_ends import OpenEnds
from styleseg.run.prior import PRIOR_CELL
from styleseg.run.trained import TrainedModel

import tensorflow as tf

PRIOR_BLUR, BODY_PRIOR_BLUR = 0.75, 2.0  # cells. Organs in a body vary more in shape.
POOL = 2**28  # floats


def reserve_memory() -> None:
    """Start TensorFlow's pool as one block, which costs nothing until it is used. Grown by steps, it has gaps."""
    with tf.device("CPU"):
        tf.raw_ops.Empty(shape=[POOL], dtype=tf.float32)


def volume(array: np.ndarray) -> tf.Tensor:
    """(x, y, z) or (x, y, z, channels) to (1, x, y, z, channels), in the same type."""
    return tf.convert_to_tensor(np.asarray(array).reshape(1, *array.shape[:3], -1))


def image(array: np.ndarray) -> tf.Tensor:
    return tf.cast(volume(array), tf.float32)


def viewed(tensor: tf.Tensor) -> np.ndarray:
    """Its values, read-only and with no copy. They pass as bytes, since a buffer cannot be of bfloat16."""
    raw = np.asarray(memoryview(tf.bitcast(tensor, tf.uint8)))
    return raw.view(tensor.dtype.as_numpy_dtype)[..., 0]


def flat(prior: tf.Tensor) -> tf.Tensor:
    """A prior of the same shape that favours no class anywhere."""
    return tf.fill(prior.shape, 1 / prior.shape[-1])


class Atlases:
    """A model's atlases as tensors. `known` is empty if all their classes are a person's.

    With a `count`, only the first so many are held in memory.
    """

    def __init__(self, trained: TrainedModel, count: int | None = None) -> None:
        self.trained, self.channels = trained, trained.space.channels
        self.images = [volume(array) for array in trained.images[:count]]
        self.classes = [volume(array) for array in trained.classes[:count]]
        self.known = [] if trained.known is None else [volume(array) for array in trained.known[:count]]

    def __len__(self) -> int:
        return len(self.images)

    def pick(self, rng: np.random.Generator) -> int:
        return int(rng.integers(len(self)))

    @functools.cached_property
    def components(self) -> np.ndarray:
        """How many connected components each class has."""
        return component_counts(self.trained.classes[0], len(self.trained.table))

    @functools.cached_property
    def open_ends(self) -> OpenEnds:
        return OpenEnds.of_atlas(self.trained.classes[0], self.trained.images[0], self.trained.space.slice_axis)

    @property
    def priors(self) -> list[tf.Tensor]:
        """Those that a U-Net has learned to work with. Its errors differ between them, so it is asked with each."""
        return [self.prior, flat(self.prior)] if self.trained.settings.patches.prior_dropout else [self.prior]

    @functools.cached_property
    def prior(self) -> tf.Tensor:
        """Each class's probability by position, on a coarse grid: the first atlas's labels, blurred."""
        space = self.trained.space
        across = np.arange(3) == space.slice_axis
        sigma = np.where(across, PRIOR_BLUR, BODY_PRIOR_BLUR if space.preprocessing.in_a_body else PRIOR_BLUR)
        if space.preprocessing.in_a_body and not space.preprocessing.is_localised:  # Only a localiser centres it.
            sigma = np.maximum(sigma, across * BODY_PRIOR_BLUR * PRIOR_CELL * space.spacing.min() / space.spacing)
        return blur(volume(self.trained.shares), sigma)
