"""The confidence map of the warped atlas labels, from the whole registration: the network's field, once refined."""

import functools
import itertools

import numpy as np
from scipy import ndimage

from network.filters import blur, resize, resize_field, shifted
from network.fused import compiled
from network.mirror import label_confidence, mirror_error
from network.warp import warp
from styleseg.inference.tensors import Atlases, volume

import tensorflow as tf

BAND_BLUR, MISMATCH_BLUR, SHADING_BLUR = 2.0, 1.0, 10.0  # working voxels, along the finest axis
BORDER_GAIN = 1.5  # a voxel with two thirds of its neighbours in other classes is wholly at a border


def near_border(classes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How much of each voxel's neighbourhood has another class, from 0 to 1, in the shape of `classes`.

    `steps` is a voxel's size on each axis, in units of the finest. A neighbour a thick slice away counts for little.
    Nothing is blurred, since a wide band about the border would cover the whole of a thin structure.
    """
    padded = np.pad(classes, 1, mode="edge")
    unlike, total = np.zeros(classes.shape, np.float32), 0.0
    for offset in itertools.product((-1, 0, 1), repeat=3):
        weight = float(np.exp(-0.5 * np.sum(np.square(steps * offset))))
        unlike += np.float32(weight) * (shifted(padded, 1, offset) != classes)
        total += weight
    return np.minimum(1, BORDER_GAIN * unlike / total)


class Confidence:
    """For a working space of `shape`, whose voxels measure `spacing` mm."""

    def __init__(self, atlases: Atlases, shape: tuple[int, ...], spacing: np.ndarray) -> None:
        self._atlases, self._extent = atlases, np.multiply(shape, spacing / spacing.min())
        self._near_border = functools.cache(self._borders)
        self._of_fields = compiled(self._confidence)

    def _sigma(self, voxels: float, grid: tuple[int, ...]) -> np.ndarray:
        return voxels * np.divide(grid, self._extent)

    def _borders(self, atlas: int, grid: tuple[int, ...], wide: bool) -> tf.Tensor:
        classes = self._atlases.classes[atlas][0, ..., 0].numpy()
        if not wide:
            return resize(volume(near_border(classes, self._extent / classes.shape)), grid)
        borders = ndimage.maximum_filter(classes, 3) != ndimage.minimum_filter(classes, 3)
        return blur(resize(volume(borders.astype(np.float32)), grid), self._sigma(BAND_BLUR, grid))

    def _confidence(self, field: tf.Tensor, other: tf.Tensor, moving: tf.Tensor, fixed: tf.Tensor) -> tf.Tensor:
        """`moving` has the atlas's contrasts, and last its nearness to a border."""
        grid = tuple(field.shape[1:4])
        cell = np.float32(self._extent / grid)
        error = mirror_error(field * cell, other * cell)
        warped, border = tf.split(warp(moving, field), [fixed.shape[-1], 1], axis=-1)
        difference = warped - fixed
        difference -= blur(difference, self._sigma(SHADING_BLUR, grid))
        present = tf.cast(tf.reduce_max(fixed, (1, 2, 3), keepdims=True) > 0, tf.float32)
        mismatch = blur(
            tf.reduce_sum(present * tf.abs(difference), -1, keepdims=True), self._sigma(MISMATCH_BLUR, grid)
        )
        usual = tf.reduce_sum(mismatch * border) / (tf.reduce_sum(border) + 1e-6)
        return label_confidence(error, border, mismatch / (usual + 1e-6))

    def __call__(self, atlas: int, image: tf.Tensor, field: tf.Tensor, mirrored: tf.Tensor, wide: bool) -> tf.Tensor:
        """On the grid of `field`, which warps an atlas onto `image`. `mirrored` is the mirrored pair's, on any grid.

        A `wide` map has low confidence in a band around each border, and in the neighbouring slices. It marks wrong
        labels less precisely, but gives better results in training.
        """
        grid = tuple(field.shape[1:4])
        moving, fixed = (resize(tf.cast(one, tf.float32), grid) for one in (self._atlases.images[atlas], image))
        moving = tf.concat([moving, self._near_border(atlas, grid, wide)], -1)
        return self._of_fields(field, resize_field(mirrored, grid), moving, fixed)
