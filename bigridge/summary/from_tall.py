"""A cohort's decomposition from the cross-products of its columns."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from bigridge.arrays import Floats, Indices
from bigridge.reduce.blas import add_gram, mirror
from bigridge.reduce.moments import Moments
from bigridge.reduce.options import Options
from bigridge.summary.contents import Cohort, TallBasis
from bigridge.summary.eigen import positive_eigensystem
from bigridge.summary.frame import Frame, Outline
from bigridge.summary.resolution import Resolution, clean_residuals, explained_by_covariates

_GRADED_RATIO = 100  # column scales this unequal cost the plain eigensolve four digits
_STEEP_RATIO = 1e6


def outline_of(moments: Moments, n_columns: int) -> Outline:
    """The outline of moments whose design is `n_columns` of X, then the covariates."""
    scatter = mirror(moments.scatter)
    variance = np.append(scatter.diagonal(), moments.squares) / moments.weight
    cross = np.hstack([scatter[n_columns:], moments.cross[n_columns:]])
    return Outline(moments.count, moments.weight, moments.log_weight, moments.mean, variance, cross)


def tall_cohort(
    responses: Indices, moments: Moments, frame: Frame, options: Options, graded_solve: bool
) -> Cohort:
    """Form X̃ᵀX̃ and X̃ᵀỹ by Schur complement, and diagonalise. This uses the moments up."""
    n_design, active = len(moments.scatter), np.flatnonzero(frame.varying)
    if not options.intercept:
        mean = moments.mean * np.sqrt(moments.weight)
        add_gram(moments.scatter, mean[None, :n_design])
        moments.cross += np.outer(mean[:n_design], mean[n_design:])
    gram = mirror(moments.scatter)[np.ix_(active, active)]
    loadings, multiplier = frame.x_loadings[:, active], frame.multiplier[active]
    total = frame.y_squares - (frame.y_loadings**2).sum(axis=0)
    left = ~explained_by_covariates(total, frame.y_squares)
    cross = (moments.cross[active] - loadings.T @ frame.y_loadings) * multiplier[:, None] * left

    # Columns of very unequal size are diagonalised at equal size, and stretched back afterwards.
    stretch = np.sqrt(gram.diagonal()) * multiplier
    graded = graded_solve and len(active) > 0 and stretch.max() > _GRADED_RATIO * stretch.min()
    if not graded:
        stretch = np.ones(len(active))
    unit = multiplier / stretch
    if len(loadings):
        gram -= loadings.T @ loadings
    gram *= unit
    gram *= unit[:, None]
    removed = float(((loadings * unit) ** 2).sum())
    values, vectors, floor = positive_eigensystem(gram, frame.dimension, removed)
    del gram
    z = vectors.T @ (cross / stretch[:, None]) / np.sqrt(values)[:, None]
    rho = clean_residuals(total * left - (z**2).sum(axis=0), z**2, floor / values, frame.y_squares)

    largest = stretch.max() ** 2 if graded else 1.0
    deficient = len(values) < len(active)
    resolution = Resolution(floor * largest, values.min(initial=np.inf) * largest, deficient)
    if graded and len(values):
        values, vectors, z = _stretch(values, vectors, z, stretch)
    basis = TallBasis(
        *(np.zeros((len(frame.multiplier), k)) for k in (len(values), len(responses)))
    )
    basis.vectors[active] = vectors
    if deficient:
        basis.remainder[active] = cross - vectors @ (vectors.T @ cross)
    rho *= len(values) < frame.dimension
    return Cohort(responses, frame, values, z.T.copy(), rho, basis, resolution)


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
