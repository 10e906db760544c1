"""How the fit treats each training row, and how it would vary over repeated samples."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, reciprocal
from bigridge.errors import BigridgeError, DataWarning, require_count
from bigridge.formats.table import Text
from bigridge.planning import steps
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior
from bigridge.results.smoother import FIELDS, Smoother, by_row, rows_of
from bigridge.results.solution import Solution
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.training_rows import left_out_by_solves, row_image
from bigridge.spectrum.marginals import Projection


def stream_diagnostics(posterior: Posterior) -> Iterator[Floats]:
    """Yield the FIELDS (b, q, 6) for consecutive rows of X; NaN where a row was left out."""
    require_spectrum(posterior.data, Need.EVERY_ROW, "Diagnosing rows")
    y, start = posterior.given_y(), 0
    shape = posterior.data.layout.n_input_rows, len(FIELDS)
    for block in posterior.stream(partial(_diagnose, posterior), shape, whole=True):
        if y:
            residuals = block[..., FIELDS.index("residual")]
            block[..., FIELDS.index("fitted")] = (
                y.read(slice(start, start + len(block))) - residuals
            )
        start += len(block)
        yield block


def id_columns(reduction: Reduction) -> dict[str, Text] | None:
    """The ids of the training rows. A loaded fit reads them from their file, which may be gone."""
    try:
        ids = reduction.training.row_ids()
    except BigridgeError as error:
        cause = str(error)
    else:
        if ids is None or len(ids.individual) == reduction.layout.n_input_rows:
            return ids.columns() if ids else None
        cause = "Their file now has another number of rows."
    message = f"The rows are in the order of X, but their ids could not be read. {cause}"
    warnings.warn(message, DataWarning, stacklevel=3)
    return None


def influence(posterior: Posterior, row: int) -> Floats:
    """β - β₍ᵢ₎ (q, p). In the solved columns that is A⁻¹x̃ᵢwᵢ times the leave-one-out residual."""
    steps.for_each_coefficient(posterior.data, "Influence", 3)
    row = require_count("row", row, 0, posterior.data.layout.n_input_rows - 1)

    def change(solution: Solution) -> tuple[Floats]:
        pull = _pull_in_coordinates if isinstance(solution.solver, EigenSolver) else _pull_by_solves
        scaled, on_whitened = pull(solution, row)
        standard, coef = solution.standardisation, solution.in_data_units(scaled)
        covariate_coef = standard.whitener @ (on_whitened - standard.x_loadings @ coef)
        plane = Plane(solution.responses, standard, coef, covariate_coef, np.zeros(coef.shape[1]))
        return (posterior.as_given(plane, is_change=True).coef.T,)

    return posterior.collect_each(change)[0]


class SamplingError(NamedTuple):
    """The estimate's behaviour over repeated draws of the noise, at a fixed penalty."""

    variance: Floats  # of each coefficient, in the data's units
    squared_bias: Floats  # summed over the span of V, on the scale of the penalty
    mse: Floats  # likewise: the squared bias plus the total variance


def sampling_error(posterior: Posterior, truth: Floats | None) -> list[Floats]:
    """Var β̂ = σ² V diag(e/(e + λ)²) Vᵀ and bias -s α, for α = Vᵀβ at `truth` (q, p) or the fit."""
    require_spectrum(posterior.data, Need.EVERY_COLUMN, "The sampling error")
    steps.for_each_coefficient(posterior.data, "The sampling error", 4)
    solved = None if truth is None else posterior.coef_as_solved(truth)

    def errors(solution: Solution) -> SamplingError:
        reduction, solver, spectral = solution
        noise = spectral.gather(lambda each: each.sigma2[:, None])
        along = noise * spectral.gather(lambda each: each.gains**2) * solver.values
        weigh = partial(Projection.weigh, variances=np.hstack([along, 0 * noise, noise]))
        scaled = posterior.map_columns(solution, weigh, len(spectral))
        variance = scaled.T * posterior.scales(solver.responses[0]) ** 2
        if solved is None:
            alpha = spectral.gather(lambda each: each.mean)
        else:
            contrasts = solved[solver.responses] * reciprocal(solver.standardisation.multiplier)
            alpha = solution.eigen.coordinates_of(reduction, contrasts.T).T
        squared_bias = ((alpha * spectral.gather(lambda each: each.shrunk)) ** 2).sum(axis=1)
        return SamplingError(variance, squared_bias, squared_bias + along.sum(axis=1))

    return posterior.collect_each(errors, whole=True)


def _diagnose(posterior: Posterior, solutions: Sequence[Solution]) -> Iterator[Floats]:
    functions, q = [], sum(len(each.responses) for each in solutions)
    for each in solutions:
        own, averaged = Smoother.of(each), posterior.for_errors(each.responses, each.spectral)
        for_errors = (
            own if averaged is each.spectral else Smoother.of(each._replace(spectral=averaged))
        )
        functions.append(partial(own.diagnose, for_errors))
    return rows_of(solutions).map(partial(by_row, functions), 8 * len(FIELDS) * q, "Diagnosing")


def _pull_in_coordinates(solution: Solution, row: int) -> tuple[Floats, Floats]:
    """One row's pull on β̃ (p, q), and on the coefficients of the whitened covariates (f, q)."""
    reduction, solver, spectral = solution
    (rows,) = rows_of([solution]).one(row)
    residuals, slack = Smoother.of(solution).residuals(rows)
    # A row that determines a covariate is absorbed by it, and so has no pull on β.
    pulls = residuals / slack if rows.predictable.all() else np.zeros_like(residuals)
    gains = spectral.gather(lambda each: each.gains) * np.sqrt(solver.values)
    whitened = rows.fixed[:, int(solver.standardisation.intercept) :]
    return solver.combine(reduction, gains.T * (rows.left.T @ pulls)), whitened.T @ pulls


def _pull_by_solves(solution: Solution, row: int) -> tuple[Floats, Floats]:
    """`_pull_in_coordinates`, for a solver that has no eigenvectors."""
    reduction, solver, spectral = solution
    standard, penalty = solver.standardisation, spectral.choice.penalty.item()
    if math.isfinite(penalty):
        rows = left_out_by_solves(reduction, solver, spectral, np.array([row]))
        if (pulls := np.nan_to_num(rows.residuals / rows.slack)).any():
            image = row_image(reduction, solver, row) * pulls
            solved = solver.inverse(reduction, penalty, 1).solve(image)
            (scaled,) = solver.side.coefficients(reduction, [solver.side], [solved])
            return scaled, rows.whitened.T * np.sqrt(rows.weights) * pulls
    return np.zeros((len(standard.multiplier), 1)), np.zeros_like(standard.y_loadings)
