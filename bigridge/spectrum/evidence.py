"""What the restricted evidence says of λ and of the variances, whichever rule chose the penalty."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from bigridge.arrays import Floats
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.observations import for_evidence
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.rules.mml import Deviance, mml
from bigridge.spectrum.search import level_set, no_signal
from bigridge.spectrum.spectrum import Spectrum


class Evidence:
    """The evidence for λ, without a posterior's redundant rows and with its prior on the noise."""

    def __init__(self, posterior: BatchPosterior) -> None:
        self.spectrum: Spectrum = for_evidence(posterior.observed, posterior.choice)

    @cached_property
    def best(self) -> BatchPosterior:
        """The fit by "mml"."""
        return BatchPosterior(self.spectrum, mml(self.spectrum))

    def penalty_interval(self, level: float) -> tuple[Floats, Floats]:
        """The λ whose log evidence is within χ²₁(level)/2 of the greatest."""
        return level_set(self.spectrum, Deviance(), self.best.choice, chdtri(1, 1 - level))

    def heritability_interval(self, level: float) -> Floats:
        """The heritability's interval, (q, 2); NaN where y or X is constant, or one row is left."""
        if self.spectrum.is_empty or self.spectrum.dimension < 2:
            return np.full((len(self.spectrum), 2), math.nan)
        low, high = self.penalty_interval(level)
        return self.spectrum.heritability_at(np.stack([high, low], axis=-1))


def shows_signal(spectrum: Spectrum, significance: float) -> bool:
    """Whether a one-sided likelihood ratio test rejects λ = ∞, for a single response."""
    if spectrum.is_empty or spectrum.dimension < 2:
        return False
    evidence = Evidence(BatchPosterior(spectrum, no_signal(spectrum)))
    return evidence.penalty_interval(1 - 2 * significance)[1].item() < math.inf


def heritability_interval(posterior: BatchPosterior, level: float) -> Floats:
    """The heritability's interval, (q, 2): from the posterior of λ, or else from the evidence."""
    source = posterior if isinstance(posterior, Mixture) else Evidence(posterior)
    return source.heritability_interval(level)


def variance_components(posterior: BatchPosterior) -> Floats:
    """The variance of Xβ, tσ²/λ; that of the noise, σ²; and h². With their errors, (q, 3, 2).

    The first is NaN unless one variance describes the prior.
    """
    total, coef_variance = posterior.spectrum.total_variance, posterior.coef_variance
    errors: tuple[ArrayLike, ArrayLike]
    if isinstance(posterior, Mixture):
        moments = posterior.variance_moments
        errors = total * moments(np.reciprocal)[1], moments(np.ones_like)[1]
    else:
        of_signal, of_noise = _log_errors(posterior)
        errors = total * coef_variance * of_signal, posterior.sigma2 * of_noise
    signal = np.where(posterior.null_gain > 0, total * coef_variance, np.nan)
    values = np.broadcast_arrays(signal, posterior.sigma2, posterior.heritability)
    spreads = np.broadcast_arrays(*errors, posterior.heritability_se)
    return np.stack([np.stack(values, axis=-1), np.stack(spreads, axis=-1)], axis=-1)


@np.errstate(divide="ignore", invalid="ignore")
def _log_errors(posterior: BatchPosterior) -> tuple[Floats, Floats]:
    """The errors of log σ²/λ and log σ², from the curvature of the evidence; NaN on a boundary.

    Given λ, log σ² is log S/m, with variance 2/m. The error of log λ then moves it by its slope.
    """
    share, sums = posterior.heritability, posterior.sums
    of_penalty = posterior.heritability_se / (share * (1 - share))
    slope, given = sums.penalised_slope / sums.penalised, np.sqrt(2 / posterior.spectrum.m)
    return np.hypot(given, (slope - 1) * of_penalty), np.hypot(given, slope * of_penalty)
