"""Keep a command's peak memory near what it really holds."""

import ctypes
import platform

from styleseg.runtime.threads import usable_cores

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # glibc's names
LARGE_ARRAY, SPARE = 4 << 20, 8 << 20  # bytes


def give_back_large_arrays() -> None:
    """Left to itself, glibc keeps freed arrays of up to 32 MiB for each thread, and a scan is about that size.

    It holds for the whole process, so only a command calls it.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, LARGE_ARRAY)
        libc.mallopt(M_TRIM_THRESHOLD, SPARE)
        libc.mallopt(M_ARENA_MAX, usable_cores())  # Each heap keeps its own spare memory.


def give_back_gaps() -> None:
    """Return the free pages between small objects, such as tracing leaves."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
