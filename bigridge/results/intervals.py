"""Standard errors and intervals of predictions, and of genetic values g = (x - x̄)ᵀβ."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from bigridge.arrays import Floats, in_step, joined, reciprocal
from bigridge.blocks.indicators import NO_LEVEL
from bigridge.blocks.source import ROWS
from bigridge.engine.tiles import product_form
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRows
from bigridge.kernels.tile import Tile
from bigridge.results.accuracy import warn_if_variances_cancel
from bigridge.results.cautions import warn_of_coefficients, warn_of_predictions
from bigridge.results.conformal import asked_bins, have_bins, needed_bins, with_conformal_ends
from bigridge.results.contrasts import covariance_of
from bigridge.results.levels import unfitted_variances, with_levels
from bigridge.results.means import stream_means
from bigridge.results.missing_calls import MissingCalls
from bigridge.results.posterior import Posterior
from bigridge.results.row_sums import row_sums
from bigridge.results.solution import Solution
from bigridge.results.untold import may_leave_untold, stream_untold
from bigridge.solvers.new_rows import Report
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import Uncertainty, student_margins

IntervalMethod: TypeAlias = Literal["auto", "student", "conformal"]
ESTIMATED = ("prediction", "se", "lower", "upper")
GENETIC = ("genetic_value", "se", "reliability", "lower", "upper", "call_rate")


class Interval(NamedTuple):
    lower: Floats
    upper: Floats


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise BigridgeError(
            f"level={level!r} is not a probability. Pass one between 0 and 1, like 0.95."
        )


def stream_intervals(
    posterior: Posterior,
    new: NewRows,
    wanted: Sequence[str],
    level: float,
    method: IntervalMethod,
    noise: bool,
    calls: MissingCalls | None,
) -> Iterator[Floats]:
    """Yield the `wanted` ones of the ESTIMATED fields, (b, q, k), less any `Posterior.offset`."""
    solved, has_ends, bins = posterior.as_solved(new), "lower" in wanted, None
    if has_ends and noise and method != "student":
        bins = (asked_bins if method == "conformal" else needed_bins)(posterior, level)
    by_student = has_ends & (True if bins is None else ~have_bins(bins))
    if "se" in wanted or np.any(by_student):
        warn_of_predictions(posterior, noise, by_student)
        blocks = stream_student(posterior, solved, level if np.any(by_student) else None)
    else:
        means = stream_means(posterior.reduction, posterior.solved_planes(), solved)
        blocks = (np.repeat(each[..., None], len(ESTIMATED), axis=-1) for each in means)
    if bins is not None:
        blocks = with_conformal_ends(blocks, bins, new)
    places = list(map(ESTIMATED.index, wanted))
    for block, _ in _widened(blocks, posterior, new, level, calls):
        yield block[..., places]


def stream_student(posterior: Posterior, solved: NewRows, level: float | None) -> Iterator[Floats]:
    """Yield the ESTIMATED fields (b, q, 4) of the normal model, taking each row to be complete.

    The rows are in the solved columns. With no `level`, the ends are the prediction itself.
    """

    def report(each: Solution) -> Report:
        return partial(_report, level, posterior.uncertainty(each))

    return _stream(posterior, solved, len(ESTIMATED), report)


def stream_genetic(
    posterior: Posterior,
    new: NewRows,
    centred: NewRows,
    wanted: Sequence[str],
    level: float | None,
    calls: MissingCalls | None,
) -> Iterator[Floats]:
    """Yield the `wanted` ones of the GENETIC fields, (b, q, k), less any `Posterior.offset`.

    `centred` has the `new` rows as the posterior is to take them. With u such a row once it is
    scaled, the reliability is 1 - PEV/(σ²/λ·‖u‖²), where what the row does not tell adds to both.
    """

    def report(each: Solution) -> Report:
        standard, uncertainty = each.standardisation, posterior.uncertainty(each)
        has_prior = (uncertainty.coef_variance > 0) & (len(posterior.unpenalised) == 0)
        prior = np.where(has_prior, uncertainty.coef_variance, np.nan)
        centre = standard.y_centre, standard.centre_leverage
        return partial(_genetic_report, level, uncertainty, *centre, prior)

    warn_of_coefficients(posterior)
    has_signal = posterior.choice.status != "no signal"  # or all the values are 0, and rank nothing
    blocks = _stream(posterior, posterior.as_solved(centred), len(ESTIMATED) + 1, report)
    for block, untold in _widened(blocks, posterior, new, level or 0.5, calls):
        value, se, lower, upper, prior = np.moveaxis(block, -1, 0)
        prior = prior + untold[:, :-1]
        reliability = np.maximum(prior - se**2, 0) * reciprocal(prior) * has_signal
        call_rate = np.broadcast_to(untold[:, -1:], se.shape)
        fields = dict(zip(GENETIC, (value, se, reliability, lower, upper, call_rate), strict=True))
        yield np.stack([fields[name] for name in wanted], axis=-1)


def stream_bare_genetic(
    posterior: Posterior, new: NewRows, wanted: Sequence[str], calls: MissingCalls | None
) -> Iterator[Floats]:
    """Yield the `wanted` ones of the GENETIC fields, with NaN for all that rest on errors."""
    q, p = posterior.coef().shape
    planes = [plane.about_the_mean() for plane in posterior.planes()]
    values = stream_means(posterior.data, planes, new, calls)
    resources, form = posterior.data.resources(new.x.portable), product_form(new.x, 1)
    gaps = (sums for _, sums in row_sums(new.x, _gaps, form, 1, resources, None, is_secondary=True))
    # Under "drop", absent variants already have their means, and so are not among the gaps.
    n_filled = new.alignment.is_absent.sum() if new.alignment and new.missing == "drop" else 0
    for block, counts in in_step(values, gaps):
        fields = np.full((len(block), q, len(wanted)), np.nan)
        fields[..., wanted.index("genetic_value")] = block
        fields[..., wanted.index("call_rate")] = 1 - (counts + n_filled) / p
        yield fields


def _gaps(tile: Tile, first_row: int, columns: slice) -> Floats:
    return tile.gaps_by_row()[:, None].astype(float)


def prediction_covariance(posterior: Posterior, new: NewRows) -> Floats:
    """The covariance (q, b, b). A row's gaps are its own, but rows may share a new level."""
    new = with_levels(posterior, new)
    matrices, n_rows = covariance_of(posterior, new), new.x.shape[ROWS]
    calls = MissingCalls.of(posterior.data, new, posterior.planes, are_bare=False)
    if n_rows and may_leave_untold(posterior, new):
        untold = joined(stream_untold(posterior, new, calls), n_rows)
        matrices[:, range(n_rows), range(n_rows)] += untold[:, :-1].T
    for codes, variances in zip(new.levels, unfitted_variances(posterior, new.levels), strict=True):
        is_shared = (codes[:, None] == codes) & (codes != NO_LEVEL) & ~np.eye(n_rows, dtype=bool)
        matrices += is_shared * variances.T[..., None]
    if calls:
        calls.report()
    return matrices


def _stream(
    posterior: Posterior, new: NewRows, width: int, report_of: Callable[[Solution], Report]
) -> Iterator[Floats]:
    def of_batch(solutions: Sequence[Solution]) -> Iterator[Floats]:
        warn_if_variances_cancel(solutions)
        return posterior.report(solutions, new, map(report_of, solutions))

    posterior.solved_coef()  # one pass for all the responses
    return posterior.widened.stream(of_batch, (new.x.shape[ROWS], width))


def _widened(
    blocks: Iterable[Floats],
    posterior: Posterior,
    new: NewRows,
    level: float,
    calls: MissingCalls | None,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each block with its `stream_untold`, which its first four fields now allow for."""
    if not may_leave_untold(posterior, new):
        nothing = np.append(np.zeros(len(posterior.choice)), 1.0)
        yield from ((each, np.broadcast_to(nothing, (len(each), len(nothing)))) for each in blocks)
        return
    dof = posterior.scalar("dof")
    for block, untold in in_step(blocks, stream_untold(posterior, new, calls)):
        sd, (_, se, lower, upper, *_) = np.sqrt(untold[:, :-1]), np.moveaxis(block, -1, 0)
        half = (upper - lower) / 2
        wider = np.hypot(half, student_margins(sd, dof, level)[..., 1]) - half
        block[..., 1:4] = np.stack([np.hypot(se, sd), lower - wider, upper + wider], axis=-1)
        yield block, untold


def _report(
    level: float | None,
    uncertainty: Uncertainty,
    means: Floats,
    projection: Projection,
    squared_norms: Floats,
) -> Floats:
    fields = np.repeat(means[..., None], len(ESTIMATED), axis=-1)
    fields[..., 1] = uncertainty.standard_errors(projection)
    if level is not None:
        fields[..., 2:] += uncertainty.margins(projection, level)
    return fields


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
    """The ESTIMATED fields of genetic values, whose PEV is σ²uᵀA⁻¹u; and their prior variances."""
    projection = projection._replace(noise=np.maximum(projection.noise - centre_leverage, 0))
    fields = _report(level, uncertainty, means - centre, projection, squared_norms)
    return np.dstack([fields, np.outer(squared_norms, prior_variances)])
