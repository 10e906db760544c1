"""A cohort's decomposition from the cross-products of its columns, or from their root."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Floats, Indices
from bigridge.numerics.blas import add_gram, mirror
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.gram import GramMoments
from bigridge.numerics.tsqr import QrMoments
from bigridge.routes.frame import ColumnMoments, Frame
from bigridge.routes.reduction import Cohort, TallBasis
from bigridge.routes.resolution import Resolution, clean_residuals, explained_by_covariates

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


@np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
def outline_of(moments: GramMoments | QrMoments, n_columns: int) -> ColumnMoments:
    """The outline of moments whose design is `n_columns` of X, then the covariates."""
    if isinstance(moments, QrMoments):
        squares = np.einsum("ij,ij->j", moments.root, moments.root)
        cross = moments.root[:, n_columns : moments.n_design].T @ moments.root
    else:
        scatter = mirror(moments.scatter)
        squares = np.append(scatter.diagonal(), moments.squares)
        cross = np.hstack([scatter[n_columns:], moments.cross[n_columns:]])
    return ColumnMoments(
        moments.count,
        moments.weight,
        moments.log_weight,
        moments.mean,
        squares / moments.weight,
        cross,
    )


def tall_cohort(
    responses: Indices,
    moments: GramMoments | QrMoments,
    frame: Frame,
    sizes: Floats,
    graded_solve: bool,
    eps: float,
) -> Cohort:
    """`sizes` (p,) are the norms of the scaled columns before the covariates are removed."""
    active = np.flatnonzero(frame.varying)
    # Columns of very unequal size are diagonalised at equal size, and stretched back afterwards.
    stretch = sizes[active]
    graded = graded_solve and len(active) > 0 and stretch.max() > _GRADED_RATIO * stretch.min()
    if not graded:
        stretch = np.ones(len(active))
    if isinstance(moments, QrMoments):
        solved = _from_root(moments, frame, active, stretch)
    else:
        solved = _from_gram(moments, frame, active, stretch, eps)

    values, vectors, z = solved[:3]
    largest, deficient = float(stretch.max()) if graded else 1.0, len(values) < len(active)
    smallest = float(values.min(initial=np.inf)) * largest**2
    resolution = Resolution(
        solved.floor * largest**2, smallest, deficient, solved.root_floor * largest, eps
    )
    if graded and len(values):
        values, vectors, z = _stretch(values, vectors, z, stretch)
    basis = TallBasis(
        *(np.zeros((len(frame.multiplier), k)) for k in (len(values), len(responses)))
    )
    basis.vectors[active] = vectors
    if deficient and solved.floor:
        basis.remainder[active] = solved.cross - vectors @ (vectors.T @ solved.cross)
    rho = solved.rho * (len(values) < frame.dimension)
    return Cohort(responses, frame, values, z.T.copy(), rho, basis, resolution)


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
    left = ~explained_by_covariates(total, frame.y_squares, squared=True)
    cross = (cross - loadings.T @ frame.y_loadings) * multiplier[:, None] * left
    unit = multiplier / stretch
    add_gram(gram, loadings, -1)
    mirror(gram)
    gram *= unit
    gram *= unit[:, None]
    values, vectors, floor = positive_eigensystem(
        gram, frame.dimension, float(((loadings * unit) ** 2).sum()), eps
    )
    z = vectors.T @ (cross / stretch[:, None]) / np.sqrt(values)[:, None]
    rounding = EPS * frame.y_squares + floor / values @ z**2
    return _Solved(
        values,
        vectors,
        z,
        clean_residuals(total * left - (z**2).sum(axis=0), rounding, frame.y_squares),
        cross,
        floor,
    )


def _from_root(roots: QrMoments, frame: Frame, active: Indices, stretch: Floats) -> _Solved:
    """The root's rows stand in for the data's: project the covariates out, and take the SVD."""
    root = (
        roots.root
        if frame.intercept
        else np.vstack([roots.root, roots.mean * np.sqrt(roots.weight)])
    )
    fixed = np.linalg.qr(root[:, len(frame.multiplier) : roots.n_design] @ frame.whitener)[0]
    x, y = root[:, active] * (frame.multiplier[active] / stretch), root[:, roots.n_design :].copy()
    removed = fixed.T @ x
    x -= fixed @ removed
    y -= fixed @ (fixed.T @ y)
    y *= ~explained_by_covariates((y**2).sum(axis=0), frame.y_squares, squared=False)
    left, singular, vectors, floor = positive_svd(
        x, frame.dimension, float(np.linalg.norm(removed))
    )
    z = left.T @ y
    rounding = 16 * (
        EPS**2 * (frame.y_squares + roots.weight * frame.y_centre**2)
        + (floor / singular) ** 2 @ z**2
    )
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
