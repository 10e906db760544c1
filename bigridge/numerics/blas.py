"""In-place BLAS that releases the GIL, and control of BLAS's threads."""

import ctypes
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

from bigridge.arrays import Block, Floats, spans

_QR_PANEL = 32
_MOST_VECTORS = 3  # for so few, packing the matrix costs more than sweeping it for each

MAX_ORDER = 46_340
"""The largest square matrix whose elements a 32-bit BLAS or LAPACK can count."""


def add_gram(total: Floats, block: Floats, factor: float = 1.0) -> None:
    """Add `factor * block.T @ block` to the lower triangle of `total`, without the GIL.

    NumPy's product would allocate and mirror a second (k, k) matrix for each block, and
    `scipy.linalg.blas.dsyrk` holds the GIL.

    Args:
        total: (k, k), with contiguous rows.
        block: (b, k), contiguous along either axis.
    """
    order = block.shape[1]
    if total.shape != (order, order) or (order > 1 and total.strides[1] != total.itemsize):
        raise ValueError("the total must have contiguous rows, and be as wide as the block")
    if total.dtype != np.float64 or block.dtype != np.float64:
        raise ValueError("the total and the block must be float64")
    if block.size:
        _syrk("dsyrk", block, float(factor), 1.0, total)


def single_gram(total: Floats, block: Block, product: Block | None = None) -> None:
    """`add_gram` for a float32 block: the product is float32, and the sum float64.

    A float32 `product` to work in, of the total's shape, spares the page faults of a new one.
    """
    order = block.shape[1]
    if block.dtype != np.float32 or total.shape != (order, order):
        raise ValueError("the block must be float32, and as wide as the total")
    if block.size == 0:
        return
    if product is None:
        product = np.empty((order, order), np.float32)
    elif product.dtype != np.float32 or product.shape != total.shape:
        raise ValueError("the product must be float32, and of the total's shape")
    bands = spans(order, 128)
    for band in bands:
        product[band, band] = 0  # BLAS leaves the upper triangle as it finds it
    _syrk("ssyrk", block, 1.0, 0.0, product)
    for band in bands:
        total[band, : band.stop] += product[band, : band.stop]


def add_product(total: Floats, left: Floats, right: Floats) -> None:
    """`total += left @ right` in SciPy's BLAS, whose threads would fight NumPy's.

    Args:
        total: (k, b), with contiguous rows.
        left: (k, n), with contiguous rows.
        right: (n, b), contiguous along either axis.
    """
    (k, n), b = left.shape, right.shape[1]
    if total.shape != (k, b) or len(right) != n:
        raise ValueError("the shapes do not make a product")
    if any(each.dtype != np.float64 for each in (total, left, right)):
        raise ValueError("the matrices must be float64")
    if not (k and n and b):
        return
    total_step, left_step, layout = _row_step(total), _row_step(left), _fortran_layout(right)
    if layout is None:
        raise ValueError("the right factor must be contiguous along an axis")
    transposed, leading = layout
    form, stored = (b"N", (b, n)) if transposed else (b"T", (n, b))
    if k <= _MOST_VECTORS:
        for vector, sums in zip(left, total, strict=True):
            call_routine("dgemv", form, *stored, 1.0, right, leading, vector, 1, 1.0, sums, 1)
    else:
        factors = right, leading, left, left_step
        call_routine("dgemm", form, b"N", b, k, n, 1.0, *factors, 1.0, total, total_step)


def add_to_root(root: Floats, block: Floats) -> None:
    """Turn the upper triangular `root` R into that of R stacked on `block`, which is overwritten.

    Args:
        root: (k, k), Fortran-contiguous.
        block: (b, k).
    """
    block = np.asfortranarray(block, dtype=float)
    depth, order = block.shape
    if root.shape != (order, order) or not root.flags.f_contiguous or root.dtype != np.float64:
        raise ValueError("the root must be float64, Fortran-contiguous and as wide as the block")
    if block.size:
        panel = min(order, _QR_PANEL)
        factors, work, info = np.empty(panel * order), np.empty(panel * order), np.zeros(1, np.intc)
        call_routine(
            "dtpqrt", depth, order, 0, panel, root, order, block, depth, factors, panel, work, info
        )


def subtract_row(tile: Block, row: Floats) -> Block:
    """`tile -= row`, as a rank-one update: the same bits, at a third of NumPy's cost."""
    if tile.dtype.char in "fd" and row.shape == tile.shape[1:] and _fortran_layout(tile):
        add_outer(tile, np.full(len(tile), -1.0, tile.dtype), row)
    else:
        tile -= row
    return tile


def add_outer(total: Block, column: Floats, row: Floats) -> None:
    """`total += numpy.outer(column, row)`, for floats that are contiguous along either axis."""
    layout = _fortran_layout(total)
    if layout is None or total.shape != (len(column), len(row)) or total.dtype.char not in "fd":
        raise ValueError("the total must be contiguous floats, of the shape of the product")
    transposed, leading = layout
    column, row = (np.ascontiguousarray(each, total.dtype) for each in (column, row))
    down, across = (row, column) if transposed else (column, row)
    if total.shape[1] == 1 and total.flags.c_contiguous:  # one long column, not many short ones
        down, across, leading = column, row, len(column)
    if total.size:
        routine = "dger" if total.itemsize == 8 else "sger"
        call_routine(routine, len(down), len(across), 1.0, down, 1, across, 1, total, leading)


def mirror(matrix: Floats) -> Floats:
    """Copy the lower triangle over the upper one, in place."""
    for band in spans(len(matrix), 256):
        corner = matrix[band, band]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        matrix[: band.start, band] = matrix[band, : band.start].T
    return matrix


def _syrk(routine: str, block: Block, alpha: float, beta: float, total: Block) -> None:
    """total ← alpha · blockᵀ block + beta · total, in C's lower triangle: Fortran's upper one."""
    depth, order = block.shape
    if (layout := _fortran_layout(block)) is None:
        block, layout = np.ascontiguousarray(block), (True, order)
    transposed, leading = layout
    transpose = b"N" if transposed else b"T"
    row_step = max(order, total.strides[0] // total.itemsize)
    call_routine(
        routine, b"U", transpose, order, depth, alpha, block, leading, beta, total, row_step
    )


def _row_step(matrix: Floats) -> int:
    """The leading dimension of a matrix with contiguous rows, which Fortran sees transposed."""
    (rows, columns), (down, across) = matrix.shape, matrix.strides
    step = down // matrix.itemsize if rows > 1 else columns
    if step < columns or (columns > 1 and across != matrix.itemsize):
        raise ValueError("the matrix must have contiguous rows")
    return step


def _fortran_layout(matrix: Floats) -> tuple[bool, int] | None:
    """Whether Fortran sees the matrix transposed, and its leading dimension; None if it cannot."""
    rows, columns = matrix.shape
    row_step, column_step = (stride // matrix.itemsize for stride in matrix.strides)
    if matrix.flags.c_contiguous:
        return True, columns
    if column_step == 1 and row_step >= columns:
        return True, row_step
    if row_step == 1 and column_step >= rows:
        return False, column_step
    return None


def call_routine(name: str, *arguments: Block | bytes | float) -> None:
    """Call a routine of SciPy's public Cython BLAS or LAPACK, which ctypes does without the GIL."""

    def pointer(value: Block | bytes | float) -> object:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        if isinstance(value, bytes):
            return value
        real = ctypes.c_float if name.startswith("s") else ctypes.c_double
        return ctypes.byref(real(value) if isinstance(value, float) else ctypes.c_int(value))

    _routine(name, len(arguments))(*map(pointer, arguments))


@cache
def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if signature.count(b"*") != n_arguments or not re.search(rb"[( ]int \*", signature):
        raise ImportError(f"this SciPy's {name} has an unexpected signature: {signature!r}")
    pointer = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(pointer)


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


blas_threads = _SharedLimit()
"""Runs a `with` block on this many BLAS threads."""
