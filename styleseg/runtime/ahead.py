"""Work ahead in threads, by a bounded amount and in order."""

import contextvars
import itertools
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from data_util.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


def ahead(
    work: Callable[[T], R], items: Iterable[T], threads: int = 1, depth: int = 0
) -> Generator[Future[R], None, None]:
    """A future for each item, with the next `threads` items already under way, or `depth` if that is more."""
    waiting = iter(items)
    pool = ThreadPoolExecutor(threads)

    def attempt(item: T) -> R:
        try:
            return work(item)
        except InputError as error:
            traceback.clear_frames(error.__traceback__)  # A scan that is refused as too large must not wait in them.
            raise

    def start(item: T) -> Future[R]:
        return pool.submit(contextvars.copy_context().run, attempt, item)  # The caller may be noting warnings.

    try:
        started = deque(start(item) for item in itertools.islice(waiting, max(threads, depth)))
        while started:
            started.extend(start(item) for item in itertools.islice(waiting, 1))
            yield started.popleft()
    finally:
        pool.shutdown(cancel_futures=True)


def gather(work: Callable[[T], R], items: Sequence[T], problems: list[str]) -> dict[T, R]:
    """The results of the items that have no problem. The others' go into `problems`."""
    results = {}
    for item, future in zip(items, ahead(work, items, 2), strict=True):
        try:
            results[item] = future.result()
        except InputError as error:
            problems.extend(error.problems)
    return results
