"""Take work of many small NumPy calls out of a command's process, where it would queue for the interpreter's lock."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, TypeVar

from styleseg.runtime.threads import usable_cores

T = TypeVar("T")
R = TypeVar("R")

OWN_PROCESS = "STYLESEG_OWN_PROCESS"  # A command puts its process id here. network/startup.py reads it too.
_work: Callable[[Any], Any]  # in the second process


def _may_fork() -> bool:
    """A copy has none of its parent's threads, and a program that merely imports us expects no copy."""
    is_alone = threading.active_count() == 1 and "tensorflow" not in sys.modules
    return sys.platform == "linux" and is_alone and os.environ.get(OWN_PROCESS) == str(os.getpid())


def _end_with_the_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    for stop in (signal.SIGINT, signal.SIGTERM):  # The parent answers them.
        signal.signal(stop, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()


def _call(item: Any) -> Any:
    return _work(item)


def in_a_second_process(work: Callable[[T], R]) -> Callable[[T], R]:
    """`work`, done by a copy of this process that lasts as long as it does. Where none can be had, `work` itself."""
    if usable_cores() == 1 or not _may_fork():
        return work
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _start, (work,))
    pool.submit(int)  # It forks at its first task, and by the first real one there are threads.

    def call(item: T) -> R:
        try:
            return pool.submit(_call, item).result()
        except BrokenExecutor:  # It has been killed.
            return work(item)

    return call
