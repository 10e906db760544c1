"""The leave-one-out accuracy: how well each training row is predicted from all the others.

It is the weighted correlation of y with its left-out prediction, once the covariates' fitted part
is taken from both. Otherwise a trait that sex explains would seem well predicted by any markers.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import ROWS
from bigridge.blocks.views import Selection
from bigridge.design.frame import Frame
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.results.cohort_fit import CohortFit, coefficients
from bigridge.results.intervals import stream_intervals
from bigridge.results.smoother import Smoother
from bigridge.routes.rows import LeftOut, Tile

MOST_ROWS = 20_000
"""Where each row costs a solve, so many serve: a correlation then has an error under 0.01."""


def is_free(fits: Sequence[CohortFit]) -> bool:
    """Whether it takes neither a pass nor a factorisation."""
    first = fits[0]
    needs_coef = first.reduction.layout.n_covariates and not all(fit.has("coef") for fit in fits)
    return first.basis.is_complete and not first.basis.row_passes and not needs_coef


def measure_accuracy(fits: Sequence[CohortFit]) -> None:
    """Give each fit its `loo_accuracy`. Tall data takes a pass, over a sample if it can."""
    if fits[0].loo_accuracy is not None:
        return
    reduction = fits[0].reduction
    reduction.require_complete("The leave-one-out accuracy")
    effects = _covariate_effects(fits)
    samples = [_sample(fit) for fit in fits]
    if all(samples):
        parts = zip(reduction.frames, effects, filter(None, samples), strict=True)
        sums = [_sums(*each) for each in parts]
    else:
        job = partial(_tile_sums, reduction.frames, effects, [fit.smoother for fit in fits])
        total = sum(reduction.training_rows("Leaving one out").map(job, 0, "Leaving one out"))
        sums = np.split(total, np.cumsum([len(fit.posteriors) for fit in fits])[:-1], axis=1)
    for fit, own in zip(fits, sums, strict=True):
        # With no signal, a row's prediction is the others' mean, which correlates with it at -1.
        # And a penalty for each component was found with the row left in.
        choices = fit.posteriors.choices
        has_none = (choices.status == "no signal") | choices.has("component_penalties")
        fit.loo_accuracy = np.where(has_none, np.nan, _correlations(own))


def _covariate_effects(fits: Sequence[CohortFit]) -> list[Floats]:
    """Those of each frame's u, (f, q)."""
    frames = [fit.cohort.frame for fit in fits]
    if not fits[0].reduction.layout.n_covariates:
        return [frame.y_loadings for frame in frames]
    pairs = zip(frames, coefficients(fits), strict=True)
    return [frame.y_loadings - frame.x_loadings @ coef for frame, coef in pairs]


def _sample(fit: CohortFit) -> LeftOut | None:
    """Evenly spaced rows, where they cost much less than all the rows in U would."""
    reduction, n_rows = fit.reduction, fit.reduction.layout.n_input_rows
    if not fit.basis.row_passes:
        return fit.basis.left_out(reduction, fit.posteriors[0], MOST_ROWS)
    # Only a whole pass can tell that data which is opened anew is what was summarised.
    is_sound = reduction.training.is_open and fit.posteriors.is_ordinary
    rows = np.arange(0, n_rows, 1 + (n_rows - 1) // MOST_ROWS)
    if is_sound and fit.has_own_basis:
        return _predicted(fit, rows)
    if is_sound and len(rows) < n_rows:
        # Picking rows takes more room than reading them all. Any other fault comes again then.
        with suppress(BigridgeError):
            return _predicted(fit, rows)
    return None


def _predicted(fit: CohortFit, rows: Indices) -> LeftOut | None:
    """A training row's leverage is w se²/σ², with se that of its predicted mean."""
    data, responses = fit.reduction.training.dataset(), fit.cohort.responses
    chosen = Dataset(**{role: Selection(each, ROWS, rows) for role, each in data.roles().items()})
    values = RowReader(chosen).read(slice(0, len(rows)))
    kept = values.observed[:, responses[0]]
    if not kept.any():
        return None
    values = values.take(kept)
    new = NewRows(
        Selection(data.x, ROWS, rows[kept]),
        ArraySource(values.covariates, "covariates"),
        ArraySource(np.full(kept.sum(), np.inf), "weights"),
        fit.reduction.options.missing,
    )
    predicted = np.concatenate(list(stream_intervals([fit], new, ["prediction", "se"])))
    y, weights = values.responses[:, responses], values.weights[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        slack = 1 - weights * predicted[..., 1] ** 2 / fit.uncertainty.noise_variances
    residuals = np.sqrt(weights) * (y - predicted[..., 0])
    whitened = fit.cohort.frame.whiten(values.covariates)
    return LeftOut.of(values.weights, whitened, y, residuals, slack)


def _tile_sums(
    frames: Sequence[Frame], effects: Sequence[Floats], smoothers: Sequence[Smoother], tile: Tile
) -> Floats:
    parts = []
    for frame, effect, smoother, rows in zip(frames, effects, smoothers, tile[1], strict=True):
        whitened = rows.fixed[:, int(frame.intercept) :] / np.sqrt(rows.weights)[:, None]
        sample = LeftOut(rows.weights, whitened, rows.y, *smoother.residuals(rows))
        parts.append(_sums(frame, effect, sample))
    return np.hstack(parts)


def _sums(frame: Frame, effects: Floats, rows: LeftOut) -> Floats:
    """Weighted sums (6, q) of 1, a, b, a², b² and ab, for the observed a and the predicted b."""
    errors = rows.residuals / rows.slack / np.sqrt(rows.weights)[:, None]
    weights = rows.weights[:, None] * np.isfinite(errors)
    a = rows.y - frame.y_centre - rows.whitened @ effects
    b = a - np.nan_to_num(errors)
    return np.array([(weights * each).sum(axis=0) for each in (1, a, b, a * a, b * b, a * b)])


@np.errstate(divide="ignore", invalid="ignore")
def _correlations(sums: Floats) -> Floats:
    a, b, aa, bb, ab = sums[1:] / sums[0]
    return (ab - a * b) / np.sqrt((aa - a * a) * (bb - b * b))
