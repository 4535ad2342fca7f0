"""Import TensorFlow with fast convolutions and without its start-up noise."""

import gc
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

SILENT = "3"  # TensorFlow's log level
OWN_PROCESS = "STYLESEG_OWN_PROCESS"  # A command puts its process id here, as no other program shares its Keras.
# Keras imports these if it can, for features that we do not use.
UNUSED = ("matplotlib", "pandas", "scipy.signal", "sklearn")
# How TensorFlow's native code, and the libraries that it brings, start their lines.
_NATIVE = re.compile(
    r"[IWEF]\d{4} |\d{4}-\d\d-\d\d [\d:.]+: [IWEF] |WARNING: All log messages before absl|To enable the following"
)


def _pass_on(caught: bytes) -> None:
    """The descriptor belongs to the whole process, so other threads' warnings were caught too."""
    wanted = os.environ["TF_CPP_MIN_LOG_LEVEL"] != SILENT
    for line in caught.splitlines(keepends=True):
        if wanted or not _NATIVE.match(line.decode(errors="replace")):
            os.write(2, line)


@contextmanager
def _lean_import() -> Iterator[None]:
    """Saves a third of the import's time. Its objects all stay, so looking for garbage among them is wasted."""
    hidden = [name for name in UNUSED if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None makes an import fail.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]


def _import_quietly() -> None:
    """Native code writes to the descriptor before it reads the log level."""
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as noise:
        os.dup2(noise.fileno(), 2)
        try:
            import tensorflow as tf

            tf.config.list_physical_devices()
        finally:
            sys.stderr.flush()
            os.dup2(original, 2)
            os.close(original)
            noise.seek(0)
            _pass_on(noise.read())
    tf.get_logger().setLevel("ERROR")


def import_tensorflow() -> None:
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", SILENT)
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if platform.machine().lower() in ("x86_64", "amd64"):
        # TensorFlow leaves oneDNN off on many AVX2 CPUs, which makes 3D convolutions 6 times slower.
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
    if "tensorflow" not in sys.modules:
        with _lean_import() if os.environ.get(OWN_PROCESS) == str(os.getpid()) else nullcontext():
            _import_quietly()
            import keras  # noqa: F401
    import tensorflow as tf

    # Recent GPUs multiply float32 matrices with 10 bits. Local NCC takes differences of such sums, and would be ruined.
    tf.config.experimental.enable_tensor_float_32_execution(False)
