"""Shapes that the atlases do not show: their structures, each swollen or shrunk on its own."""

import functools
from collections.abc import Sequence

import numpy as np

from network.swelling import swelling
from styleseg.run.settings import PatchSampling

import tensorflow as tf

SHAPES, FEWEST = 48, 4  # that are made of all atlases together, and of each
CHANGED_SHARE = 0.6  # of the structures, in one shape
LARGEST = 4.0  # times a structure's volume
MOST_ADDED = 1.0  # to one structure, as a multiple of the whole labelled volume, or it would outgrow the working grid


def draw_ratios(rng: np.random.Generator, sizes: np.ndarray, smallest: float) -> np.ndarray:
    """A factor for each class's volume, from their `sizes`. The background's is 1."""
    largest = np.minimum(1 + MOST_ADDED * sizes[1:].sum() / np.maximum(sizes, 1), LARGEST)
    ratios = np.exp(rng.uniform(np.log(smallest), np.log(largest)))
    ratios[rng.random(len(sizes)) > CHANGED_SHARE] = 1
    ratios[0] = 1
    return ratios


class Shapes:
    """Of atlases with these `classes`, each (x, y, z), with voxels of `spacing` mm.

    A shape takes as long to make as several steps of training, so a few are made and used again.
    """

    def __init__(
        self, classes: Sequence[np.ndarray], spacing: np.ndarray, slice_axis: int | None, settings: PatchSampling
    ) -> None:
        self._classes, self._spacing, self._slice_axis = classes, spacing, slice_axis
        self._share, self._smallest = settings.swelling, settings.shrinks_to
        self.field = functools.cache(self._field)

    def pick(self, rng: np.random.Generator) -> int | None:
        """The number of a shape, or None for the atlas as it is."""
        if self._share and rng.random() < self._share:
            return int(rng.integers(max(SHAPES // len(self._classes), FEWEST)))
        return None

    def _field(self, atlas: int, shape: int) -> tf.Tensor:
        return self.made_of(self._classes[atlas], np.random.default_rng([atlas, shape]))

    def made_of(self, classes: np.ndarray, rng: np.random.Generator) -> tf.Tensor:
        """A new field, as `swelling` gives it, for any labelled scan of the working space."""
        classes = np.maximum(classes, 0)  # What is unknown gives way, as the background does.
        ratios = draw_ratios(rng, np.bincount(classes.ravel()), self._smallest)
        return swelling(classes, ratios, self._spacing, self._slice_axis)
