"""The threads that linear algebra runs on: BLAS's own, and as many for our kernels."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before it can be found
from threadpoolctl import ThreadpoolController

_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"


class _SharedLimit:
    """BLAS's thread count is global, so the first task in sets it and the last out restores it.

    Attributes:
        count: The threads that each running task has; 1 while there is none.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = ExitStack()
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._allowed = self.count = 1

    def allowed(self) -> int:
        """The most threads that the user's variables, such as OMP_NUM_THREADS, allow.

        BLAS is asked what it made of them, since a Dask cluster leaves its workers' values behind
        in the process that started it.
        """
        with self._lock:
            return self._allowed if self._holders else self._most_threads()

    @contextmanager
    def __call__(self, threads: int, on_worker: bool = False) -> Iterator[None]:
        """A worker has all the threads that it was given, though Dask sets its variables to 1."""
        with self._lock:
            if self._holders == 0:
                self._allowed, self.count = self._most_threads(), threads
                limit = threads if on_worker else min(threads, self._allowed)
                self._restore.enter_context(self._libraries.limit(limits=limit))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._restore.close()
                    self.count = 1

    def _most_threads(self) -> int:
        if not any(map(os.environ.get, _VARIABLES)):
            return sys.maxsize
        counts = (library.num_threads for library in self._libraries.lib_controllers)
        return max(filter(None, counts), default=sys.maxsize)


blas_threads = _SharedLimit()
"""Runs a `with` block on this many BLAS threads, or on as many as are allowed."""


def share_out(work: Callable[[int, int], object]) -> None:
    """Call `work(share, of)`, which releases the GIL, on each of the threads that this task has."""
    if (count := blas_threads.count) == 1:
        work(0, 1)
        return
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(work, range(count), [count] * count))
