"""A fit's hat matrices, applied to training rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices, span_length
from bigridge.results.posterior import Solution
from bigridge.solvers.rows import Rows, RowsBySolver, TrainingRows
from bigridge.solvers.training_rows import training_rows
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import Uncertainty

FIELDS = ("fitted", "fitted_se", "residual", "leverage", "standardized_residual", "loo_residual")


@dataclass(frozen=True)
class Smoother:
    """The hat matrix of each of an eigensolver's responses."""

    responses: Indices
    root_eigenvalues: Floats  # (r,)
    shrunk: Floats  # (q, r)
    z: Floats  # (q, r)
    uncertainty: Uncertainty

    @classmethod
    def of(cls, solution: Solution) -> Smoother:
        _, solver, spectral = solution
        shrunk = spectral.gather(lambda posterior: posterior.shrunk)
        return cls(
            solver.responses, np.sqrt(solver.values), shrunk, solver.z, spectral.uncertainty()
        )

    def residuals(self, rows: Rows) -> tuple[Floats, Floats]:
        """√w · residual and 1 - leverage, each (b, q); the latter NaN where it may be 0."""
        return rows.remainder + rows.left @ (self.shrunk * self.z).T, rows.slack(self.shrunk)

    def standardised(self, weighted: Floats, slack: Floats) -> Floats:
        """The residuals over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return weighted / np.sqrt(self.uncertainty.noise_variance * slack)

    def diagnose(self, rows: Rows) -> Floats:
        """The FIELDS, (b, q, 6)."""
        weighted, slack = self.residuals(rows)
        root = np.sqrt(rows.weights)[:, None]
        fixed = np.einsum("ij,ij->i", rows.fixed, rows.fixed)
        projection = Projection(rows.left * self.root_eigenvalues, np.zeros(len(fixed)), fixed)
        fitted_se = self.uncertainty.standard_errors(projection) / root
        residual, standardized = weighted / root, self.standardised(weighted, slack)
        fitted, leverage = rows.y - residual, 1 - np.nan_to_num(slack)
        columns = (fitted, fitted_se, residual, leverage, standardized, residual / slack)
        return np.stack(columns, axis=-1)


def rows_of(solutions: Sequence[Solution]) -> TrainingRows:
    return training_rows(solutions[0].reduction, [each.solver for each in solutions])


def by_row(
    function: Callable[[Smoother, Rows], Floats],
    smoothers: Sequence[Smoother],
    width: int,
    tile: RowsBySolver,
) -> Floats:
    """`function` (b, q, width) for all a tile's rows and responses; NaN where one lacks a row."""
    span, parts = tile
    blocks = []
    for smoother, rows in zip(smoothers, parts, strict=True):
        blocks.append(np.full((span_length(span), len(smoother.responses), width), np.nan))
        blocks[-1][rows.positions - span.start] = function(smoother, rows)
    return np.concatenate(blocks, axis=1)
