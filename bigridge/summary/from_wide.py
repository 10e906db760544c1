"""A cohort's decomposition from the inner products of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigridge.arrays import EPS, Floats, Indices, spans
from bigridge.reduce.blas import mirror
from bigridge.reduce.moments import Moments
from bigridge.reduce.wide import CohortRows, ColumnMoments, centre_columns
from bigridge.sources.dataset import RowValues
from bigridge.summary.contents import Cohort, WideBasis
from bigridge.summary.eigen import positive_eigensystem
from bigridge.summary.frame import Frame, Outline
from bigridge.summary.from_tall import outline_of
from bigridge.summary.resolution import Resolution, clean_residuals, explained_by_covariates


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
    outline: Outline

    @classmethod
    def select(cls, everything: RowValues, responses: Indices) -> ShortSide:
        kept = everything.observed[:, responses[0]]
        weights, n_covariates = everything.weights[kept], everything.covariates.shape[1]
        parts = (everything.covariates[kept], everything.responses[np.ix_(kept, responses)])
        moments = Moments(n_covariates, len(responses))
        with np.errstate(over="ignore", invalid="ignore"):
            moments.add(parts, weights)
            covariates, values = (centre_columns(part, weights)[0] for part in parts)
            rows = CohortRows(kept, weights, np.vstack([_probe(weights), covariates.T * weights]))
        return cls(responses, rows, covariates, values, outline_of(moments, 0))

    def with_columns(self, columns: ColumnMoments) -> Outline:
        own = self.outline
        return own._replace(
            mean=np.append(columns.mean, own.mean),
            variance=np.append(columns.variance, own.variance),
            covariate_cross=np.hstack([columns.witnessed[1:], own.covariate_cross]),
        )


def wide_cohort(side: ShortSide, kernel: Floats, columns: ColumnMoments, frame: Frame) -> Cohort:
    """Project the unpenalised columns out of the kernel, in place, and diagonalise."""
    weights, root = side.rows.weights, np.sqrt(side.rows.weights)[:, None]
    uncentre = side.outline.mean * (not frame.intercept)
    n_covariates = side.covariates.shape[1]
    whitened = (side.covariates + uncentre[:n_covariates]) @ frame.whitener
    unpenalised = np.hstack([root, root * whitened]) if frame.intercept else root * whitened
    fixed = np.linalg.qr(unpenalised)[0]

    removed = _project_out(mirror(kernel), fixed)
    values, vectors, floor = positive_eigensystem(kernel, frame.dimension, removed)
    vectors -= fixed @ (fixed.T @ vectors)
    y = root * (side.values + uncentre[n_covariates:])
    y -= fixed @ (fixed.T @ y)
    y *= ~explained_by_covariates((y**2).sum(axis=0), frame.y_squares)
    z = vectors.T @ y
    deficient = len(values) < frame.dimension
    remainder = (y - vectors @ z) * deficient
    rho = clean_residuals((remainder**2).sum(axis=0), z**2, (floor / values) ** 2, frame.y_squares)

    probe, deviation = side.rows.witnesses[0], np.sqrt(columns.variance)
    error = np.abs(probe).sum() * (1e-12 * deviation + 4 * EPS * np.abs(columns.mean))
    basis = WideBasis(
        vectors, remainder, side.rows.kept, weights, whitened, probe, columns.witnessed[0], error
    )
    resolution = Resolution(floor, values.min(initial=np.inf), deficient)
    return Cohort(side.responses, frame, values, z.T.copy(), rho, basis, resolution)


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
