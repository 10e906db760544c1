"""Give freed memory back to the system. glibc keeps it, where the next step may not reach it."""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import numpy as np

_PIECE_BYTES = 120_000  # any larger might get a mapping of its own, outside the heap
_MOST_KEPT_BYTES = 64 * 2**20  # glibc's highest trim threshold


def release_freed() -> None:
    """All but the free space at the top of other threads' heaps."""
    if trim := _malloc_trim():
        trim(0)


def release_after_threads(count: int) -> None:
    """Also that, in the heaps which `count` finished threads have left.

    Such a top shrinks only when it outgrows a threshold of twice the largest block so far. New
    threads inherit the heaps, so each pushes one past that, with memory that it never touches.
    """
    if not _malloc_trim():
        return
    together = threading.Barrier(count)

    def stretch(_: int) -> None:
        together.wait(timeout=1)  # so that no two inherit the same heap
        pieces = [np.empty(_PIECE_BYTES, np.uint8) for _ in range(_MOST_KEPT_BYTES // _PIECE_BYTES)]
        pieces.clear()

    # Where threads or address space are short, the memory merely stays.
    with suppress(MemoryError, RuntimeError), ThreadPoolExecutor(count) as pool:
        list(pool.map(stretch, range(count)))
    release_freed()


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if os.name == "posix" else None
