"""A symmetric eigensolve within the memory of its own matrix.

LAPACK's drivers hold the Householder reflectors and the eigenvectors at once, or else use the QR
iteration, which is ten times as slow. These are the steps of `dsyevr`, with the reflectors set
aside in a file while the eigenvectors take their place.
"""

from typing import IO

import numpy as np

from bigridge.arrays import Floats, span_length, spans
from bigridge.numerics.blas import blas_integers, call_routine

_PANEL = 128
_BLOCK = 64  # LAPACK's workspaces hold this many lines, and a small square


def eigh_in_place(matrix: Floats, aside: IO[bytes]) -> tuple[Floats, Floats]:
    """Ascending eigenvalues, and eigenvectors that are a view of `matrix`, which is overwritten.

    Args:
        matrix: (k, k), symmetric, float64 and contiguous by rows.
        aside: Receives half as many bytes.
    """
    order, columns = len(matrix), matrix.T  # as Fortran sees it
    diagonal, beside, scales = np.zeros((3, order))
    work, info = np.empty(_BLOCK * (order + 2 * _BLOCK)), blas_integers(1)
    size = np.abs(matrix.diagonal()).max() or 1.0
    matrix /= size
    call_routine(
        "dsytrd", b"L", order, columns, order, diagonal, beside, scales, work, len(work), info
    )
    panels = spans(order - 1, _PANEL)[::-1]
    for panel in panels:
        aside.write(matrix[panel, panel.start + 1 :].tobytes())
    values = _tridiagonal_eigh(diagonal, beside, columns)
    aside.seek(0)
    for panel in panels:
        count, length = span_length(panel), order - panel.start - 1
        reflectors = np.frombuffer(aside.read(8 * count * length)).reshape(count, length).copy()
        factors, target = (reflectors, length, scales[panel]), (columns[panel.start + 1 :], order)
        call_routine(
            "dormqr", b"L", b"N", length, order, count, *factors, *target, work, len(work), info
        )
    return values * size, columns


def _tridiagonal_eigh(diagonal: Floats, beside: Floats, vectors: Floats) -> Floats:
    """Solve the tridiagonal eigenproblem by MRRR or, in the rare case that it fails, by QR."""
    order = len(diagonal)
    values, work, integers = np.empty(order), np.empty(18 * order), blas_integers(10 * order)
    found, info, support = blas_integers(1), blas_integers(1), blas_integers(2 * order)
    problem = order, diagonal.copy(), beside.copy(), 0.0, 0.0, 0, 0
    results = found, values, vectors, order, order, support
    workspaces = work, len(work), integers, len(integers)
    call_routine("dstemr", b"V", b"A", *problem, *results, 0, *workspaces, info)
    if info[0] == 0 and found[0] == order:
        return values
    call_routine("dsteqr", b"I", order, diagonal, beside, vectors, order, work, info)
    return diagonal
