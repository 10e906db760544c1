"""Predictive intervals from the leave-one-out residuals of rows with like predictions.

They assume that new rows are like the training rows, but no shape or constant size of the noise.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Mask
from bigridge.blocks.source import COLUMNS
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.numerics.conformal import LEVELS, binned_quantiles, bins_at, margins_at, rows_needed
from bigridge.planning import steps
from bigridge.results import cautions
from bigridge.results.posterior import Posterior
from bigridge.results.residuals import doubts_of_residuals
from bigridge.results.smoother import Smoother, by_row, rows_of
from bigridge.results.solution import Solution
from bigridge.solvers.cholesky.solver import CholeskySolver
from bigridge.solvers.rows import Rows, RowsBySolver
from bigridge.solvers.training_rows import evenly_spaced, left_out_by_solves
from bigridge.spectrum.doubts import Doubt, Doubts, Verdict, first_verdicts
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.thresholds import thresholds

_FEWEST_ROWS = 1000  # in the sample, whatever the budget
_GOLDEN = (math.sqrt(5) - 1) / 2


def asked_bins(posterior: Posterior, level: float) -> Floats:
    """Every response's bins (q, B, 3), for a caller who asked for conformal intervals."""
    if level > LEVELS[-1]:
        raise BigridgeError(
            f"A conformal interval has a level of at most {LEVELS[-1]:g}, and {level:g} was asked "
            'for. Lower it, or use method="student".'
        )
    bins = bins_at(_quantiles(posterior), level)
    if not have_bins(bins).all():
        raise BigridgeError(
            f"A conformal interval at level {level:g} needs {rows_needed(level):,} training rows "
            'that can be left out, and there are fewer. Lower the level, or use method="student".'
        )
    cautions.warn(posterior.data.layout, posterior.gather(_doubt))
    return bins


def needed_bins(posterior: Posterior, level: float) -> Floats | None:
    """The bins (q, B, 3) of the responses whose residuals are not normal, and NaN for the rest."""
    if (quantiles := needed_quantiles(posterior)) is None:
        return None
    return np.where(_are_needed(posterior)[:, None, None], bins_at(quantiles, level), np.nan)


def needed_quantiles(posterior: Posterior) -> Floats | None:
    """The quantiles, if some residuals are not normal and the training rows can be had."""
    if _are_needed(posterior).any():
        with suppress(BigridgeError):  # the Student intervals then warn
            return _quantiles(posterior)
    return None


def with_conformal_ends(blocks: Iterable[Floats], bins: Floats, new: NewRows) -> Iterator[Floats]:
    """Set the last two fields of blocks (b, q, 4) from the first, in the responses with `bins`."""
    reader, start = NewRowReader(new), 0
    for block in blocks:
        scales = np.sqrt(reader.noise(slice(start, start + len(block))))[:, None]
        for response in np.flatnonzero(have_bins(bins)):
            means = block[:, response, 0]
            block[:, response, 2:] = means[:, None] + scales * margins_at(bins[response], means)
        start += len(block)
        yield block


def have_bins(bins: Floats) -> Mask:
    return ~np.isnan(bins[:, 0, 1])


def _are_needed(posterior: Posterior) -> Mask:
    is_abnormal = doubts_of_residuals(posterior).astype(bool)
    return (
        is_abnormal & ~posterior.gather(_doubt).astype(bool) if is_abnormal.any() else is_abnormal
    )


def _quantiles(posterior: Posterior) -> Floats:
    """The first call on a tall fit reads the training data once. A wide fit never does."""
    return posterior.once("conformal_quantiles", lambda: binned_quantiles(_all_samples(posterior)))


def _all_samples(posterior: Posterior) -> Floats:
    """Each response's sample of training rows, (q, n, 3), as `binned_quantiles` takes it."""
    data = posterior.data
    count = min(thresholds.most_conformal_rows, max(_FEWEST_ROWS, steps.conformal_rows(data)))
    share = count / min(side.standardisation.n_rows for side in data.sides)
    # Only a whole pass can tell that data which is opened anew is what was summarised.
    is_unchanged = data.route.axis == COLUMNS or data.training.is_open
    return posterior.collect(partial(_samples, share), whole=not is_unchanged)


def _samples(share: float, solutions: Sequence[Solution]) -> list[Floats]:
    if isinstance(solutions[0].solver, CholeskySolver):
        return [_sample_by_solves(share, each) for each in solutions]
    functions = [partial(_sampled_fields, Smoother.of(each)) for each in solutions]
    ends = np.cumsum([len(each.responses) for each in solutions])
    job = partial(_sample_tile, functions, share)
    sample = np.concatenate(list(rows_of(solutions).map(job, 24 * ends[-1], "Leaving one out")))
    return np.split(sample.swapaxes(0, 1), ends[:-1])


def _sample_by_solves(share: float, solution: Solution) -> Floats:
    """A sample (1, n, 3) that spares a large fit its eigensolve."""
    n_rows = solution.reduction.layout.n_input_rows
    positions = evenly_spaced(n_rows, math.ceil(share * n_rows))
    rows, sample = left_out_by_solves(*solution, positions), np.full((len(positions), 1, 3), np.nan)
    sample[: len(rows.y)] = _fields(rows.y, rows.weights, rows.residuals, rows.slack)
    return sample.swapaxes(0, 1)


def _sample_tile(
    functions: Sequence[Callable[[Rows], Floats]], share: float, tile: RowsBySolver
) -> Floats:
    """Sample this `share` of a tile's rows, (b, q, 3), chosen by their positions alone."""
    # Multiples of the golden ratio spread evenly, follow no period of the file, and need no seed.
    chosen = np.arange(tile[0].start, tile[0].stop) * _GOLDEN % 1 < share
    return by_row(functions, tile)[chosen]


def _sampled_fields(smoother: Smoother, rows: Rows) -> Floats:
    return _fields(rows.y, rows.weights, *smoother.residuals(rows))


def _fields(y: Floats, weights: Floats, weighted: Floats, slack: Floats) -> Floats:
    residuals = weighted / np.sqrt(weights)[:, None]
    return np.stack([y - residuals, y - residuals / slack, weighted / slack], axis=-1)


def _doubt(posterior: BatchPosterior) -> Doubts:
    return first_verdicts(posterior, _on_left_out_rows(posterior))


def _on_left_out_rows(posterior: BatchPosterior) -> Iterator[Verdict]:
    """Whether a row that is left out has still had its say."""
    if posterior.choice.component_penalties is not None:
        cause = 'This rule\'s components were found with every row left in. Use "mml" or "loo"'
        yield Verdict(posterior.edf > 0.1 * posterior.dof, _optimistic(cause))
    redundant = posterior.choice.detail("redundant_rows", 0)
    cause = "Some rows follow from the others. Keep one of each, and do not centre beforehand"
    yield Verdict(redundant > 0.1 * posterior.sums.residual_df, _optimistic(cause))


def _optimistic(cause: str) -> Doubt:
    return Doubt("optimistic", f"These conformal intervals may be too narrow. {cause}.")
