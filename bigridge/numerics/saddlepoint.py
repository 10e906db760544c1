"""The tails of a score Σ rᵢgᵢ, where each rᵢ is fixed and each gᵢ is drawn from a column's values.

The cumulant function is K(t) = Σᵢ log E exp(t rᵢ g). Both r and g are first binned, so that a tail
costs the same at any number of samples.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr

from bigridge.arrays import Floats, reciprocal, spans
from bigridge.thresholds import thresholds

RESIDUAL_BINS, VALUE_BINS = 128, 12
_MOST_STEPS, _TOLERANCE = 100, 1e-4  # the error in a tail is the square of that in its root
_SHORT_OF_THE_END = 1 - 1e-6  # of the greatest score that there can be


class Histograms(NamedTuple):
    """For each of b columns, the mean of each bin less that of them all, and its count: (b, m)."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, columns: Floats, n_bins: int) -> Self:
        """From `columns` (n, b), in bins of equal width. Spare bins are left out."""
        n, b = columns.shape
        low = columns.min(axis=0)
        bins = ((columns - low) * ((n_bins - 0.5) * reciprocal(columns.max(axis=0) - low))).astype(
            np.intp
        )
        bins += n_bins * np.arange(b)
        counts = np.bincount(bins.ravel(), minlength=b * n_bins).reshape(b, n_bins).astype(float)
        sums = np.bincount(bins.ravel(), columns.ravel(), b * n_bins).reshape(b, n_bins)
        values = np.where(counts, sums * reciprocal(counts) - sums.sum(axis=1)[:, None] / n, 0)
        fullest = np.argsort(-counts, axis=1)[:, : np.count_nonzero(counts, axis=1).max()]
        return cls(*(np.take_along_axis(each, fullest, axis=1) for each in (values, counts)))


def log_two_sided(z: Floats, residuals: Histograms, drawn: Histograms) -> Floats:
    """log P(|score| ≥ |z|) for each of b columns, once its score is scaled to variance 1.

    `residuals` are of one column, and `drawn` of the b columns from which g is drawn.
    """
    r, counts = residuals.values[0], residuals.counts[0]
    shares = drawn.counts / drawn.counts.sum(axis=1, keepdims=True)
    g = drawn.values / np.sqrt(np.vecdot(shares, drawn.values**2) * (counts @ r**2))[:, None]
    found = np.empty(len(z))
    for some in spans(len(z), max(1, thresholds.piece_cells // (4 * r.size * g.shape[1]))):
        terms, weights = g[some].T[:, :, None] * r, shares[some].T[:, :, None]
        upper, lower = (_log_tail(np.abs(z[some]), at, weights, counts) for at in (terms, -terms))
        found[some] = np.logaddexp(upper, lower)
    return np.minimum(found, 0)


def _log_tail(scores: Floats, terms: Floats, shares: Floats, counts: Floats) -> Floats:
    """log P(score ≥ `scores`) (b,), by Barndorff-Nielsen's formula.

    `terms` (m, b, k) are the products of a column's m values with the k residuals.
    """
    tops = terms.max(axis=0)
    scores = np.minimum(scores, _SHORT_OF_THE_END * tops @ counts)
    t, low, high = scores.copy(), np.zeros(len(scores)), np.full(len(scores), np.inf)
    rate, curvature = np.empty((2, len(scores)))
    left = np.arange(len(scores))
    for _ in range(_MOST_STEPS):
        at, own, top = t[left], terms[:, left], tops[left]
        tilted = np.exp(at[:, None] * (own - top)) * shares[:, left]
        total = tilted.sum(axis=0)
        mean = (tilted * own).sum(axis=0) / total
        slope = mean @ counts
        rate[left] = at * scores[left] - (np.log(total) + at[:, None] * top) @ counts
        curvature[left] = ((tilted * (own - mean) ** 2).sum(axis=0) / total) @ counts
        low[left] = np.where(slope < scores[left], at, low[left])
        high[left] = np.where(slope < scores[left], high[left], at)
        # Newton's step for log K', since for a rare variant K' itself grows exponentially.
        step = slope * np.log(scores[left] / slope) * reciprocal(curvature[left])
        is_within = (low[left] < at + step) & (at + step < np.minimum(high[left], 4 * at))
        bisected = np.minimum((low[left] + high[left]) / 2, 4 * at)
        is_open = np.abs(slope - scores[left]) > _TOLERANCE * scores[left]
        t[left] = np.where(is_open, np.where(is_within, at + step, bisected), at)
        if not len(left := left[is_open]):
            break
    w, v = np.sqrt(2 * rate), np.maximum(t * np.sqrt(curvature), np.finfo(float).tiny)
    # Near the greatest score the formula fails, and Chernoff's bound is all but exact.
    return np.minimum(log_ndtr(-w - np.log(v / w) / w), -rate)
