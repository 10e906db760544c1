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
from bigridge.planning import steps
from bigridge.results import cautions
from bigridge.results.means import stream_means
from bigridge.results.posterior import Posterior, Solution
from bigridge.results.smoother import Smoother, by_row, rows_of
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.rows import Rows, RowsBySolver
from bigridge.spectrum.doubts import Doubt, Doubts, Verdict, first_verdicts
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.thresholds import thresholds

_FEWEST_ROWS = 1000  # in the sample, whatever the budget
_MOST_BINS, _LEAST_IN_BIN, _LEAST_OUTSIDE = 40, 400, 20
_MOST_CROSSING = 0.2
_SLACK = 1e-9  # 1 - 0.95 is not quite 0.05
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Bins:
    """One response's B ranges of the prediction, and the margins (B, 2) of each at weight 1."""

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
        """The margins (b, 2) of these predictions."""
        return self.margins[np.searchsorted(self.edges, predictions)]


def stream_conformal(
    posterior: Posterior, new: NewRows, wanted: Sequence[str], level: float
) -> Iterator[Floats]:
    """Yield the `wanted` fields (b, q, k) for blocks of rows in the solved columns.

    The first call on a tall fit reads the training data once. A wide fit never does.
    """
    require_spectrum(posterior.data, Need.EVERY_ROW, "A conformal interval")
    samples = posterior.once("left_out", partial(_all_samples, posterior))
    bins = [Bins.of(sample, level) for sample in samples]
    cautions.warn(posterior.data.layout, posterior.gather(_doubt))
    reader, start = NewRowReader(new), 0
    for means in stream_means(posterior.reduction, posterior.solved_planes(), new):
        scales = np.sqrt(reader.noise(slice(start, start + len(means))))[:, None]
        margins = [each.at(column) for each, column in zip(bins, means.T, strict=True)]
        lower, upper = means + scales * np.transpose(margins, (2, 1, 0))
        values = {"prediction": means, "lower": lower, "upper": upper}
        yield np.stack([values[name] for name in wanted], axis=-1)
        start += len(means)


def _rank(count: int, level: float) -> int:
    """The rank between which and its mirror a new residual falls with at least `level`."""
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


def _all_samples(posterior: Posterior) -> Floats:
    """Each response's sample of training rows, (q, n, 3), as `Bins.of` takes it."""
    data = posterior.data
    count = min(thresholds.most_conformal_rows, max(_FEWEST_ROWS, steps.conformal_rows(data)))
    share = count / min(side.standardisation.n_rows for side in data.sides)
    return posterior.collect(partial(_samples, share), whole=True)


def _samples(share: float, solutions: Sequence[Solution]) -> list[Floats]:
    smoothers = list(map(Smoother.of, solutions))
    ends = np.cumsum([len(each.responses) for each in solutions])
    job = partial(_sample_tile, smoothers, share)
    sample = np.concatenate(list(rows_of(solutions).map(job, 24 * ends[-1], "Leaving one out")))
    return np.split(sample.swapaxes(0, 1), ends[:-1])


def _sample_tile(smoothers: Sequence[Smoother], share: float, tile: RowsBySolver) -> Floats:
    """Sample this `share` of a tile's rows, (b, q, 3), chosen by their positions alone."""
    # Multiples of the golden ratio spread evenly, follow no period of the file, and need no seed.
    chosen = np.arange(tile[0].start, tile[0].stop) * _GOLDEN % 1 < share
    return by_row(_sampled_fields, smoothers, 3, tile)[chosen]


def _sampled_fields(smoother: Smoother, rows: Rows) -> Floats:
    weighted, slack = smoother.residuals(rows)
    residuals = weighted / np.sqrt(rows.weights)[:, None]
    return np.stack([rows.y - residuals, rows.y - residuals / slack, weighted / slack], axis=-1)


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
