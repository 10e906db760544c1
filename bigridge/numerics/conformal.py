"""Quantiles of leave-one-out residuals, in bins of rows with like predictions."""

import math
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Floats, Indices

LEVELS = np.r_[np.arange(20) / 20, 0.96, 0.97, 0.975, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999]
"""Those for which quantiles are kept. Up to 0.95 they have the same bins."""

_MOST_BINS, _LEAST_IN_BIN, _LEAST_OUTSIDE = 40, 400, 20
_MOST_CROSSING = 0.2
_SLACK = 1e-9  # 1 - 0.95 is not quite 0.05


def binned_quantiles(samples: Floats) -> Floats:
    """For each response, level and bin: its greatest prediction and two margins, (q, L, B, 3).

    `samples` (q, n, 3) has fitted values, leave-one-out predictions and √w · their residuals. Bins
    that a level lacks are NaN, and so are all those of a level for which there are too few rows.
    """
    tables = [_of_response(each[np.isfinite(each).all(axis=1)]) for each in samples]
    whole = np.full((len(tables), len(LEVELS), max(each.shape[1] for each in tables), 3), np.nan)
    for own, table in zip(whole, tables, strict=True):
        own[:, : table.shape[1]] = table
    return whole


def bins_at(quantiles: Floats, level: float) -> Floats:
    """The bins (q, B, 3) for a level; all NaN for a response that has none.

    A level between two that have the same bins is interpolated. A higher one takes the next above.
    """
    place = int(LEVELS.searchsorted(level - _SLACK))
    if place == len(LEVELS):
        return np.full_like(quantiles[:, 0], np.nan)
    bins = quantiles[:, place].copy()
    if level < min(LEVELS[place] - _SLACK, 0.95):
        share = (LEVELS[place] - level) / (LEVELS[place] - LEVELS[place - 1])
        bins[..., 1:] += share * (quantiles[:, place - 1, :, 1:] - bins[..., 1:])
    return bins


def margins_at(bins: Floats, predictions: Floats) -> Floats:
    """The margins (b, 2) of one response's predictions, from its `bins` (B, 3)."""
    edges = bins[:, 0][np.isfinite(bins[:, 0])]
    return bins[edges.searchsorted(predictions), 1:]


def rows_needed(level: float) -> int:
    """The fewest rows that give quantiles for a level, which is at most the last of `LEVELS`."""
    return math.ceil(2 / (1 - LEVELS[LEVELS.searchsorted(level - _SLACK)]) - 1 - _SLACK)


def _of_response(sample: Floats) -> Floats:
    fitted, left_out, residuals = sample[np.argsort(sample[:, 0])].T
    least = max(len(sample) // _MOST_BINS, _LEAST_IN_BIN)
    sizes = np.maximum(least, np.ceil(_LEAST_OUTSIDE / (1 - LEVELS) - _SLACK)).clip(max=len(sample))
    table = np.full((len(LEVELS), max(1, len(sample) // least), 3), np.nan)
    crossing = _crossing(fitted, left_out)
    for size in np.unique(sizes[sizes > 0]).astype(int).tolist():
        levels, cuts = np.flatnonzero(sizes == size), _cuts(crossing, size)
        edges = [*((fitted[cut - 1] + fitted[cut]) / 2 for cut in cuts), math.inf]
        for place, part in enumerate(map(np.sort, np.split(residuals, cuts))):
            table[levels, place, 0] = edges[place]
            table[levels, place, 1:] = _margins(part, LEVELS[levels])
    return table


def _margins(ascending: Floats, levels: Floats) -> Floats:
    """The two residuals (L, 2) between which a new one falls, with at least each level."""
    ranks = np.floor((len(ascending) + 1) * (1 - levels) / 2 + _SLACK).astype(int)
    return np.where(ranks[:, None] > 0, ascending[np.column_stack([ranks - 1, -ranks])], np.nan)


def _crossing(fitted: Floats, left_out: Floats) -> Indices:
    """For each gap in ascending `fitted`, how many rows cross it when they are left out.

    A row's own y moves its fitted value one way and its leave-one-out prediction the other. Where
    that is what orders the rows, as with little signal or few distinct rows, a cut would sort them
    by their residuals.
    """
    middles = (fitted[1:] + fitted[:-1]) / 2
    lows, highs = np.sort(np.minimum(fitted, left_out)), np.sort(np.maximum(fitted, left_out))
    return np.searchsorted(lows, middles, "right") - np.searchsorted(highs, middles, "left")


def _cuts(crossing: Indices, size: int) -> Sequence[int]:
    """Where to cut the rows into runs of at least `size`, at gaps that few of them cross."""
    allowed = 1 + np.flatnonzero(crossing <= _MOST_CROSSING * size)
    allowed, cuts = allowed[allowed <= len(crossing) + 1 - size], [0]
    while (place := allowed.searchsorted(cuts[-1] + size)) < len(allowed):
        cuts.append(int(allowed[place]))
    return cuts[1:]
