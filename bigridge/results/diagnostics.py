"""How the fit treats each training row, and how it would vary over repeated samples."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, span_length
from bigridge.errors import BigridgeError, DataWarning, require_count
from bigridge.formats.table import Text
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.smoother import FIELDS, Smoother
from bigridge.routes.reduction import Reduction
from bigridge.routes.rows import Tile
from bigridge.spectrum.projection import Projection


def stream_diagnostics(fits: Sequence[CohortFit]) -> Iterator[Floats]:
    """Yield the FIELDS (b, q, 6) for consecutive rows of X; NaN where a row was left out."""
    reduction, q = fits[0].reduction, fits[0].reduction.layout.n_responses
    rows = reduction.training_rows("Diagnosing rows")
    job = partial(_diagnose_tile, [fit.smoother for fit in fits], q)
    yield from rows.map(job, 8 * len(FIELDS) * q, "Diagnosing")


def id_columns(reduction: Reduction) -> dict[str, Text] | None:
    """Those of the training rows. A loaded fit reads them from their file, which may be gone."""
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


def influence(fits: Sequence[CohortFit], row: int) -> list[Floats]:
    """For each cohort, β - β₍ᵢ₎ = A⁻¹x̃ᵢwᵢ · (the leave-one-out residual), as (p, q)."""
    reduction = fits[0].reduction
    reduction.require_room("Influence", 3 * reduction.layout.coef_bytes)
    row = require_count("row", row, 0, reduction.layout.n_input_rows - 1)
    parts, changes = reduction.training_rows("Influence").one(row), []
    for fit, rows in zip((each.completed for each in fits), parts, strict=True):
        residuals, slack = fit.smoother.residuals(rows)
        gains = fit.posteriors.gather(lambda each: each.gains) * np.sqrt(fit.cohort.eigenvalues)
        # A row that determines a covariate is absorbed by it, and so has no pull on β.
        pull = rows.left.T @ (residuals / slack) if rows.predictable.all() else 0.0
        changes.append(fit.in_data_units(fit.basis.combine(reduction, gains.T * pull)))
    return changes


class SamplingError(NamedTuple):
    """The estimate's behaviour over repeated draws of the noise, at a fixed penalty."""

    variance: Floats  # of each coefficient, in the data's units
    squared_bias: Floats  # summed over the span of V, on the scale of the penalty
    mse: Floats  # likewise: the squared bias plus the total variance


def sampling_error(fit: CohortFit, truth: Floats | None) -> SamplingError:
    """Var β̂ = σ² V diag(e/(e + λ)²) Vᵀ and bias -s α, for α = Vᵀβ at `truth` (p, q) or the fit."""
    reduction, cohort, posteriors = fit.reduction, fit.cohort, fit.posteriors
    reduction.require_complete("The sampling error")
    along = posteriors.gather(lambda each: np.asarray(each.sigma2)[..., None] * each.gains**2)
    along *= cohort.eigenvalues
    weigh = partial(Projection.weigh, variances=np.pad(along, [(0, 0), (0, 2)]))
    scaled = fit.basis.map_columns(reduction, weigh, len(posteriors))
    variance = scaled.T * cohort.frame.multiplier**2
    if truth is None:
        alpha = posteriors.gather(lambda each: each.mean)
    else:
        alpha = fit.basis.coordinates_of(reduction, fit.on_penalty_scale(truth)).T
    squared_bias = ((alpha * posteriors.gather(lambda each: each.shrunk)) ** 2).sum(axis=1)
    return SamplingError(variance, squared_bias, squared_bias + along.sum(axis=1))


def _diagnose_tile(smoothers: Sequence[Smoother], n_responses: int, tile: Tile) -> Floats:
    span, parts = tile
    block = np.full((span_length(span), n_responses, len(FIELDS)), np.nan)
    for smoother, rows in zip(smoothers, parts, strict=True):
        block[np.ix_(rows.positions - span.start, smoother.responses)] = smoother.diagnose(rows)
    return block
