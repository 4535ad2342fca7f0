"""Import VoxelMorph 0.2, the last release for TensorFlow, under today's Python and Keras."""

import functools
import inspect
import warnings
from contextlib import ExitStack
from types import ModuleType
from unittest import mock

import tensorflow as tf


@functools.cache
def voxelmorph() -> ModuleType:
    removed = [
        (inspect, "getargspec", inspect.getfullargspec),
        (tf.keras.losses, "mean_absolute_error", tf.keras.losses.MAE),
        (tf.keras.losses, "mean_squared_error", tf.keras.losses.MSE),
    ]
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for owner, name, value in removed:
            stack.enter_context(mock.patch.object(owner, name, value, create=True))
        import voxelmorph as module
    return module
