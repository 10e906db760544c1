"""Give freed memory back to the system. glibc keeps it, where the next step may not reach it."""

import ctypes
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

_PIECE_BYTES = 120_000  # any larger might get a mapping of its own, outside the heap
_HEAP_BYTES = 64 * 2**20
_EXIT_SECONDS = 0.003  # a thread gives up its heap just after it has been joined


def release_freed() -> None:
    """All but the free space at the top of other threads' heaps."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


def release_after_threads(count: int, size: int) -> None:
    """Also that, in the heaps of `count` finished threads, which used up to `size` bytes.

    New threads inherit those heaps. Each puts a block above the free space, which is then a hole
    like any other, and can be released.
    """
    if not (glibc := _glibc()):
        return
    together, alone = threading.Barrier(count), threading.Lock()

    def release(_: int) -> None:
        together.wait(timeout=1)  # so that no two inherit the same heap
        with alone:
            n_pieces = 1 + min(size, _HEAP_BYTES) // _PIECE_BYTES
            *below, top = (glibc.malloc(_PIECE_BYTES) for _ in range(n_pieces))
            for piece in below:
                glibc.free(piece)
            glibc.malloc_trim(0)
            glibc.free(top)

    time.sleep(_EXIT_SECONDS)
    # Where threads cannot be had, the memory merely stays.
    with suppress(RuntimeError), ThreadPoolExecutor(count) as pool:
        list(pool.map(release, range(count)))


@cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None) if os.name == "posix" else None
    if library is None or not hasattr(library, "malloc_trim"):
        return None
    library.malloc.restype, library.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
    library.free.restype, library.free.argtypes = None, [ctypes.c_void_p]
    return library
