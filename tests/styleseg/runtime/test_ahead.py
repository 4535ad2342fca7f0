import threading
import weakref

import numpy as np

from data_util.errors import InputError
from styleseg.runtime.ahead import ahead


def test_a_refused_scan_is_freed_while_its_error_waits():
    scans = []

    def refuse(name):
        scans.append(weakref.ref(scan := np.zeros(3)))
        raise InputError(f"{name} has {scan.size} voxels.")

    errors = [one.exception() for one in ahead(refuse, "ab", depth=lambda: 2)]
    assert [str(error) for error in errors] == ["a has 3 voxels.", "b has 3 voxels."]
    assert [scan() for scan in scans] == [None, None]


def test_work_stops_running_ahead_once_an_item_turns_out_to_be_large():
    sizes, done, reached = [1, 1, 1, 100, 100, 100, 100, 100], [], threading.Event()

    def work(index):
        done.append(index)
        if index == 3:
            reached.set()
        return index

    futures = ahead(work, range(len(sizes)), depth=lambda: 100 // max([1, *(sizes[index] for index in done)]))
    assert next(futures).result() == 0
    assert reached.wait(10)
    for index, future in enumerate(futures, start=1):
        assert future.result() == index
        assert max(done) <= max(index + 1, 3)


def test_work_that_waits_for_its_turn_does_not_hold_up_the_end():
    done = []
    futures = ahead(done.append, range(50), depth=lambda: 1 if done else 50)
    next(futures).result()
    futures.close()
    assert len(done) <= 3
