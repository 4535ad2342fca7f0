import ast
import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from data_util.files.arrays import read_array, write_array


def test_threads_can_read_arrays_while_garbage_collection_switches_between_them(tmp_path):
    """With plain np.load, this raises SystemError on Python 3.11.5 to 3.11.7."""
    write_array(path := tmp_path / "a.npy", np.arange(6).reshape(2, 3))

    def total(depth):
        return total(depth - 1) if depth else int(read_array(path).sum())

    def switch(phase, info):
        if sys._getframe(1).f_code is ast.parse.__code__:
            time.sleep(1e-3)

    before = gc.get_threshold()
    gc.callbacks.append(switch)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            totals = list(pool.map(total, range(60)))
    finally:
        gc.set_threshold(*before)
        gc.callbacks.remove(switch)
    assert totals == [15] * 60
