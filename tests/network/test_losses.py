import numpy as np
import pytest

from network import losses
from network.filters import resize_field
from network.fused import fused_loss
from network.pcnet import Encoder
from network.refine import Refiner, RegistrationLoss
from network.voxelmorph_import import voxelmorph
from network.warp import grid, sample, warp
from tests.support import smooth_noise

import tensorflow as tf

SHAPE = (2, 9, 12, 7)


def value_and_gradient(function, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = tf.reduce_mean(function(x))
    return value, tape.gradient(value, x)


@pytest.mark.parametrize("window", [5, 8])
def test_local_ncc_equals_voxelmorph_in_value_and_gradient(window):
    a, b = (tf.constant(smooth_noise((*SHAPE, 1), seed)) for seed in (0, 1))
    ours = value_and_gradient(lambda x: losses.local_ncc(x, b, window), a)
    theirs = value_and_gradient(lambda x: -voxelmorph().losses.NCC([window] * 3).loss(x, b), a)
    for mine, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, other, rtol=1e-2, atol=1e-6)


def test_local_ncc_of_features_is_the_same_in_a_graph_as_step_by_step():
    """TensorFlow's graph optimiser has mistaken slices of a padded tensor, and `--method styleseg` runs outside XLA."""
    a, b = (tf.constant(smooth_noise((1, 16, 24, 16, 1), seed)) for seed in (0, 1))
    encoder = Encoder([4, 4], norm=True)

    def compare(a, b):
        return value_and_gradient(lambda x: losses.local_ncc(encoder(x)[1], encoder(b)[1], 3), a)

    for eager, graph in zip(compare(a, b), tf.function(compare, autograph=False)(a, b), strict=True):
        assert np.any(eager)
        np.testing.assert_allclose(graph, eager, atol=1e-3 * np.abs(eager).max())


def test_local_ncc_is_zero_on_flat_background():
    value, gradient = value_and_gradient(lambda x: losses.local_ncc(x, x, 3), tf.zeros((*SHAPE, 1)))
    assert value == 0 and not np.any(gradient)


def test_dice_passes_over_absent_classes():
    true, predicted = (tf.one_hot(np.reshape(x, (1, 4, 1, 1)), 5) for x in ([0, 0, 1, 1], [0, 1, 1, 1]))
    assert float(losses.dice(predicted, true)) == pytest.approx((2 / 3 + 4 / 5) / 2, abs=1e-4)


def test_confidence_guided_dice_ignores_errors_where_there_is_no_confidence():
    true, confidence = (tf.reshape(x, (1, 4, 1, 1, 1)) for x in ([0, 0, 1, 1], [1.0, 0, 1, 1]))
    logits = 200 * tf.one_hot(np.reshape([0, 1, 1, 1], (1, 4, 1, 1)), 2)
    assert float(losses.segmentation_loss(logits, true, confidence, 1.0)) == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("weight", [0.0, 0.7])
def test_the_segmentation_loss_equals_the_papers_on_one_hot_labels_in_value_and_gradient(weight):
    rng = np.random.default_rng(0)
    classes, confidence = tf.constant(rng.integers(0, 4, (*SHAPE, 1), np.int32)), np.float32(rng.random((*SHAPE, 1)))
    logits, true = tf.constant(3 * smooth_noise((*SHAPE, 5))), tf.one_hot(classes[..., 0], 5)

    def plain(x):
        entropy = tf.reduce_mean(confidence[..., 0] * tf.nn.softmax_cross_entropy_with_logits(true, x))
        return weight * entropy - losses.dice(confidence * tf.nn.softmax(x), confidence * true)

    ours = fused_loss(lambda x: losses.segmentation_loss(x, classes, confidence, weight))
    for mine, other in zip(value_and_gradient(ours, logits), value_and_gradient(plain, logits), strict=True):
        np.testing.assert_allclose(mine, other, atol=1e-4 * np.abs(other).max())


def test_weak_dice_equals_warping_one_hot_labels():
    labels, pseudo_labels = (tf.constant(np.random.default_rng(seed).integers(0, 4, (*SHAPE, 1))) for seed in (0, 1))
    points = grid(SHAPE[1:]) + smooth_noise((*SHAPE, 3))
    hot = [tf.one_hot(x[..., 0], 5) for x in (labels, pseudo_labels)]
    ours = value_and_gradient(lambda p: losses.weak_dice(labels, p, pseudo_labels, 5), points)
    plain = value_and_gradient(lambda p: losses.dice(sample(hot[0], p), hot[1]), points)
    for mine, other in zip(ours, plain, strict=True):
        np.testing.assert_allclose(mine, other, atol=1e-6)


def test_appearance_change_is_free_at_boundaries_and_penalised_elsewhere():
    step = tf.cast(grid((8, 5, 6))[..., :1] >= 4, tf.float32)
    assert losses.boundary_aware_smoothness(step, step) == 0
    assert float(losses.boundary_aware_smoothness(step, 0 * step)) == pytest.approx(1 / 7 / 3)


def test_refinement_recovers_a_known_warp():
    image = tf.constant(0.5 + 0.2 * smooth_noise((1, 24, 28, 20, 1)))
    true = resize_field(tf.constant(0.15 * smooth_noise((1, 3, 4, 3, 3), 1, 0.3)), (24, 28, 20))
    refiner = Refiner(RegistrationLoss(window=5, smooth=0.1, weak=0, fold=10, classes=1), sigma=1.3, rate=0.3)
    found = refiner(0 * true, image, warp(image, true), [((24, 28, 20), 60)])
    inner = np.s_[:, 3:-3, 3:-3, 3:-3]
    assert np.abs(found - true)[inner].mean() < 0.25 * np.abs(true)[inner].mean()
