"""Choose the number format in which convolutions run. Weights, sums and FFTs stay in float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from network.gpu import has_gpu

import keras


def fastest_policy() -> str:
    if has_gpu():
        return "mixed_float16"
    info = Path("/proc/cpuinfo")
    # Emulated bfloat16 is 20 times slower than float32.
    native = info.exists() and "avx512_bf16" in info.read_text()
    return "mixed_bfloat16" if native else "float32"


@contextmanager
def precision(policy: str) -> Iterator[None]:
    """Layers built or loaded inside compute under `policy`: a Keras policy's name, or "auto"."""
    before = keras.config.dtype_policy()
    keras.config.set_dtype_policy(fastest_policy() if policy == "auto" else policy)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(before)
