import numpy as np
import pytest

from network.blocks import Residual, Unit, instance_norm
from network.conv import Conv, convolve, convolve_by_slices
from network.pcnet import Encoder, FeatureFusion, FieldIntegration, PCNet
from network.precision import precision
from network.saved import load
from network.style import IST, WIST
from network.unet import UNet
from network.voxelmorph_net import VoxelMorphNet
from network.warp import Warp
from styleseg.methods.lesions.joint import JointNet
from tests.support import smooth_noise

import keras
import tensorflow as tf

IMAGE, OTHER = (tf.constant(0.5 + 0.2 * smooth_noise((1, 8, 16, 12, 1), seed)) for seed in (0, 1))
PRIOR = tf.nn.softmax(smooth_noise((1, 4, 8, 6, 3)))
TINY = {"outputs": 3, "widths": [4, 6], "depths": [1, 2], "block": 2, "norm": False}
MODELS = {
    "pcnet": (lambda: PCNet(4, 2), [IMAGE, OTHER]),
    "voxelmorph": (lambda: VoxelMorphNet(4, 2), [IMAGE, OTHER]),
    "unet": (lambda: UNet(3, (4, 6, 8), (2, 1, 1), dropout=0.1), [IMAGE]),
    "published pcnet": (lambda: PCNet(4, 2, published=True), [IMAGE, OTHER]),
    "published unet": (lambda: UNet(3, (4, 6), (2, 1), published=True), [IMAGE]),
    "joint": (lambda: JointNet(TINY | {"prior": True}, TINY | {"outputs": 2}), [tf.concat([IMAGE, OTHER], -1), PRIOR]),
}


def test_every_form_of_convolution_equals_tensorflows():
    x, kernel = tf.constant(smooth_noise((2, 6, 8, 4, 3))), tf.constant(smooth_noise((3, 3, 3, 3, 5), sigma=0.1))
    expected = tf.nn.conv3d(x, kernel, [1] * 5, "SAME")
    np.testing.assert_allclose(convolve(x, kernel), expected, atol=1e-4)
    np.testing.assert_allclose(
        convolve_by_slices(tf.pad(x, [[0, 0], *[[1, 1]] * 3, [0, 0]]), kernel), expected, atol=1e-4
    )
    down, up = Conv(3, 5, "down"), Conv(3, 5, "up")
    np.testing.assert_allclose(
        down(x), tf.nn.conv3d(x, tf.reshape(down.kernel, (2, 2, 2, 3, 5)), [1, 2, 2, 2, 1], "VALID"), atol=1e-4
    )
    kernel = tf.reshape(tf.transpose(up.kernel), (2, 2, 2, 5, 3))
    np.testing.assert_allclose(up(x), tf.nn.conv3d_transpose(x, kernel, (2, 12, 16, 8, 5), 2, "VALID"), atol=1e-4)


@pytest.mark.parametrize("window", [(3, 3, 3), (1, 3, 3), (3, 1, 3)])
def test_a_convolutions_first_and_second_gradients_equal_tensorflows(window):
    x, kernel = tf.random.normal((1, 4, 5, 6, 3), seed=0), tf.random.normal((*window, 3, 2), seed=1)

    def gradients(convolution):
        with tf.GradientTape() as outer:
            outer.watch([x, kernel])
            with tf.GradientTape() as inner:
                inner.watch([x, kernel])
                loss = tf.reduce_mean(convolution(x, kernel) ** 2)
            first = inner.gradient(loss, [x, kernel])
            size = sum(tf.reduce_sum(one**2) for one in first)
        return first + outer.gradient(size, [x, kernel])

    expected = gradients(lambda x, kernel: tf.nn.conv3d(x, kernel, [1] * 5, "SAME"))
    for found in (gradients(convolve), tf.function(gradients, autograph=False)(convolve)):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


def test_the_published_strided_convolutions_equal_tensorflows():
    x = tf.constant(smooth_noise((2, 6, 8, 4, 3)))
    down, up = Conv(3, 5, "down", wide=True), Conv(3, 5, "up", wide=True)
    expected = tf.nn.conv3d(x, tf.reshape(down.kernel, (3, 3, 3, 3, 5)), [1, 2, 2, 2, 1], "SAME")
    np.testing.assert_allclose(down(x), expected, atol=1e-4)
    kernel = tf.reshape(tf.transpose(up.kernel), (3, 3, 3, 5, 3))
    np.testing.assert_allclose(up(x), tf.nn.conv3d_transpose(x, kernel, (2, 12, 16, 8, 5), 2, "SAME"), atol=1e-4)


def test_instance_norm_equals_keras():
    x = tf.constant(3 + smooth_noise((2, 6, 8, 4, 3)))
    expected = keras.layers.GroupNormalization(-1, epsilon=1e-4)(x)
    np.testing.assert_allclose(instance_norm(x, tf.ones(3), tf.zeros(3)), expected, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_an_optimised_graph_computes_what_the_model_does(name):
    make, inputs = MODELS[name]
    model = make()
    expected = model(inputs)
    np.testing.assert_allclose(
        tf.function(model, autograph=False)(inputs), expected, atol=1e-4 * np.abs(expected).max()
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_model_trained_in_bfloat16_loads_in_float32(name, tmp_path):
    make, inputs = MODELS[name]
    keras.utils.set_random_seed(0)
    with precision("mixed_bfloat16"):
        model = make()
    with tf.GradientTape() as tape:
        expected = model(inputs)
    assert all(np.isfinite(g).all() for g in tape.gradient(expected, model.trainable_variables))
    model.save(tmp_path / "model.keras")
    loaded = load(tmp_path / "model.keras", "float32")
    assert loaded.compute_dtype == "float32" and expected.dtype == tf.float32
    np.testing.assert_allclose(loaded(inputs), expected, atol=0.1 * np.abs(expected).max())


@pytest.mark.parametrize(
    "layer",
    [
        Conv(2, 3, "up"),
        Unit(2, 3, norm=True),
        Residual(4, 2),
        Encoder([4, 8], True),
        FieldIntegration(2, 4),
        FeatureFusion(9),
        Warp(True),
        IST(),
        WIST(),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_layers_are_serialisable(layer):
    twin = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(layer))
    assert type(twin) is type(layer) and twin.get_config() == layer.get_config()
    assert [w.shape for w in twin.weights] == [w.shape for w in layer.weights]


def test_a_planar_network_sees_one_slice_at_a_time():
    model = UNet(2, (4, 6), (1, 1), norm=False, planar=True)
    changed = np.abs(model([IMAGE]) - model([tf.where(tf.range(16)[:, None, None] == 5, OTHER, IMAGE)])).max(
        axis=(0, 1, 3, 4)
    )
    assert np.flatnonzero(changed > 1e-6).tolist() == [5]
