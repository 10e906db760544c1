"""Standard errors and intervals of predictions, and of genetic values g = (x - x̄)ᵀβ."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, reciprocal
from bigridge.blocks.source import ROWS
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.results.accuracy import warn_if_variances_cancel
from bigridge.results.posterior import Posterior, Solution
from bigridge.solvers.new_rows import Report
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import Uncertainty

GENETIC = ("genetic_value", "se", "reliability")


class Interval(NamedTuple):
    lower: Floats
    upper: Floats


def stream_intervals(
    posterior: Posterior, new: NewRows, wanted: Sequence[str], level: float
) -> Iterator[Floats]:
    """Yield the `wanted` fields (b, q, k) for blocks of rows in the solved columns."""
    return _stream(
        posterior,
        new,
        len(wanted),
        lambda each: partial(_report, wanted, level, each.spectral.uncertainty()),
    )


def stream_genetic(posterior: Posterior, new: NewRows, level: float | None) -> Iterator[Floats]:
    """Yield the GENETIC fields, and at a `level` its interval, (b, q, k) for blocks of rows.

    The rows are in the solved columns, and have no noise.
    """

    def report(each: Solution) -> Report:
        standard, uncertainty = each.standardisation, each.spectral.uncertainty()
        prior = uncertainty.coef_variance * (len(posterior.unpenalised) == 0)
        centre = standard.y_centre, standard.centre_leverage
        return partial(_genetic_report, level, uncertainty, *centre, prior)

    return _stream(posterior, new, len(GENETIC) + 2 * (level is not None), report)


def _stream(
    posterior: Posterior, new: NewRows, width: int, report_of: Callable[[Solution], Report]
) -> Iterator[Floats]:
    def of_batch(solutions: Sequence[Solution]) -> Iterator[Floats]:
        warn_if_variances_cancel(solutions)
        return posterior.report(solutions, new, map(report_of, solutions))

    posterior.solved_coef()  # one pass for all the responses
    return posterior.stream(of_batch, (new.x.shape[ROWS], width))


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise BigridgeError(
            f"level={level!r} is not a probability. Pass one between 0 and 1, like 0.95."
        )


def _report(
    wanted: Sequence[str],
    level: float,
    uncertainty: Uncertainty,
    means: Floats,
    projection: Projection,
    squared_norms: Floats,
) -> Floats:
    values = {"prediction": means}
    if "se" in wanted:
        values["se"] = uncertainty.standard_errors(projection)
    if "lower" in wanted:
        margins = uncertainty.margins(projection, level)
        values["lower"], values["upper"] = means + margins[..., 0], means + margins[..., 1]
    return np.stack([values[name] for name in wanted], axis=-1)


def _genetic_report(
    level: float | None,
    uncertainty: Uncertainty,
    centre: Floats,
    centre_leverage: float,
    prior_variances: Floats,
    means: Floats,
    projection: Projection,
    squared_norms: Floats,
) -> Floats:
    """Report the genetic values of new rows with their errors and reliabilities.

    With u the centred, scaled row, PEV = σ²uᵀA⁻¹u and the reliability is 1 - PEV/(σ²/λ·‖u‖²).
    """
    projection = projection._replace(noise=np.maximum(projection.noise - centre_leverage, 0))
    values, errors = means - centre, uncertainty.standard_errors(projection)
    prior = np.outer(squared_norms, prior_variances)
    reliability = np.maximum(prior - errors**2, 0) * reciprocal(prior)  # 0 for a row of only gaps
    fields = [values, errors, np.where(prior_variances > 0, reliability, np.nan)]
    if level is not None:
        fields += list(values + np.moveaxis(uncertainty.margins(projection, level), -1, 0))
    return np.stack(fields, axis=-1)
