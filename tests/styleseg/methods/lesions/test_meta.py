import numpy as np

from network.unet import UNet
from styleseg.methods.lesions import meta
from styleseg.methods.parts.segmenter import PatchLoss
from styleseg.run.settings import SegmentationLoss
from tests.support import smooth_noise

import keras
import tensorflow as tf

IMAGE, OTHER = (tf.constant(0.5 + 0.2 * smooth_noise((1, 8, 16, 12, 1), seed)) for seed in (0, 1))
TINY = {"outputs": 3, "widths": [4, 6], "depths": [1, 2], "block": 2, "norm": False}


def test_the_meta_gradient_matches_finite_differences_and_is_second_order():
    keras.utils.set_random_seed(1)
    model = UNet(**TINY)
    model.head.kernel.assign(10 * model.head.kernel)
    lesion, classes = tf.cast(OTHER > 0.7, tf.float32), tf.cast(IMAGE > 0.5, tf.int32)
    healthy = {"image": IMAGE, "classes": classes}
    batch = {"healthy": healthy, "image": IMAGE + lesion / 4, "filled": IMAGE - lesion / 2, "lesion": lesion}
    outer_loss = PatchLoss(model, SegmentationLoss())
    variables = model.trainable_variables

    def outer():
        return outer_loss(batch | {"classes": classes})

    def loss():
        return meta.after_one_step(variables, lambda: meta.inner_loss(model, batch), outer, rate=0.3)

    @tf.function(autograph=False)
    def value_and_gradient():
        with tf.GradientTape() as tape:
            value = loss()
        return value, tape.gradient(value, variables)

    # The head's weights come after every LeakyReLU, whose kinks would spoil finite differences.
    kernel, start = model.head.kernel, model.head.kernel.numpy()
    gradient = value_and_gradient()[1][[v is kernel for v in variables].index(True)].numpy()
    np.testing.assert_array_equal(kernel, start)
    with tf.GradientTape() as tape:
        inner = meta.inner_loss(model, batch)
    saved = model.get_weights()
    for variable, step in zip(variables, tape.gradient(inner, variables), strict=True):
        variable.assign_sub(0.3 * step)
    with tf.GradientTape() as tape:
        stepped = outer()
    first_order = tape.gradient(stepped, kernel).numpy()
    model.set_weights(saved)
    direction = (gradient - first_order) / np.linalg.norm(gradient - first_order)
    ends = []
    for sign in (1, -1):
        kernel.assign(start + sign * 0.02 * direction)
        ends.append(float(value_and_gradient()[0]))
    slope = (ends[0] - ends[1]) / 0.04
    assert abs(slope - np.sum(gradient * direction)) < 0.1 * abs(slope - np.sum(first_order * direction))
