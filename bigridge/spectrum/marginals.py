"""Linear functions of β as a posterior evaluates them, and their marginal posteriors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp, stdtr, stdtrit

from bigridge.arrays import Floats

_MAX_NEWTON_STEPS = 60


class Projection(NamedTuple):
    """b quantities of the form aᵀβ + independent noise, split as the posterior needs them."""

    scores: Floats  # (b, r): Vᵀa
    outside: Floats  # (b,): ‖a‖² - ‖Vᵀa‖²
    noise: Floats  # (b,): the noise's variance, in units of σ²
    bias: Floats | float = 0.0  # (b, q): how far each response's estimate is from its best one

    @classmethod
    def of(
        cls, scores: Floats, squared_norms: Floats, noise: Floats, spans_everything: bool
    ) -> Projection:
        if spans_everything:
            return cls(scores, np.zeros(len(scores)), noise)
        outside = np.maximum(squared_norms - np.einsum("ij,ij->i", scores, scores), 0)
        return cls(scores, outside, noise)

    def weigh(self, variances: Floats) -> Floats:
        """The variances (b, k) of these quantities under k sets of `BatchPosterior.variances`."""
        along, (outside, noise) = variances[:, :-2], variances[:, -2:].T
        inside = self.scores**2 @ along.T
        return inside + np.outer(self.outside, outside) + np.outer(self.noise, noise)


@dataclass(frozen=True)
class Marginals:
    """Quantity i is Σⱼ weightⱼ · Student(dof, centreᵢⱼ, scaleᵢⱼ), over J components.

    Attributes:
        centres: (b, J).
        scales: (b, J).
        prior_scales: (b, J), what the scales would be without data at the same σ².
        weights: (J,).
    """

    centres: Floats
    scales: Floats
    prior_scales: Floats
    weights: Floats
    dof: float

    @property
    def mean(self) -> Floats:
        return self.centres @ self.weights

    @property
    def sd(self) -> Floats:
        inflation = self.dof / (self.dof - 2) if self.dof > 2 else np.nan
        between = (self.centres - self.mean[:, None]) ** 2
        return np.sqrt((inflation * self.scales**2 + between) @ self.weights)

    def cdf(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return stdtr(self.dof, (values[:, None] - self.centres) / self.scales) @ self.weights

    def margins(self, level: float) -> Floats:
        """The ends of central intervals, (b, 2), measured from the mean."""
        tail = (1 - level) / 2
        mirrored = Marginals(-self.centres, self.scales, self.prior_scales, self.weights, self.dof)
        return np.stack([self._lower_margin(tail), -mirrored._lower_margin(tail)], axis=-1)

    def neighbourhood(self) -> Floats:
        """P(|value| ≤ its posterior sd)."""
        sd = self.sd
        return self.cdf(sd) - self.cdf(-sd)

    def log_bayes_factor(self) -> Floats:
        """The log Bayes factor for a quantity's being free, against its being 0.

        The Savage-Dickey ratio is taken given σ² and λ, and averaged over their posterior. That
        keeps it exact although the prior of σ² is improper.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            narrowing = np.log(self.prior_scales / self.scales)
            t = self.centres / self.scales
            against = narrowing - self.dof / 2 * np.log1p(t**2 / self.dof)
            return -logsumexp(against + np.log(self.weights), axis=1)

    def _lower_margin(self, tail: float) -> Floats:
        """Newton's method, kept between the components' own quantiles."""
        offsets = self.centres - self.mean[:, None]
        own = offsets + self.scales * stdtrit(self.dof, tail)
        low, high, guess = own.min(axis=1), own.max(axis=1), own @ self.weights
        log_norm = -np.log(self.dof) / 2 - betaln(self.dof / 2, 0.5) if self.dof else 0.0
        rows = np.flatnonzero((high > low) & (self.scales > 0).all(axis=1))
        for _ in range(_MAX_NEWTON_STEPS):
            if len(rows) == 0:
                break
            x, scales = guess[rows], self.scales[rows]
            t = (x[:, None] - offsets[rows]) / scales
            excess = stdtr(self.dof, t) @ self.weights - tail
            heights = np.exp(log_norm - (self.dof + 1) / 2 * np.log1p(t**2 / self.dof))
            density = heights / scales @ self.weights
            low[rows] = np.where(excess < 0, x, low[rows])
            high[rows] = np.where(excess > 0, x, high[rows])
            step = x - excess / np.maximum(density, 1e-300)
            inside = (low[rows] <= step) & (step <= high[rows])
            guess[rows] = np.where(inside, step, (low[rows] + high[rows]) / 2)
            rows = rows[np.abs(excess) > 1e-6 * tail]  # the step just taken squares what is left
        return guess
