"""Keep NumPy's matrix products on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small. On a busy machine, BLAS's threads wait on each other and alignment crawls."""
    with threadpool_limits(1, "blas"):
        yield
