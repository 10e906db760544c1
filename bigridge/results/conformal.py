"""Predictive intervals from the leave-one-out residuals of rows with like predictions.

They assume that new rows are like the training rows, but no shape or constant size of the noise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.results import cautions
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.means import planes_of, stream_means
from bigridge.results.smoother import Smoother
from bigridge.routes.rows import Tile
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.spectrum import PerResponse
from bigridge.spectrum.verdicts import Doubt, Verdict, first_verdicts

_MOST_ROWS, _FEWEST_ROWS = 100_000, 1000  # in the sample, as the budget allows
_ROW_BYTES = 96  # for each response: three numbers, and copies of them
_MOST_BINS, _LEAST_IN_BIN, _LEAST_OUTSIDE = 40, 400, 20
_MOST_CROSSING = 0.2
_SLACK = 1e-9  # 1 - 0.95 is not quite 0.05
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Bins:
    """For one response: B ranges of the prediction, and the margins (B, 2) of each at weight 1."""

    edges: Floats
    margins: Floats

    @classmethod
    def of(cls, sample: Floats, level: float) -> Self:
        """`sample` (n, 3) has fitted values, leave-one-out predictions and √w · their residuals."""
        sample = sample[np.isfinite(sample).all(axis=1)]
        fitted, left_out, residuals = sample[np.argsort(sample[:, 0])].T
        if _rank(len(sample), level) < 1:
            needed = math.ceil(2 / (1 - level) - 1 - _SLACK)
            raise BigridgeError(
                f"A conformal interval at level {level:g} needs {needed:,} training rows that can "
                f"be left out, and there are {len(sample):,}. Lower the level, or use "
                'method="student".'
            )
        size = max(
            len(sample) // _MOST_BINS, _LEAST_IN_BIN, math.ceil(_LEAST_OUTSIDE / (1 - level))
        )
        cuts = _cuts(fitted, left_out, size)
        margins = []
        for part in map(np.sort, np.split(residuals, cuts)):
            rank = _rank(len(part), level)
            margins.append([part[rank - 1], part[-rank]])
        return cls(
            np.array([(fitted[cut - 1] + fitted[cut]) / 2 for cut in cuts]), np.array(margins)
        )

    def at(self, predictions: Floats) -> Floats:
        """(b, 2)."""
        return self.margins[np.searchsorted(self.edges, predictions)]


def stream_conformal(
    fits: Sequence[CohortFit], new: NewRows, wanted: Sequence[str], level: float
) -> Iterator[Floats]:
    """Yield the `wanted` fields (b, q, k) for consecutive blocks of rows.

    The first call on a tall fit reads the training data once. A wide fit never does.
    """
    reduction = fits[0].reduction
    samples = [one for each in _left_out(fits) for one in np.hsplit(each, each.shape[1] // 3)]
    bins = [Bins.of(samples[at], level) for at in reduction.order]
    cautions.warn(fits, (doubt for fit in fits for doubt in fit.posteriors.gather(_doubt)))
    reader, start = NewRowReader(new), 0
    for means in stream_means(reduction, planes_of(fits), new):
        scales = np.sqrt(reader.noise(slice(start, start + len(means))))[:, None]
        margins = [each.at(column) for each, column in zip(bins, means.T, strict=True)]
        lower, upper = means + scales * np.transpose(margins, (2, 1, 0))
        values = {"prediction": means, "lower": lower, "upper": upper}
        yield np.stack([values[name] for name in wanted], axis=-1)
        start += len(means)


def _rank(count: int, level: float) -> int:
    """Between this order statistic and its mirror, a new residual falls with at least `level`."""
    return math.floor((count + 1) * (1 - level) / 2 + _SLACK)


def _cuts(fitted: Floats, left_out: Floats, size: int) -> list[int]:
    """Where to cut ascending `fitted` into runs of at least `size`.

    A row's own y moves its fitted value one way and its leave-one-out prediction the other. Where
    that is what orders the rows, as with little signal or few distinct rows, a cut would sort them
    by their residuals. So a cut is made only where few rows have the two on opposite sides.
    """
    middles = (fitted[1:] + fitted[:-1]) / 2
    lows, highs = np.sort(np.minimum(fitted, left_out)), np.sort(np.maximum(fitted, left_out))
    crossing = np.searchsorted(lows, middles, "right") - np.searchsorted(highs, middles, "left")
    cuts = [0]
    for cut in map(int, 1 + np.flatnonzero(crossing <= _MOST_CROSSING * size)):
        if cuts[-1] + size <= cut <= len(fitted) - size:
            cuts.append(cut)
    return cuts[1:]


def _left_out(fits: Sequence[CohortFit]) -> list[Floats]:
    """Each cohort's sample (n, 3q), as `Bins.of` takes it for each response; gathered once."""
    known = [fit.left_out for fit in fits if fit.left_out is not None]
    if known:
        return known
    reduction, q = fits[0].reduction, fits[0].reduction.layout.n_responses
    rows = reduction.training_rows("A conformal interval")
    affordable = reduction.resources(portable=False).limit // (4 * _ROW_BYTES * q)
    share = min(_MOST_ROWS, max(_FEWEST_ROWS, affordable)) / min(
        cohort.frame.n_rows for cohort in reduction.cohorts
    )
    job = partial(_sample_tile, [fit.smoother for fit in fits], share)
    sample = np.concatenate(list(rows.map(job, 24 * q, "Leaving one out")))
    ends = np.cumsum([3 * len(fit.posteriors) for fit in fits])
    samples = np.hsplit(sample.reshape(len(sample), 3 * q), ends[:-1])
    for fit, own in zip(fits, samples, strict=True):
        fit.left_out = own
    return samples


def _sample_tile(smoothers: Sequence[Smoother], share: float, tile: Tile) -> Floats:
    """That share of the rows; NaN where a cohort lacks one."""
    span, parts = tile
    blocks = []
    for smoother, rows in zip(smoothers, parts, strict=True):
        weighted, slack = smoother.residuals(rows)
        residuals = weighted / np.sqrt(rows.weights)[:, None]
        columns = rows.y - residuals, rows.y - residuals / slack, weighted / slack
        block = np.full((span.stop - span.start, len(smoother.responses), 3), np.nan)
        block[rows.positions - span.start] = np.stack(columns, axis=-1)
        blocks.append(block)
    sample = np.concatenate(blocks, axis=1)
    # Multiples of the golden ratio spread evenly, follow no period of the file, and need no seed.
    chosen = np.arange(span.start, span.stop) * _GOLDEN % 1 < share
    return sample[chosen & np.isfinite(sample).any(axis=(1, 2))]


def _doubt(posterior: Posterior) -> PerResponse:
    return first_verdicts(posterior, _on_left_out_rows(posterior))


def _on_left_out_rows(posterior: Posterior) -> Iterator[Verdict]:
    """Whether a row that is left out has still had its say."""
    if posterior.choice.component_penalties is not None:
        cause = 'This rule\'s components were found with every row left in. Use "mml" or "loo"'
        yield Verdict(posterior.edf > 0.1 * posterior.dof, _optimistic(cause))
    redundant = posterior.choice.details.get("redundant_rows", 0)
    cause = "Some rows follow from the others. Keep one of each, and do not centre beforehand"
    yield Verdict(redundant > 0.1 * posterior.sums.residual_df, _optimistic(cause))


def _optimistic(cause: str) -> Doubt:
    return Doubt("optimistic", f"These conformal intervals may be too narrow. {cause}.")
