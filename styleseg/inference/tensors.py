"""Between the working space's arrays and the networks' tensors."""

import functools

import numpy as np

from network.filters import blur
from styleseg.run.folder import Run

import tensorflow as tf

PRIOR_CELL = 4  # working voxels to one of the prior's


def volume(array: np.ndarray) -> tf.Tensor:
    """(x, y, z) or (x, y, z, channels) to (1, x, y, z, channels), in the same type."""
    return tf.convert_to_tensor(np.asarray(array).reshape(1, *array.shape[:3], -1))


def image(array: np.ndarray) -> tf.Tensor:
    return tf.cast(volume(array), tf.float32)


class Atlases:
    """A run's atlases in the working space: the user's first, then their mirror images if any."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.images = [volume(array) for array in run.array("images")]
        self.classes = [volume(array) for array in run.array("classes")]

    def __len__(self) -> int:
        return len(self.images)

    def pick(self, rng: np.random.Generator) -> int:
        return int(rng.integers(len(self)))

    @functools.cached_property
    def prior(self) -> tf.Tensor:
        """Each class's probability by position, on a coarse grid: the atlases' labels, blurred."""
        stack, count = self._run.array("classes"), len(self._run.table)
        cells = [-(-side // PRIOR_CELL) for side in stack.shape[1:]]
        x, y, z = (np.arange(side) * n // side for side, n in zip(stack.shape[1:], cells, strict=True))
        cell = ((x[:, None, None] * cells[1] + y[:, None]) * cells[2] + z) * count
        counts = sum(np.bincount((cell + classes).ravel(), minlength=np.prod(cells) * count) for classes in stack)
        shares = np.float32(counts).reshape(1, *cells, count)
        return blur(tf.constant(shares / shares.sum(-1, keepdims=True)), 0.75)
