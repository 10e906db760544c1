"""A fit's hat matrices, applied to training rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices, span_length
from bigridge.results.solution import Solution
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.rows import Rows, RowsBySolver, TrainingRows
from bigridge.solvers.training_rows import training_rows
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import Uncertainty

FIELDS = ("fitted", "fitted_se", "residual", "leverage", "standardized_residual", "loo_residual")


@dataclass(frozen=True)
class Smoother:
    """The hat matrix of each of a solver's responses.

    Ritz pairs give no leverages, so with those every row has the `mean_slack` (q,), as in GCV.
    """

    responses: Indices
    root_eigenvalues: Floats  # (r,)
    shrunk: Floats  # (q, r)
    z: Floats  # (q, r)
    uncertainty: Uncertainty
    mean_slack: Floats | None

    @classmethod
    def of(cls, solution: Solution) -> Smoother:
        _, solver, spectral = solution
        shrunk, slack = spectral.gather(lambda each: each.shrunk[..., : len(solver.values)]), None
        if not isinstance(solver, EigenSolver):
            # tr(I - H) as a sum of positive terms, since m - edf cancels at a small penalty.
            unreached = solver.standardisation.dimension - spectral.spectrum.rank
            slack = unreached + spectral.gather(lambda each: each.spectrum.trace(each.shrunk))
            slack /= solver.standardisation.n_rows
        roots = np.sqrt(solver.values)
        return cls(solver.responses, roots, shrunk, solver.z, spectral.uncertainty(), slack)

    def residuals(self, rows: Rows) -> tuple[Floats, Floats]:
        """√w · residual and 1 - leverage, each (b, q); the latter NaN where it may be 0."""
        residuals = rows.remainder + rows.left @ (self.shrunk * self.z).T
        if self.mean_slack is None:
            return residuals, rows.slack(self.shrunk)
        return residuals, np.broadcast_to(self.mean_slack, residuals.shape)

    def standardised(self, weighted: Floats, slack: Floats) -> Floats:
        """The residuals over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return weighted / np.sqrt(self.uncertainty.noise_variance * slack)

    def diagnose(self, for_errors: Smoother, rows: Rows) -> Floats:
        """The FIELDS, (b, q, 6). `for_errors` is the smoother of `Posterior.for_errors`."""
        weighted, slack = self.residuals(rows)
        root = np.sqrt(rows.weights)[:, None]
        fixed = np.einsum("ij,ij->i", rows.fixed, rows.fixed)
        bias = rows.left @ ((self.shrunk - for_errors.shrunk) * self.z).T
        scores = rows.left * self.root_eigenvalues
        projection = Projection(scores, np.zeros(len(fixed)), fixed, bias)
        fitted_se = for_errors.uncertainty.standard_errors(projection) / root
        residual, standardized = weighted / root, self.standardised(weighted, slack)
        fitted, leverage = rows.y - residual, 1 - np.nan_to_num(slack)
        columns = (fitted, fitted_se, residual, leverage, standardized, residual / slack)
        return np.stack(columns, axis=-1)


def rows_of(solutions: Sequence[Solution]) -> TrainingRows:
    return training_rows(solutions[0].reduction, [each.solver for each in solutions])


def by_row(functions: Sequence[Callable[[Rows], Floats]], tile: RowsBySolver) -> Floats:
    """Each solver's function (b, q, k), for all a tile's rows; NaN where a solver lacks a row."""
    span, parts = tile
    blocks = []
    for function, rows in zip(functions, parts, strict=True):
        values = function(rows)
        blocks.append(np.full((span_length(span), *values.shape[1:]), np.nan))
        blocks[-1][rows.positions - span.start] = values
    return np.concatenate(blocks, axis=1)
