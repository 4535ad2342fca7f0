"""Which processor training runs on, and whether a GPU is left unused."""

import os
from pathlib import Path

from data_util.errors import warn
from network.gpu import has_gpu

import tensorflow as tf

DRIVER_SIGNS = (Path("/proc/driver/nvidia/version"), Path("/dev/nvidiactl"), Path("/usr/lib/wsl/lib/libcuda.so"))


def device_name() -> str:
    gpus = tf.config.get_visible_devices("GPU")
    return tf.config.experimental.get_device_details(gpus[0]).get("device_name", "GPU") if gpus else "CPU"


def warn_of_an_unused_gpu(preset: str) -> None:
    """We hide TensorFlow's own warnings, and with them the one that its GPU failed to load."""
    switched_off = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not (has_gpu() or switched_off) and any(path.exists() for path in DRIVER_SIGNS):
        warn(
            f"an NVIDIA driver is present, but TensorFlow has found no GPU, so the {preset} preset runs on the CPU. "
            'Install GPU support with pip install ".[gpu]", or set TF_CPP_MIN_LOG_LEVEL=0 to see why it failed.'
        )
