"""A Gibbs sampler that draws which columns are in the slab with β integrated out.

βⱼ is 0, or with a uniform probability N(0, gτⱼ²), where 1/τⱼ² is gamma. σ has a flat prior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.special import expit

from bigridge.arrays import Floats
from bigridge.models.slab_evidence import (
    InclusionEvidence,
    SlabProblem,
    log_density,
    log_prior_of_slab,
    noisy_root,
)

_SLAB_SHAPE, _SLAB_RATE = 5.0, 50.0  # of the gamma prior on 1/τ²

MEAN_SLAB = _SLAB_RATE / (_SLAB_SHAPE - 1)
"""The prior mean of τ²."""

# g is 1 with probability 0.99. The rest falls off as 1/√g, so any size of effect is in reach.
_WIDENINGS = 2 ** np.arange(0, 60, 0.5)
_TAIL = _WIDENINGS[1:] ** -0.5
_LOG_WIDENING_PRIOR = np.log(np.append(0.99, 0.01 * _TAIL / _TAIL.sum()))

_SWAPS = 3


class Sweep(NamedTuple):
    mean: Floats  # (p,), of β given the variances
    draw: Floats  # (p,)
    inclusion: Floats  # (p,), each column's probability of the slab given the others
    sigma2: float
    log_posterior: float  # of the slab's columns, g and log σ, up to a constant


class Chain:
    """A Markov chain over σ², g and each column's prior variance (p,), 0 outside the slab."""

    def __init__(
        self, problem: SlabProblem, variances: Floats, sigma2: float, generator: np.random.Generator
    ) -> None:
        self._problem, self._generator = problem, generator
        self.variances, self.sigma2 = variances.copy(), sigma2
        typical = np.median(variances[variances > 0]) if variances.any() else MEAN_SLAB
        self._widening = int(np.abs(np.log(_WIDENINGS * MEAN_SLAB / typical)).argmin())

    def sweep(self) -> Sweep:
        """About r²p flops, and rp more for each column that enters or leaves the slab."""
        # Outside the slab the data says nothing of τ, so it comes from its prior.
        gammas = self._generator.gamma(_SLAB_SHAPE, size=len(self.variances))
        fresh = _WIDENINGS[self._widening] * _SLAB_RATE / gammas
        offered = np.where(self.variances, self.variances, fresh)
        evidence = InclusionEvidence(self._problem, self.variances, self.sigma2)
        log_odds = evidence.log_odds(offered)
        log_posterior = evidence.initial_log_density + self._log_prior()
        self._flip(evidence, offered, log_odds)
        self._swap(evidence)
        self.variances = evidence.variances
        self._move_noise()
        mean, draw = self._draw_coefficients()
        self._draw_variances(draw)
        return Sweep(mean, draw, expit(log_odds), self.sigma2, log_posterior)

    def skip(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self.sweep()

    @property
    def _size(self) -> int:
        return int(np.count_nonzero(self.variances))

    def _log_prior(self) -> float:
        of_slab = log_prior_of_slab(self._size, len(self.variances))
        return of_slab + _LOG_WIDENING_PRIOR[self._widening] + math.log(self.sigma2) / 2

    def _flip(self, evidence: InclusionEvidence, offered: Floats, log_odds: Floats) -> None:
        """Draw each column's indicator in turn. Few change, so skip to the next that does."""
        thresholds, column = self._generator.logistic(size=len(offered)), 0
        while True:
            changes = (log_odds > thresholds) != (evidence.variances > 0)
            if not changes[column:].any():
                return
            column += int(changes[column:].argmax())
            evidence.set_variance(column, 0.0 if evidence.variances[column] else offered[column])
            log_odds, column = evidence.log_odds(offered), column + 1

    def _swap(self, evidence: InclusionEvidence) -> None:
        """Redraw which column holds a place in the slab: flips rarely trade correlated columns."""
        count = int(np.count_nonzero(evidence.variances))
        if count in (0, len(evidence.variances)):
            return
        for place in self._generator.integers(count, size=min(count, _SWAPS)):
            column = int(np.flatnonzero(evidence.variances)[place])
            heir = self._draw_index(evidence.log_factors_in_place_of(column))
            if heir != column:
                variance = evidence.variances[column]
                evidence.set_variance(column, 0.0)
                evidence.set_variance(heir, variance)

    def _move_noise(self) -> None:
        """A Metropolis step in log σ². Given β it would crawl, once the slab can fit most of z."""
        left = self._problem.m - self._size
        if left > self._problem.m / 2:
            return
        step = 2.4 * math.sqrt(2 / max(left, 1)) * self._generator.standard_normal()
        proposed = self.sigma2 * math.exp(step)
        old, new = (
            log_density(self._problem, self.variances, each) for each in (self.sigma2, proposed)
        )
        if new - old + step / 2 > -self._generator.exponential():
            self.sigma2 = proposed

    def _draw_coefficients(self) -> tuple[Floats, Floats]:
        """The conditional mean, and a draw."""
        slab = np.flatnonzero(self.variances)
        mean, draw = np.zeros((2, len(self.variances)))
        if len(slab):
            deviations = np.sqrt(self.variances[slab])
            spread = self._problem.design[:, slab] * deviations
            root, noise = noisy_root(spread.T @ spread, self.sigma2)
            halfway = dtrtrs(root, self._problem.z @ spread, lower=True)[0]
            shifted = halfway + math.sqrt(noise) * self._generator.standard_normal(len(slab))
            for coef, vector in ((mean, halfway), (draw, shifted)):
                coef[slab] = deviations * dtrtrs(root, vector, lower=True, trans=True)[0]
        return mean, draw

    def _draw_variances(self, coef: Floats) -> None:
        """g with τ integrated out, which leaves Student densities; then τ; and σ²."""
        design, z, rho, m = self._problem
        slab, gamma = np.flatnonzero(self.variances), self._generator.gamma
        half_squares = coef[slab] ** 2 / 2
        tails = np.log1p(half_squares / (_SLAB_RATE * _WIDENINGS[:, None])).sum(axis=1)
        log_likelihood = -len(slab) / 2 * np.log(_WIDENINGS) - (_SLAB_SHAPE + 0.5) * tails
        self._widening = self._draw_index(_LOG_WIDENING_PRIOR + log_likelihood)
        rates = _SLAB_RATE * _WIDENINGS[self._widening] + half_squares
        self.variances[slab] = rates / gamma(_SLAB_SHAPE + 0.5, size=len(slab))
        residual = z - design[:, slab] @ coef[slab]
        self.sigma2 = (rho + float(residual @ residual)) / 2 / gamma((m - 1) / 2)

    def _draw_index(self, log_weights: Floats) -> int:
        totals = np.cumsum(np.exp(log_weights - log_weights.max()))
        return int(totals.searchsorted(self._generator.random() * totals[-1], side="right"))
