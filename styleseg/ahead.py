"""Work ahead in threads, by a bounded amount and in order."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ahead(work: Callable[[T], R], items: Iterable[T], threads: int = 1) -> Generator[Future[R], None, None]:
    """A future for each item, with the next `threads` items already under way."""
    waiting = iter(items)
    pool = ThreadPoolExecutor(threads)
    try:
        started = deque(pool.submit(work, item) for item in itertools.islice(waiting, threads))
        while started:
            started.extend(pool.submit(work, item) for item in itertools.islice(waiting, 1))
            yield started.popleft()
    finally:
        pool.shutdown(cancel_futures=True)
