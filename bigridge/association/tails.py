"""From z to p, by a saddlepoint where a trait is not normal; and a binary trait's odds ratios."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logit, ndtri_exp

from bigridge.arrays import Floats, Indices, Mask, reciprocal, sums_by_group
from bigridge.association.traits import Traits
from bigridge.association.variants import chosen, map_tiles
from bigridge.blocks.source import Source
from bigridge.design.regression import Regression
from bigridge.engine.footprint import Footprint
from bigridge.kernels.moments import column_sums
from bigridge.kernels.tile import Tile
from bigridge.numerics.saddlepoint import RESIDUAL_BINS, VALUE_BINS, Histograms, log_two_sided
from bigridge.thresholds import thresholds

_NOT_NORMAL = 4  # standard errors of the residuals' skewness or kurtosis
_TAIL = 1.5  # nearer to 0, z's p is large whatever the distribution


def normal_log10_p(z: Floats) -> Floats:
    """The two-sided -log₁₀ p, which stays finite where p itself is 0."""
    return np.maximum(-(log_ndtr(-np.abs(z)) + math.log(2)) / math.log(10), 0)


class _Skewed(NamedTuple):
    """The responses of one `Traits` that are not normal, with their residuals' histogram by set."""

    kept: Mask
    residuals: dict[int, list[Histograms]]


class Tails:
    """The distributions of the scores.

    Attributes:
        is_skewed: (q,), which responses have two values, or residuals that are plainly not normal.
    """

    def __init__(
        self, regression: Regression, traits: Sequence[Traits], residuals: Sequence[Floats]
    ) -> None:
        """`residuals` has V⁻¹ỹ (n, q, sets) for each of the `traits`, or any multiple of it."""
        self._regression, self._design = regression, traits[0].design
        self.is_skewed = np.zeros(regression.layout.n_responses, bool)
        self._skewed: list[_Skewed] = []
        individuals = regression.training.individuals()
        for each, own in zip(traits, residuals, strict=True):
            self.is_skewed[each.responses] = each.is_binary | _are_not_normal(own.mean(axis=2))
            found = {
                int(each.responses[place]): _histograms(each, own[:, place], individuals)
                for place in np.flatnonzero(self.is_skewed[each.responses])
            }
            self._skewed += [_Skewed(each.design.kept, found)] if found else []

    def log10_p(self, x: Source, sets: Indices, z: Floats) -> Floats:
        """-log₁₀ p (q, b). The columns of `x` that need a saddlepoint are read again."""
        found, is_far = normal_log10_p(z), (np.abs(z) > _TAIL) & self.is_skewed[:, None]
        if len(columns := np.flatnonzero(is_far.any(axis=0))):
            far, q = np.where(is_far, z, np.nan)[:, columns], len(z)
            pieces = 32 * min(thresholds.piece_cells, math.prod(x.shape) * RESIDUAL_BINS)
            footprint = Footprint(
                borrowed=far.nbytes,
                per_task=pieces + 32 * x.shape[0],
                per_tile_line=8 * q + 48 * VALUE_BINS,
            )
            job = partial(_log_p, self._skewed, far, sets[columns])
            x = chosen(x, columns)
            log_p = map_tiles(self._regression, self._design, x, job, q, footprint, "Tails").T
            found[:, columns] = np.where(np.isnan(log_p), found[:, columns], log_p / -math.log(10))
        return found


def log_odds_ratios(traits: Traits, effects: Floats, frequencies: Floats | None) -> Floats:
    """From the traits' `effects` (q, b); NaN for a trait that is not binary.

    A variant's compares the risks that the effect implies for its two alleles. Any other
    column's is to first order.
    """
    slopes, share = effects / traits.case_gaps[:, None], traits.case_shares[:, None]
    share = np.where(traits.is_binary[:, None], share, np.nan)
    if frequencies is None:
        return slopes / (share * (1 - share))

    def log_odds(risks: Floats, frequencies: Floats) -> Floats:
        # An allele that no case has would give -∞, so it counts as having half of one.
        room = 1 + 4 * traits.design.order * frequencies * np.minimum(share, 1 - share)
        return logit(np.clip(risks, share / room, 1 - (1 - share) / room))

    counted = log_odds(share + slopes * (1 - frequencies), frequencies)
    return counted - log_odds(share - slopes * frequencies, 1 - frequencies)


def errors_from_p(estimates: Floats, log10_p: Floats) -> Floats:
    """The standard errors at which a normal test of these `estimates` would have that p."""
    z = -ndtri_exp(-log10_p * math.log(10) - math.log(2))
    return np.abs(estimates) / np.where(z > 0, z, np.nan)


def _are_not_normal(residuals: Floats) -> Mask:
    """Which columns are more skewed, or have heavier tails, than chance allows."""
    n = len(residuals)
    scaled = (residuals - residuals.mean(axis=0)) * reciprocal(residuals.std(axis=0))
    squares = scaled**2
    skewness, kurtosis = (squares * scaled).mean(axis=0), (squares**2).mean(axis=0) - 3
    departure = np.maximum(np.abs(skewness) / math.sqrt(6 / n), kurtosis / math.sqrt(24 / n))
    return departure > _NOT_NORMAL


def _histograms(traits: Traits, residuals: Floats, individuals: Indices | None) -> list[Histograms]:
    """Of what multiplies each individual's call, from one response's `residuals` (n, sets)."""
    factors = residuals * traits.design.root
    if individuals is not None:
        own = np.unique(individuals[traits.design.kept], return_inverse=True)[1]
        factors = sums_by_group(factors, own)
    return [Histograms.of(each[:, None], RESIDUAL_BINS) for each in factors.T]


def _log_p(
    skewed: Sequence[_Skewed], z: Floats, sets: Indices, columns: slice, stored: Tile
) -> Floats:
    """The natural log of p (b, q), wherever z is not NaN and the column is not constant."""
    z, sets = z[:, columns], sets[columns]
    found = np.full(z.shape, np.nan)
    for kept, residuals in skewed:
        wanted = np.flatnonzero(np.isfinite(z[list(residuals)]).any(axis=0))
        if not len(wanted):
            continue
        drawn = _values(stored.columns(wanted).where(kept))
        for response, by_set in residuals.items():
            is_far = np.isfinite(z[response, wanted]) & drawn.values.any(axis=1)
            for number in np.unique(sets[wanted[is_far]]).tolist():
                own = is_far & (sets[wanted] == number)
                cells, values = (response, wanted[own]), Histograms(*(at[own] for at in drawn))
                found[cells] = log_two_sided(z[cells], by_set[number], values)
    return found.T


def _values(tile: Tile) -> Histograms:
    """Of each column, with its mean in its gaps."""
    mean = column_sums(tile, np.ones(tile.shape[0])).mean
    parts = np.zeros((2, tile.shape[1], VALUE_BINS))
    for some in tile.batches(np.ones(tile.shape[1], bool)):
        centred = tile.columns(some).centred(mean[some], mean[some])
        part = Histograms.of(centred.to_array(), VALUE_BINS)
        parts[:, some, : part.counts.shape[1]] = part
    return Histograms(*parts[:, :, : np.count_nonzero(parts[1], axis=1).max()])
