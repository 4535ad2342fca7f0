import numpy as np

from network.mirror import both_fields, confidence, mirror, mirror_error, mirror_field
from network.style import IST, WIST
from network.warp import warp
from tests.support import smooth_noise

import tensorflow as tf

SHAPE = (1, 9, 12, 7, 1)
CONTENT, STYLE = (tf.constant(smooth_noise(SHAPE, seed, 0.5)) for seed in (0, 1))


def equation_5(content, style, beta):
    ours, theirs = (np.fft.fftn(np.float64(x)[0, ..., 0]) for x in (content, style))
    return np.fft.ifftn((beta * abs(theirs) + (1 - beta) * abs(ours)) * np.exp(1j * np.angle(ours))).real


def test_ist_at_beta_zero_is_the_identity():
    np.testing.assert_allclose(IST()(CONTENT, STYLE, tf.zeros(1)), CONTENT, atol=1e-5)


def test_ist_equals_the_equation_in_numpy():
    np.testing.assert_allclose(
        IST()(CONTENT, STYLE, tf.constant([0.7]))[0, ..., 0], equation_5(CONTENT, STYLE, 0.7), atol=1e-4
    )


def test_wist_adds_one_ist_a_bin_and_puts_full_confidence_in_the_last():
    rng = np.random.default_rng(0)
    confidence, draws = rng.choice(np.float32([0.1, 0.6, 0.8, 1.0]), SHAPE), rng.random((1, 4), np.float32)
    masks = {0: confidence < 0.25, 2: (confidence > 0.5) & (confidence < 0.75), 3: confidence > 0.75}
    expected = sum(equation_5(CONTENT * mask, STYLE * mask, (n + draws[0, n]) / 4) for n, mask in masks.items())
    np.testing.assert_allclose(WIST()(CONTENT, STYLE, confidence, draws)[0, ..., 0], expected, atol=1e-4)


def test_sparing_the_empty_bins_changes_nothing():
    rng = np.random.default_rng(0)
    confidence, draws = np.float32(rng.uniform(0.5, 1, SHAPE)), rng.random((1, 5), np.float32)
    spared, whole = (WIST()(CONTENT, STYLE, confidence, draws, least=least) for least in (0.5, 0.0))
    np.testing.assert_allclose(spared, whole, atol=1e-5)


def demons(moving, fixed):
    """A registrar with no preferred side: one step along the central-difference gradient."""
    return (fixed - moving) * tf.concat(np.gradient(moving.numpy(), axis=(1, 2, 3)), -1)


def test_a_mirrored_field_warps_the_mirrored_image_alike():
    field = tf.constant(smooth_noise((*SHAPE[:4], 3)))
    np.testing.assert_allclose(warp(mirror(CONTENT), mirror_field(field)), mirror(warp(CONTENT, field)), atol=1e-5)


def test_a_symmetric_registrar_has_no_mirror_error_and_full_confidence():
    field, other = both_fields(demons, CONTENT, STYLE)
    error = mirror_error(field, other)
    assert np.abs(field).max() > 1 and not np.any(error)
    np.testing.assert_array_equal(confidence(error), 1)


def test_a_planted_error_is_found_where_it_was_planted():
    planted = np.zeros((2, *SHAPE[1:4], 3), np.float32)
    planted[0, 1, 8, 2] = [3, 0, 4]
    error = mirror_error(*both_fields(lambda *pair: demons(*pair) + planted, CONTENT, STYLE))
    np.testing.assert_allclose(error[..., 0], np.linalg.norm(planted[:1], axis=-1), atol=1e-5)


def test_confidence_is_equation_4():
    error = np.abs(smooth_noise(SHAPE))
    np.testing.assert_allclose(confidence(tf.constant(error)), np.exp(-(error**2) / (2 * error.var())), atol=1e-5)
