"""A cohort's decomposition from the inner products of its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigridge.arrays import EPS, Floats, Indices, spans
from bigridge.blocks.dataset import RowValues
from bigridge.numerics.blas import mirror
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.gram import GramMoments
from bigridge.routes.frame import ColumnMoments, Frame
from bigridge.routes.reduction import Cohort, WideBasis
from bigridge.routes.resolution import Resolution, clean_residuals, explained_by_covariates
from bigridge.routes.tall.decomposition import outline_of
from bigridge.routes.wide.statistics import CohortRows, XMoments, centre_columns


@dataclass(frozen=True)
class ShortSide:
    """A cohort's covariates and responses, which for wide data are held in memory.

    Attributes:
        covariates: (n, c), centred.
        values: The responses, (n, q), centred.
    """

    responses: Indices
    rows: CohortRows
    covariates: Floats
    values: Floats
    outline: ColumnMoments

    @classmethod
    def select(cls, everything: RowValues, responses: Indices) -> ShortSide:
        kept = everything.observed[:, responses[0]]
        weights, n_covariates = everything.weights[kept], everything.covariates.shape[1]
        parts = (everything.covariates[kept], everything.responses[np.ix_(kept, responses)])
        moments = GramMoments(n_covariates, len(responses))
        with np.errstate(over="ignore", invalid="ignore"):
            moments.add(parts, weights)
            covariates, values = (centre_columns(part, weights)[0] for part in parts)
            rows = CohortRows(kept, weights, np.vstack([_probe(weights), covariates.T * weights]))
        return cls(responses, rows, covariates, values, outline_of(moments, 0))

    def with_columns(self, columns: XMoments) -> ColumnMoments:
        own = self.outline
        return own._replace(
            mean=np.append(columns.mean, own.mean),
            variance=np.append(columns.variance, own.variance),
            covariate_cross=np.hstack([columns.witnessed[1:], own.covariate_cross]),
        )


def wide_shell(
    side: ShortSide, columns: XMoments, frame: Frame, eps: float
) -> tuple[Cohort, Floats]:
    """The cohort with all but its decomposition; and ỹ, (n, q)."""
    weights, probe = side.rows.weights, side.rows.witnesses[0]
    uncentre = side.outline.mean * (not frame.intercept)
    n_covariates, q = side.covariates.shape[1], len(side.responses)
    whitened = (side.covariates + uncentre[:n_covariates]) @ frame.whitener
    error = np.abs(probe).sum() * (
        max(1e-12, 4 * eps) * np.sqrt(np.abs(columns.variance)) + 4 * EPS * np.abs(columns.mean)
    )
    nothing = np.empty((len(weights), 0))
    basis = WideBasis(
        nothing,
        np.zeros((len(weights), q)),
        side.rows.kept,
        weights,
        whitened,
        probe,
        columns.witnessed[0],
        error,
    )
    fixed = basis.fixed_directions(frame.intercept)
    y = np.sqrt(weights)[:, None] * (side.values + uncentre[n_covariates:])
    y -= fixed @ (fixed.T @ y)
    y *= ~explained_by_covariates((y**2).sum(axis=0), frame.y_squares, squared=False)
    return Cohort(
        side.responses,
        frame,
        np.empty(0),
        np.empty((q, 0)),
        np.zeros(q),
        basis,
        Resolution(0.0, np.inf, False),
    ), y


def wide_cohort(shell: Cohort, y: Floats, kernel: Floats, method: str, eps: float) -> Cohort:
    """Project the unpenalised columns out of the kernel, or of its root, and diagonalise."""
    frame, basis = shell.frame, shell.basis
    assert isinstance(basis, WideBasis)
    fixed, floor, root_floor = basis.fixed_directions(frame.intercept), 0.0, 0.0
    if method == "tsqr":
        removed = kernel @ fixed
        _, singular, vectors, root_floor = positive_svd(
            kernel - removed @ fixed.T, frame.dimension, float(np.linalg.norm(removed))
        )
        values, leakage = singular**2, root_floor / singular
    else:
        kernel = mirror(kernel.copy())
        values, vectors, floor = positive_eigensystem(
            kernel, frame.dimension, _project_out(kernel, fixed), eps
        )
        leakage = floor / values
    vectors = vectors - fixed @ (fixed.T @ vectors)
    z = vectors.T @ y
    deficient = len(values) < frame.dimension
    remainder = (y - vectors @ z) * deficient
    rounding = 16 * (
        EPS**2 * (frame.y_squares + frame.weight * frame.y_centre**2) + leakage**2 @ z**2
    )
    rho = clean_residuals((remainder**2).sum(axis=0), rounding, frame.y_squares)
    resolution = Resolution(floor, float(values.min(initial=np.inf)), deficient, root_floor, eps)
    basis = replace(basis, vectors=vectors, remainder=remainder)
    return replace(
        shell, eigenvalues=values, z=z.T.copy(), rho=rho, basis=basis, resolution=resolution
    )


def _probe(weights: Floats) -> Floats:
    """Random and never near 0, so that a change to any one cell shows in its product."""
    generator = np.random.default_rng(len(weights))
    signs = generator.choice([-1.0, 1.0], len(weights))
    return signs * generator.uniform(1, 2, len(weights)) * np.sqrt(weights)


def _project_out(kernel: Floats, fixed: Floats) -> float:
    """K ← (I - QQᵀ) K (I - QQᵀ); return the trace that this removes."""
    image = kernel @ fixed
    inner = fixed.T @ image
    image -= fixed @ inner / 2
    for band in spans(len(kernel), 256):
        kernel[band] -= image[band] @ fixed.T + fixed[band] @ image.T
    return max(0.0, float(np.trace(inner)))
