"""Read and write NumPy's own files, from any thread."""

import gzip
import threading
from pathlib import Path

import numpy as np

from data_util.files.atomic import replacing

# NumPy parses each header with `ast`. Before Python 3.11.8, that can raise SystemError if two threads do it at once.
_parsing = threading.Lock()


def write_array(path: Path, array: np.ndarray) -> None:
    with replacing(path) as temporary:
        np.save(temporary, array, allow_pickle=False)


def read_array(source: Path | gzip.GzipFile) -> np.ndarray:
    """An open file is read whole. A path is mapped read-only, which takes no memory."""
    with _parsing:
        return np.load(source, mmap_mode="r" if isinstance(source, Path) else None)
