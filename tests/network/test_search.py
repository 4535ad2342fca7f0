import numpy as np
import pytest
from scipy import ndimage

from network.filters import resize_field
from network.search import Pass, searched, self_similarity
from styleseg.inference.tensors import volume

import tensorflow as tf

SHAPE, SPACING = (48, 40, 12), np.array([1.0, 1.0, 3.0])
PASSES = Pass(1100, 3), Pass(8000, 1)


@pytest.fixture(scope="module")
def texture():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2 / SPACING)
    return np.float32(0.5 + 0.15 * noise / noise.std())


def found(moving, fixed, start=(0, 0, 0)):
    field = tf.zeros((1, *SHAPE, 3)) + np.float32(start)
    return resize_field(searched(field, volume(moving), volume(fixed), SHAPE * SPACING, PASSES), SHAPE)[0].numpy()


@pytest.mark.parametrize("start", [(0, 0, 0), (3, 2, 0)])
def test_two_halves_that_slide_further_than_their_texture_is_wide_are_each_found(texture, start):
    fixed = np.concatenate([np.roll(texture, -8, 0)[:, :20], np.roll(texture, 4, 0)[:, 20:]], axis=1)
    field = found(texture, fixed**2, start)[12:36, :, 3:9]
    np.testing.assert_allclose(np.median(field[:, 2:10], axis=(0, 1, 2)), [8, 0, 0], atol=1)
    np.testing.assert_allclose(np.median(field[:, 30:38], axis=(0, 1, 2)), [-4, 0, 0], atol=1)


def test_a_scan_is_not_moved_onto_itself_even_where_it_is_empty(texture):
    half = np.where(np.arange(SHAPE[0])[:, None, None] < 24, texture, 0)
    for image in (half, 0 * half):
        np.testing.assert_allclose(found(image, image), 0, atol=1e-4)


def test_self_similarity_ignores_contrast(texture):
    np.testing.assert_allclose(self_similarity(3 - 2 * texture), self_similarity(texture), atol=1e-3)
