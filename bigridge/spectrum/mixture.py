"""The fully Bayesian posterior: ridge posteriors averaged over λ."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import gammaincc

from bigridge.arrays import Floats
from bigridge.numerics.roots import find_root
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.marginals import Marginals, Projection
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.priors import Prior, expectation
from bigridge.spectrum.spectrum import Spectrum

_NEGLIGIBLE_WEIGHT = 1e-11
_KNOTS, _FINE_POINTS = 257, 16_385


class Mixture(BatchPosterior):
    """Given λ, β is Student(ν) around the ridge solution, with scale (T/ν) A⁻¹.

    It is of one response. Each property is a posterior mean, except `log_evidence`, which is taken
    at `penalty`.
    """

    def __init__(self, spectrum: Spectrum, choice: Choice) -> None:
        super().__init__(spectrum, choice)
        self.prior = Prior.of(choice)
        self._nodes = np.ravel(cast(Floats, choice.nodes))
        self._dof = self.prior.dof(self.spectrum)
        sums = self.spectrum.at(self._nodes)
        self._weights, self._squares = self.prior.weights(sums), self.prior.squares(sums)

    @cached_property
    def dof(self) -> Floats:
        return np.array([self._dof])

    @cached_property
    def sigma2(self) -> Floats:
        return self._mean_of(self._squares) / self._mean_dof

    @property
    def shrunk(self) -> Floats:
        return self._mean_of(self._nodes[:, None] * self.gains_given(self._nodes)[0])

    @cached_property
    def gains(self) -> Floats:
        return self._mean_of(self.gains_given(self._nodes)[0])

    @property
    def null_gain(self) -> Floats:
        return self._mean_of(1 / self._nodes)

    @property
    def variances(self) -> Floats:
        """The mean of the variances given λ; `spread_of_means` is the rest."""
        return self._mean_of(self._node_variances()) * self._dof / self._mean_dof

    @property
    def heritability(self) -> Floats:
        return self._mean_of(self.spectrum.heritability_at(self._nodes))

    @property
    def heritability_se(self) -> Floats:
        deviations = self.spectrum.heritability_at(self._nodes) - self.heritability
        return np.sqrt(self._mean_of(deviations**2))

    def heritability_interval(self, level: float) -> Floats:
        """The central posterior interval, (1, 2). h² falls as λ rises."""
        penalties = self._penalty_quantiles(np.array([1 + level, 1 - level]) / 2)
        return self.spectrum.heritability_at(penalties)[None]

    def deviations(self, scores: Floats) -> Floats:
        """A root (b, J) of the covariance of the means given λ, from the scores Vᵀa (b, r)."""
        return scores @ (self._node_means() - self.mean).T * np.sqrt(self._weights)

    def spread_of_means(self, projection: Projection) -> Floats:
        return (self.deviations(projection.scores) ** 2).sum(axis=1)

    @property
    def n_nodes(self) -> int:
        return len(self._weights)

    def marginals(self, projection: Projection) -> Marginals:
        used = self._weights > _NEGLIGIBLE_WEIGHT
        variances, weights = self._node_variances()[used], self._weights[used]
        centres = projection.scores @ self._node_means()[used].T
        prior = np.outer(projection.outside + (projection.scores**2).sum(axis=1), variances[:, -2])
        scales = np.sqrt(projection.weigh(variances))
        return Marginals(centres, scales, np.sqrt(prior), weights / weights.sum(), self._dof)

    def draw_hyperparameters(
        self, size: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        penalties = self._penalty_quantiles(generator.random(size))
        logs, _, squares = self.density
        chi2 = generator.chisquare(self._dof, size)
        return penalties, np.interp(np.log(penalties), logs, squares) / chi2

    def gains_given(self, penalties: Floats) -> tuple[Floats, Floats]:
        return 1 / (self.spectrum.eigenvalues + penalties[:, None]), 1 / penalties

    @cached_property
    def density(self) -> tuple[Floats, Floats, Floats]:
        """A fine, even grid of log λ; its posterior density there; and T there."""
        from scipy.interpolate import CubicSpline

        knots = np.linspace(np.log(self._nodes[0]), np.log(self._nodes[-1]), _KNOTS)
        sums, logs = self.spectrum.at(np.exp(knots)), np.linspace(knots[0], knots[-1], _FINE_POINTS)
        heights = self.prior.log_density(sums)
        curves = [heights - heights.max(), np.log(self.prior.squares(sums))]
        density, squares = np.exp(CubicSpline(knots, curves, axis=1)(logs))
        return logs, density / np.trapezoid(density, logs), squares

    def hyperparameters(self, level: float) -> dict[str, list[float]]:
        """The mean, sd, median and central interval of λ, σ², σ²/λ and h²."""
        probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
        penalties = self._penalty_quantiles(probabilities)
        mean = expectation(self._weights, self._nodes)
        sd = np.sqrt(expectation(self._weights, (self._nodes - self.choice.penalty) ** 2))
        shares = self.spectrum.heritability_at(penalties[[0, 2, 1]])  # h² falls as λ rises
        return {
            "penalty": [mean, sd, *penalties],
            "sigma2": self._variance_summary(np.ones_like, probabilities),
            "coef_variance": self._variance_summary(np.reciprocal, probabilities),
            "heritability": [*self.heritability, *self.heritability_se, *shares],
        }

    def variance_moments(self, factor: Callable[[Floats], Floats]) -> tuple[float, float]:
        """The mean and the sd of factor(λ) σ², which given λ is inverse gamma."""
        means = self._squares * factor(self._nodes) / self._mean_dof
        mean = self._weights @ means
        within = 2 * means**2 / (self._dof - 4) if self._dof > 4 else np.inf
        return float(mean), float(np.sqrt(self._weights @ (within + (means - mean) ** 2)))

    def _variance_summary(
        self, factor: Callable[[Floats], Floats], probabilities: Floats
    ) -> list[float]:
        """The mean, the sd and some quantiles of factor(λ) σ²."""
        logs, density, squares = (values[::4] for values in self.density)
        rates, weights = squares * factor(np.exp(logs)) / 2, density / density.sum()
        unit = weights @ rates / self._dof

        def quantile(probability: float) -> float:
            def excess(t: float) -> float:
                return weights @ gammaincc(self._dof / 2, rates / unit / np.exp(t)) - probability

            return unit * np.exp(find_root(excess, -80, 80)[0])

        return [*self.variance_moments(factor), *map(quantile, probabilities)]

    def _penalty_quantiles(self, probabilities: Floats) -> Floats:
        from scipy.integrate import cumulative_trapezoid

        logs, density, _ = self.density
        below = cumulative_trapezoid(density, logs, initial=0)
        return np.exp(np.interp(probabilities, below, logs))

    def _mean_of(self, values: Floats) -> Floats:
        """The posterior mean (1, ...) of values (J, ...) at the nodes."""
        return self._weights[None] @ values

    @property
    def _mean_dof(self) -> float:
        """What divides T to give the mean of σ²; NaN if it has none."""
        return self._dof - 2 if self._dof > 2 else np.nan

    def _node_means(self) -> Floats:
        gains, _ = self.gains_given(self._nodes)
        return np.sqrt(self.spectrum.eigenvalues) * self.spectrum.z * gains

    def _node_variances(self) -> Floats:
        """Squared scales given each λ, (J, r + 2)."""
        gains = np.column_stack([*self.gains_given(self._nodes), np.ones(len(self._nodes))])
        return gains * self._squares[:, None] / self._dof
