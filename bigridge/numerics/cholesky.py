"""A positive definite matrix that is kept as its lower triangle: products, factors and solves."""

import numpy as np

from bigridge.arrays import Block, Floats
from bigridge.numerics.blas import call_routine


def symmetric_times(matrix: Floats, vectors: Floats) -> Floats:
    """`matrix` (k, k) times `vectors` (k, b), one at a time: for a few, that beats `dsymm`."""
    order, columns = _order_of(matrix, "d"), np.ascontiguousarray(vectors.T, float)
    images = np.zeros_like(columns)
    for column, image in zip(columns, images, strict=True):
        call_routine("dsymv", b"U", order, 1.0, matrix, order, column, 1, 0.0, image, 1)
    return images.T


def squared_norm(matrix: Floats) -> float:
    """Σ e², which is the sum of the squares of all its elements."""
    below = sum(float(row[:index] @ row[:index]) for index, row in enumerate(matrix))
    return 2 * below + float(np.sum(matrix.diagonal() ** 2))


def factor_shifted(matrix: Block, shift: float) -> bool:
    """Overwrite M with L, where LLᵀ = M + shift·I. False if that is not positive definite."""
    order, info = _order_of(matrix, "fd"), np.zeros(1, np.intc)
    matrix[np.diag_indices(order)] += shift
    call_routine("dpotrf" if matrix.itemsize == 8 else "spotrf", b"U", order, matrix, order, info)
    return not info[0]


def inverse_forms(factor: Block, vectors: Block) -> Floats:
    """vᵀ(LLᵀ)⁻¹v = ‖L⁻¹v‖² for each column v of `vectors` (k, b), which may be overwritten.

    The solve is in the factor's precision, takes k²b flops, and releases the GIL.
    """
    order, solved = _order_of(factor, "fd"), np.asarray(vectors, factor.dtype)
    if len(solved) != order:
        raise ValueError("the vectors must be as long as the factor")
    if solved.flags.c_contiguous:  # Fortran sees Vᵀ and Lᵀ
        side, transpose, shape = b"R", b"N", solved.shape[::-1]
    else:
        solved = np.asfortranarray(solved)
        side, transpose, shape = b"L", b"T", solved.shape
    if solved.size:
        routine = "dtrsm" if factor.itemsize == 8 else "strsm"
        call_routine(
            routine, side, b"U", transpose, b"N", *shape, 1.0, factor, order, solved, shape[0]
        )
    return np.square(solved, out=solved).sum(axis=0, dtype=float)


def _order_of(matrix: Block, types: str) -> int:
    is_square = matrix.shape == (len(matrix),) * 2
    if not (is_square and matrix.flags.c_contiguous and matrix.dtype.char in types):
        raise ValueError("the matrix must be square, contiguous by rows, and of a type for BLAS")
    return len(matrix)
