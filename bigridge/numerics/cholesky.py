"""A positive definite matrix that is kept as its lower triangle: products, factors and solves."""

import numpy as np

from bigridge.arrays import Block, Floats, span_length, spans
from bigridge.numerics.blas import add_product, blas_integers, call_routine, for_blas

_BAND = 64
_FACTOR_PANEL = 256
_MOST_SWEEPS, _MOST_CACHED = 4, 1024


def symmetric_times(matrix: Block, vectors: Floats) -> Floats:
    """`matrix` (k, k) times `vectors` (k, b), in float64 whatever the matrix's type."""
    order = _order_of(matrix, "fd")
    if order <= _MOST_CACHED:
        matrix = np.asarray(matrix, float)
    if matrix.itemsize == 8 and vectors.shape[1] <= _MOST_SWEEPS:
        columns = np.ascontiguousarray(vectors.T, float)
        images = np.zeros_like(columns)
        for column, image in zip(columns, images, strict=True):
            call_routine("dsymv", b"U", order, 1.0, matrix, order, column, 1, 0.0, image, 1)
        return images.T
    # Each band is used twice while it is in cache, which `dsymm` does not manage.
    vectors, images = for_blas(vectors), np.zeros(vectors.shape)
    for band in spans(order, _BAND):
        before = slice(band.start)
        piece, corner = for_blas(matrix[band, before]), np.tril(matrix[band, band])
        add_product(images[band], for_blas(corner + np.tril(corner, -1).T), vectors[band])
        add_product(images[band], piece, vectors[before])
        add_product(images[before], piece.T, vectors[band])
    return images


def squared_norm(matrix: Floats) -> float:
    """Σ e², which is the sum of the squares of all its elements."""
    below = sum(float(row[:index] @ row[:index]) for index, row in enumerate(matrix))
    return 2 * below + float(np.sum(matrix.diagonal() ** 2))


def factor_shifted(matrix: Block, shift: float) -> bool:
    """Overwrite M with L, where LLᵀ = M + shift·I. False if that is not positive definite."""
    order, info = _order_of(matrix, "fd"), blas_integers(1)
    kind = "d" if matrix.itemsize == 8 else "s"
    matrix[np.diag_indices(order)] += shift
    # By panels, since on several threads OpenBLAS's own `potrf` takes a quarter as long again.
    for panel in spans(order, _FACTOR_PANEL):
        corner, width, left = matrix[panel, panel], span_length(panel), order - panel.stop
        call_routine(f"{kind}potrf", b"U", width, corner, order, info)
        if info[0] or not left:
            break
        below, rest = matrix[panel.stop :, panel], matrix[panel.stop :, panel.stop :]
        solve = b"L", b"U", b"T", b"N", width, left, 1.0, corner, order, below, order
        call_routine(f"{kind}trsm", *solve)
        call_routine(f"{kind}syrk", b"U", b"T", left, width, -1.0, below, order, 1.0, rest, order)
    return not info[0]


def inverse_forms(factor: Block, vectors: Block) -> Floats:
    """vᵀ(LLᵀ)⁻¹v = ‖L⁻¹v‖² for each column v of `vectors` (k, b), which may be overwritten."""
    solved = _triangular("trsm", factor, vectors)
    return np.square(solved, out=solved).sum(axis=0, dtype=float)


def invert_factor(factor: Block) -> None:
    """Overwrite L with L⁻¹, and what lies above its diagonal with zeros."""
    order, routine = _order_of(factor, "fd"), "dtrtri" if factor.itemsize == 8 else "strtri"
    call_routine(routine, b"U", b"N", order, factor, order, blas_integers(1))
    for index, row in enumerate(factor):
        row[index + 1 :] = 0


def lower_times(lower: Block, vectors: Block) -> Block:
    """A lower triangular matrix times `vectors` (k, b), which may be overwritten."""
    return _triangular("trmm", lower, vectors)


def _triangular(operation: str, lower: Block, vectors: Block) -> Block:
    """A product or a solve in the matrix's precision. It takes k²b flops, and releases the GIL."""
    order, result = _order_of(lower, "fd"), np.asarray(vectors, lower.dtype)
    if len(result) != order:
        raise ValueError("the vectors must be as long as the factor")
    if result.flags.c_contiguous:  # Fortran sees Vᵀ and Lᵀ
        side, transpose, shape = b"R", b"N", result.shape[::-1]
    else:
        result = np.asfortranarray(result)
        side, transpose, shape = b"L", b"T", result.shape
    if result.size:
        routine = ("d" if lower.itemsize == 8 else "s") + operation
        call_routine(
            routine, side, b"U", transpose, b"N", *shape, 1.0, lower, order, result, shape[0]
        )
    return result


def _order_of(matrix: Block, types: str) -> int:
    is_square = matrix.shape == (len(matrix),) * 2
    if not (is_square and matrix.flags.c_contiguous and matrix.dtype.char in types):
        raise ValueError("the matrix must be square, contiguous by rows, and of a type for BLAS")
    return len(matrix)
