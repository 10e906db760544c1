"""A cohort's decomposition from the inner products of its rows."""

import numpy as np

from bigridge.arrays import EPS, Floats, Indices, spans
from bigridge.numerics.blas import mirror
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.routes.cohort import Cohort
from bigridge.routes.resolution import Resolution, clean_residuals
from bigridge.routes.wide.basis import WideBasis
from bigridge.routes.wide.design import Design


def wide_basis(
    responses: Indices, design: Design, y: Floats, kernel: Floats, is_root: bool, eps: float
) -> WideBasis:
    """Project the unpenalised columns out of the kernel, or of its root, and diagonalise."""
    frame, fixed = design.frame, design.fixed_directions()
    floor = root_floor = 0.0
    if is_root:
        removed = kernel @ fixed
        projected = kernel - removed @ fixed.T
        _, singular, vectors, root_floor = positive_svd(projected, frame.dimension, removed)
        values, leakage = singular**2, root_floor / singular
    else:
        kernel = mirror(kernel.copy())
        removed_trace = _project_out(kernel, fixed)
        values, vectors, floor = positive_eigensystem(kernel, frame.dimension, removed_trace, eps)
        leakage = floor / values
    vectors = vectors - fixed @ (fixed.T @ vectors)
    z = vectors.T @ y
    deficient = len(values) < frame.dimension
    remainder = y - vectors @ z if deficient else np.zeros_like(y)
    uncentred = frame.y_squares + frame.weight * frame.y_centre**2
    rounding = 16 * (EPS**2 * uncentred + leakage**2 @ z**2)
    rho = clean_residuals((remainder**2).sum(axis=0), rounding, frame.y_squares)
    resolution = Resolution(floor, float(values.min(initial=np.inf)), deficient, root_floor, eps)
    cohort = Cohort(responses, frame, values, z.T.copy(), rho, resolution)
    return WideBasis(cohort, vectors, remainder, design)


def _project_out(kernel: Floats, fixed: Floats) -> float:
    """K ← (I - QQᵀ) K (I - QQᵀ); return the trace that this removes."""
    image = kernel @ fixed
    inner = fixed.T @ image
    image -= fixed @ inner / 2
    for band in spans(len(kernel), 256):
        kernel[band] -= image[band] @ fixed.T + fixed[band] @ image.T
    return max(0.0, float(np.trace(inner)))
