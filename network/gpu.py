"""Whether TensorFlow has found a GPU, which decides the form of convolutions, numbers and compiled steps."""

import tensorflow as tf


def has_gpu() -> bool:
    return bool(tf.config.list_physical_devices("GPU"))
