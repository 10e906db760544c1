"""In-place BLAS that releases the GIL."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import cython_blas, cython_lapack

from bigridge.arrays import Block, Floats, spans

_QR_PANEL = 32
_BAND = 128
_MOST_MIRRORED = 1024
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


def single_gram(block: Block) -> Block:
    """`block.T @ block` for a float32 block (b, k), in float32. Only its lower triangle is sure."""
    if block.dtype != np.float32:
        raise ValueError("the block must be float32")
    if block.shape[1] <= _MOST_MIRRORED:  # NumPy's is a tenth quicker, even with its mirroring
        return block.T @ block
    product = np.zeros((block.shape[1],) * 2, np.float32)
    _syrk("ssyrk", block, 1.0, 0.0, product)
    return product


def add_lower(total: Floats, matrix: Block) -> None:
    """Add the lower triangle of `matrix` to that of `total`, and some cells above it too."""
    for band in spans(len(total), _BAND):
        total[band, : band.stop] += matrix[band, : band.stop]


def add_product(total: Block, left: Block, right: Block) -> None:
    """`total += left @ right` in SciPy's BLAS, whose threads would fight NumPy's.

    All three are float64 or all are float32, and each is contiguous along one of its axes.
    """
    (m, depth), k = left.shape, right.shape[1]
    if total.shape != (m, k) or len(right) != depth:
        raise ValueError("the shapes do not make a product")
    if not total.dtype == left.dtype == right.dtype or total.dtype.char not in "fd":
        raise ValueError("the matrices must all be float64, or all float32")
    if not (m and depth and k):
        return
    prefix, is_turned, total_step = "d" if total.itemsize == 8 else "s", *_layout_for_blas(total)
    (is_left_turned, left_step), (is_right_turned, right_step) = map(
        _layout_for_blas, (left, right)
    )
    if k <= _MOST_VECTORS:
        form, stored = (b"T", (depth, m)) if is_left_turned else (b"N", (m, depth))
        steps = right_step if is_right_turned else 1, total_step if is_turned else 1
        for vector, sums in zip(right.T, total.T, strict=True):
            operands = left, left_step, vector, steps[0], 1.0, sums, steps[1]
            call_routine(f"{prefix}gemv", form, *stored, 1.0, *operands)
    elif is_turned:  # Fortran sees totalᵀ, which gains rightᵀ leftᵀ
        forms = b"N" if is_right_turned else b"T", b"N" if is_left_turned else b"T"
        operands = right, right_step, left, left_step, 1.0, total, total_step
        call_routine(f"{prefix}gemm", *forms, k, m, depth, 1.0, *operands)
    else:
        forms = b"T" if is_left_turned else b"N", b"T" if is_right_turned else b"N"
        operands = left, left_step, right, right_step, 1.0, total, total_step
        call_routine(f"{prefix}gemm", *forms, m, k, depth, 1.0, *operands)


def for_blas(matrix: Block, dtype: DTypeLike = float) -> Block:
    """The matrix itself, or a copy if it has another type or is contiguous along neither axis."""
    matrix = np.asarray(matrix, dtype)
    return matrix if _fortran_layout(matrix) else np.ascontiguousarray(matrix)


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
        factors, work, info = np.empty(panel * order), np.empty(panel * order), blas_integers(1)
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


def _layout_for_blas(matrix: Block) -> tuple[bool, int]:
    if (layout := _fortran_layout(matrix)) is None:
        raise ValueError("the matrix must be contiguous along an axis")
    return layout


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


def blas_integers(count: int) -> Block:
    """Zeros of the type in which `call_routine` takes and gives arrays of integers."""
    return np.zeros(count, _integer_type())


def call_routine(name: str, *arguments: Block | bytes | float) -> None:
    """Call a routine of SciPy's public Cython BLAS or LAPACK, which ctypes does without the GIL."""
    integer, real = _integer_type(), ctypes.c_float if name.startswith("s") else ctypes.c_double

    def pointer(value: Block | bytes | float) -> object:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        if isinstance(value, bytes):
            return value
        return ctypes.byref(real(value) if isinstance(value, float) else integer(value))

    _routine(name, len(arguments))(*map(pointer, arguments))


@cache
def _integer_type() -> type[ctypes.c_int32 | ctypes.c_int64]:
    """SciPy can be built for either. LAPACK shows which by how much it writes of its version."""
    version = np.full((3, 2), -1, np.int32)
    _routine("ilaver", 3)(*(part.ctypes.data for part in version))
    return ctypes.c_int32 if version[0, 1] == -1 else ctypes.c_int64


@cache
def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if signature.count(b"*") != n_arguments:
        raise ImportError(f"this SciPy's {name} has an unexpected signature: {signature!r}")
    pointer = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(pointer)
