"""A cohort's decomposition from the cross-products of its columns, or from their root."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Floats, Indices
from bigridge.numerics.blas import add_gram, mirror
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.gram import GramMoments
from bigridge.numerics.moments import Moments
from bigridge.numerics.tsqr import QrMoments
from bigridge.routes.cohort import Cohort
from bigridge.routes.frame import Frame
from bigridge.routes.resolution import Resolution, clean_residuals, explained_by_covariates
from bigridge.routes.tall.basis import TallBasis

_GRADED_RATIO = 100  # column scales this unequal cost the plain eigensolve four digits
_STEEP_RATIO = 1e6


class _Solved(NamedTuple):
    """The decomposition of the varying columns of X̃, each divided by its stretch."""

    values: Floats
    vectors: Floats
    z: Floats
    rho: Floats
    cross: Floats  # X̃ᵀỹ, without the stretch
    floor: float = 0.0
    root_floor: float = 0.0


def tall_basis(
    responses: Indices, moments: Moments, frame: Frame, norms: Floats, may_grade: bool, eps: float
) -> TallBasis:
    """`norms` (p,) are those of the scaled columns before the covariates are removed."""
    active = np.flatnonzero(frame.varying)
    # Columns of very unequal size are diagonalised at equal size, and stretched back afterwards.
    stretch = norms[active]
    graded = may_grade and len(active) > 0 and stretch.max() > _GRADED_RATIO * stretch.min()
    if not graded:
        stretch = np.ones(len(active))
    solved = _diagonalise(moments, frame, active, stretch, eps)
    values, vectors, z = solved.values, solved.vectors, solved.z
    largest = float(stretch.max()) if graded else 1.0
    resolution = Resolution(
        floor=solved.floor * largest**2,
        smallest=float(values.min(initial=np.inf)) * largest**2,
        deficient=len(values) < len(active),
        root_floor=solved.root_floor * largest,
        eps=eps,
    )
    if graded and len(values):
        values, vectors, z = _stretch(values, vectors, z, stretch)
    p, q = len(frame.multiplier), len(responses)
    loadings, remainder = np.zeros((p, len(values))), np.zeros((p, q))
    loadings[active] = vectors
    if resolution.deficient and solved.floor:
        remainder[active] = solved.cross - vectors @ (vectors.T @ solved.cross)
    rho = solved.rho if len(values) < frame.dimension else np.zeros(q)
    cohort = Cohort(responses, frame, values, z.T.copy(), rho, resolution)
    return TallBasis(cohort, loadings, remainder)


@singledispatch
def _diagonalise(
    moments: Moments, frame: Frame, active: Indices, stretch: Floats, eps: float
) -> _Solved:
    raise NotImplementedError


@_diagonalise.register
def _from_gram(
    moments: GramMoments, frame: Frame, active: Indices, stretch: Floats, eps: float
) -> _Solved:
    """Form X̃ᵀX̃ and X̃ᵀỹ by Schur complement, and diagonalise."""
    gram, cross = moments.scatter[np.ix_(active, active)], moments.cross[active]
    if not frame.intercept:
        mean = moments.mean * np.sqrt(moments.weight)
        add_gram(gram, mean[None, active])
        cross = cross + np.outer(mean[active], mean[moments.n_design :])
    loadings, multiplier = frame.x_loadings[:, active], frame.multiplier[active]
    total = frame.y_squares - (frame.y_loadings**2).sum(axis=0)
    explained = explained_by_covariates(total, frame.y_squares, squared=True)
    cross = (cross - loadings.T @ frame.y_loadings) * multiplier[:, None]
    cross[:, explained], total[explained] = 0, 0
    unit = multiplier / stretch
    add_gram(gram, loadings, -1)
    mirror(gram)
    gram *= unit
    gram *= unit[:, None]
    removed = float(((loadings * unit) ** 2).sum())
    values, vectors, floor = positive_eigensystem(gram, frame.dimension, removed, eps)
    z = vectors.T @ (cross / stretch[:, None]) / np.sqrt(values)[:, None]
    rounding = EPS * frame.y_squares + floor / values @ z**2
    rho = clean_residuals(total - (z**2).sum(axis=0), rounding, frame.y_squares)
    return _Solved(values, vectors, z, rho, cross, floor)


@_diagonalise.register
def _from_root(
    moments: QrMoments, frame: Frame, active: Indices, stretch: Floats, eps: float
) -> _Solved:
    """The root's rows stand in for the data's: project the covariates out, and take the SVD."""
    root = moments.root
    if not frame.intercept:
        root = np.vstack([root, moments.mean * np.sqrt(moments.weight)])
    fixed = np.linalg.qr(root[:, len(frame.multiplier) : moments.n_design] @ frame.whitener)[0]
    x = root[:, active] * (frame.multiplier[active] / stretch)
    y = root[:, moments.n_design :].copy()
    removed = fixed.T @ x
    x -= fixed @ removed
    y -= fixed @ (fixed.T @ y)
    y[:, explained_by_covariates((y**2).sum(axis=0), frame.y_squares, squared=False)] = 0
    left, singular, vectors, floor = positive_svd(x, frame.dimension, removed)
    z = left.T @ y
    uncentred = frame.y_squares + moments.weight * frame.y_centre**2
    rounding = 16 * (EPS**2 * uncentred + (floor / singular) ** 2 @ z**2)
    rho = clean_residuals(((y - left @ z) ** 2).sum(axis=0), rounding, frame.y_squares)
    return _Solved(singular**2, vectors, z, rho, np.empty(0), root_floor=floor)


def _stretch(
    values: Floats, vectors: Floats, z: Floats, stretch: Floats
) -> tuple[Floats, Floats, Floats]:
    """The eigensystem of D C D from that of C, by an SVD of its root, which squares nothing.

    Pivoted QR puts the root in graded form, from which small singular values keep their digits.
    """
    root = np.sqrt(values)[:, None] * vectors.T * stretch
    rotation, triangle, order = scipy.linalg.qr(
        root, mode="economic", pivoting=True, overwrite_a=True
    )
    z = rotation.T @ z
    del root, rotation
    # Divide and conquer is far faster, but blurs values that are tiny beside the largest.
    driver = "gesvd" if stretch.max() > _STEEP_RATIO * stretch.min() else "gesdd"
    right, singular, left = scipy.linalg.svd(
        triangle.T, full_matrices=False, overwrite_a=True, lapack_driver=driver
    )
    return singular**2, right[np.argsort(order)], left @ z
