"""A checked symmetric eigensolve that keeps only what rounding leaves intact."""

import math
from typing import IO, NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Floats
from bigridge.errors import BigridgeError
from bigridge.numerics.rounding import Rounding
from bigridge.numerics.tridiagonal import eigh_in_place

_SYEVD_MAX_ORDER = 32_766  # its workspace size overflows a 32-bit integer after this
_CHECK_TOLERANCE = 1e-10
_IN_DOUBLE = Rounding()


class Eigensystem(NamedTuple):
    values: Floats  # (r,), descending
    vectors: Floats  # (k, r)
    floor: float  # the rounding error of any one eigenvalue


def positive_eigensystem(
    matrix: Floats,
    max_rank: int,
    removed: float = 0.0,
    rounding: Rounding = _IN_DOUBLE,
    aside: IO[bytes] | None = None,
) -> Eigensystem:
    """The eigenpairs of a positive semidefinite matrix that stand clear of rounding.

    Args:
        matrix: (k, k), symmetric.
        max_rank: The most that exact arithmetic could give.
        removed: The norm of what was subtracted to form the matrix, whose rounding stays behind.
        rounding: That of the products that formed it.
        aside: A scratch file, with which the solve needs no more memory than the matrix, and
            overwrites it. Without, it needs three more matrices and is somewhat faster.
    """
    if len(matrix) == 0:
        return Eigensystem(np.empty(0), np.empty((0, 0)), 0.0)
    if aside is None:
        ascending, vectors = checked_eigh(matrix)
        values, vectors = ascending[::-1], vectors[:, ::-1]
    else:
        values, vectors = _descending_in_place(matrix, aside)
    size = max(values[0], 0) + removed
    # A negative eigenvalue is pure rounding, so it shows how large a positive one must be.
    cut = max(rounding.cut(size, len(matrix)), -2 * values[-1])
    rank = min(max_rank, int((values > cut).sum()))
    vectors = vectors[:, :rank].copy() if aside is None else vectors[:, :rank]
    return Eigensystem(values[:rank].copy(), vectors, float(rounding.floor(size)))


def positive_svd(
    matrix: Floats, max_rank: int, removed: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """U, the singular values and V that stand clear of rounding; and that rounding's size.

    `removed` is what was projected out of the matrix, and has left its rounding behind.
    """
    if matrix.size == 0:
        return np.empty((len(matrix), 0)), np.empty(0), np.empty((matrix.shape[1], 0)), 0.0
    try:
        left, singular, right = scipy.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, singular, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    floor = EPS * (singular[0] + float(np.linalg.norm(removed)))
    rank = min(max_rank, int((singular > floor * max(16, 2 * math.sqrt(len(singular)))).sum()))
    return left[:, :rank], singular[:rank], right[:rank].T, float(floor)


def checked_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """`scipy.linalg.eigh`, trying one LAPACK driver after another until the answer checks out."""
    drivers = ("evd", "evr", "ev") if len(matrix) <= _SYEVD_MAX_ORDER else ("evr", "ev")
    for driver in drivers:
        try:
            values, vectors = scipy.linalg.eigh(matrix.T, driver=driver, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        if reproduces(matrix, values, vectors):
            return values, vectors
    raise _failure(len(matrix))


def reproduces(matrix: Floats, values: Floats, vectors: Floats) -> bool:
    """Check the trace, and the residual and orthogonality along one random direction."""
    probe = np.random.default_rng(0).standard_normal(len(matrix))
    probe /= np.linalg.norm(probe)
    image = vectors @ probe
    size = np.abs(values).max() or 1.0
    errors = (
        abs(values.sum() - np.trace(matrix)) / size / len(matrix),
        np.linalg.norm((matrix @ image - vectors @ (values * probe)) / size),
        np.linalg.norm(vectors.T @ image - probe),
    )
    return all(error <= _CHECK_TOLERANCE for error in errors)


def _descending_in_place(matrix: Floats, aside: IO[bytes]) -> tuple[Floats, Floats]:
    """Checked along a direction whose image is taken before the matrix is overwritten."""
    probe = np.random.default_rng(0).standard_normal(len(matrix)) / math.sqrt(len(matrix))
    np.negative(matrix, out=matrix)  # LAPACK's order is ascending
    image = matrix @ probe
    values, vectors = eigh_in_place(matrix, aside)
    along, size = probe @ vectors, np.abs(values).max() or 1.0
    errors = (vectors @ (values * along) - image) / size, vectors @ along - probe
    if not np.linalg.norm(errors) <= _CHECK_TOLERANCE:
        raise _failure(len(matrix))
    return -values, vectors


def _failure(order: int) -> BigridgeError:
    return BigridgeError(
        f"Every LAPACK eigensolver failed on a matrix of order {order:,}. The BLAS library may be "
        "faulty on this processor: upgrade NumPy and SciPy."
    )
