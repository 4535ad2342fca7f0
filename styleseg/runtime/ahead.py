"""Work ahead in threads, by a bounded amount and in order."""

import contextvars
import itertools
import math
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from data_util.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


def ahead(
    work: Callable[[T], R], items: Iterable[T], threads: int = 1, depth: Callable[[], int] = lambda: 0
) -> Generator[Future[R], None, None]:
    """A future for each item, with the next `threads` items already under way, or `depth` if that is more.

    The `depth` may fall, as the work shows how large the items are.
    """
    waiting, pool = enumerate(items), ThreadPoolExecutor(threads)
    turn, given = threading.Condition(), 0.0

    def attempt(number: int, item: T) -> R:
        with turn:
            turn.wait_for(lambda: number < given + max(threads, depth()))
        try:
            return work(item)
        except InputError as error:
            traceback.clear_frames(error.__traceback__)  # A scan that is refused as too large must not wait in them.
            raise

    def start(count: int) -> list[Future[R]]:
        context = contextvars.copy_context  # The caller may be noting warnings.
        return [pool.submit(context().run, attempt, at, item) for at, item in itertools.islice(waiting, count)]

    def give(count: float) -> None:
        nonlocal given
        with turn:
            given += count
            turn.notify_all()

    try:
        started = deque(start(max(threads, depth())))
        while started:
            started.extend(start(1))
            give(1)
            yield started.popleft()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        give(math.inf)
        pool.shutdown()


def gather(work: Callable[[T], R], items: Sequence[T], problems: list[str]) -> dict[T, R]:
    """The results of the items that have no problem. The others' go into `problems`."""
    results = {}
    for item, future in zip(items, ahead(work, items, 2), strict=True):
        try:
            results[item] = future.result()
        except InputError as error:
            problems.extend(error.problems)
    return results
