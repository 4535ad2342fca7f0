"""Import VoxelMorph 0.2, the last release for TensorFlow, under today's Python and Keras."""

import functools
import importlib
import inspect
import warnings
from contextlib import ExitStack
from types import ModuleType
from unittest import mock


@functools.cache
def voxelmorph() -> ModuleType:
    losses = importlib.import_module("tensorflow.keras.losses")
    removed = [
        (inspect, "getargspec", lambda function: inspect.getfullargspec(function)[:4]),
        (losses, "mean_absolute_error", losses.MAE),
        (losses, "mean_squared_error", losses.MSE),
    ]
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for owner, name, value in removed:
            stack.enter_context(mock.patch.object(owner, name, value, create=True))
        import voxelmorph as module
    return module
