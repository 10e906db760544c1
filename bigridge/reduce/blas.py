"""In-place symmetric products, and control of BLAS's threads."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

import numpy as np
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from bigridge.arrays import Floats, spans

MAX_ORDER = 46_340
"""The largest square matrix whose elements a 32-bit BLAS or LAPACK can count."""


def add_gram(total: Floats, block: Floats) -> None:
    """Add `block.T @ block` to the lower triangle of `total`, in place and without the GIL.

    NumPy's product would allocate and mirror a second (k, k) matrix for each block, and
    `scipy.linalg.blas.dsyrk` holds the GIL.

    Args:
        total: (k, k), C-contiguous.
        block: (b, k), contiguous along either axis.
    """
    depth, order = block.shape
    if total.shape != (order, order) or not total.flags.c_contiguous:
        raise ValueError("the total must be C-contiguous and as wide as the block")
    if not total.dtype == block.dtype == np.float64:
        raise ValueError("the total and the block must be float64")
    if block.size == 0:
        return
    row_step, column_step = (stride // block.itemsize for stride in block.strides)
    if row_step == 1 and column_step >= depth:
        transpose, leading = b"T", column_step
    elif column_step == 1 and row_step >= order:
        transpose, leading = b"N", row_step
    else:
        block, transpose, leading = np.ascontiguousarray(block), b"N", order
    one = ctypes.byref(ctypes.c_double(1))
    n, k, lda = (ctypes.byref(ctypes.c_int(size)) for size in (order, depth, leading))
    # Fortran's upper triangle is C's lower one.
    _routine("dsyrk")(b"U", transpose, n, k, one, block.ctypes.data, lda, one, total.ctypes.data, n)


def mirror(matrix: Floats) -> Floats:
    """Copy the lower triangle over the upper one, in place."""
    for band in spans(len(matrix), 256):
        corner = matrix[band, band]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        matrix[: band.start, band] = matrix[band, : band.start].T
    return matrix


@cache
def _routine(name: str) -> Callable[..., None]:
    """A ten-argument routine of SciPy's public Cython BLAS, which ctypes calls without the GIL."""
    capsule = cython_blas.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not signature.startswith(b"void (char *, char *, int *, int *,"):
        raise ImportError(f"this SciPy's {name} has an unexpected signature: {signature!r}")
    pointer = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(pointer)


class _SharedLimit:
    """BLAS's thread count is global, so the first task in sets it and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = ExitStack()
        self._controller = ThreadpoolController()

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._restore.enter_context(self._controller.limit(limits=threads, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._restore.close()


_limit = _SharedLimit()


def blas_threads(threads: int) -> AbstractContextManager[None]:
    """Run a block with this many BLAS threads."""
    return _limit(threads)
