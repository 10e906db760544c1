"""The fully Bayesian posterior: ridge posteriors averaged over λ."""

from collections.abc import Callable
from dataclasses import fields
from functools import cached_property

import numpy as np
from scipy.special import gammaincc

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.rules.bayes import Prior
from bigridge.spectrum.search import find_root
from bigridge.spectrum.spectrum import Spectrum

_NEGLIGIBLE_WEIGHT = 1e-11
_KNOTS, _FINE_POINTS = 257, 16_385


def make_posterior(spectrum: Spectrum, choice: Choice) -> Posterior:
    if choice.nodes is None:
        return Posterior(spectrum, choice)
    return Mixture(spectrum, choice, choice.nodes)


class Mixture(Posterior):
    """Given λ, β is Student(ν) around the ridge solution, with scale (T/ν) A⁻¹.

    Each property is a posterior mean, except `log_evidence`, which is taken at the mean of λ.
    """

    def __init__(self, spectrum: Spectrum, choice: Choice, nodes: Floats) -> None:
        super().__init__(spectrum, choice)
        self.prior = Prior(*(choice.details[each.name] for each in fields(Prior)))
        self._nodes = nodes
        sums = spectrum.at(self._nodes)
        self._weights, self._squares = self.prior.weights(sums), self.prior.squares(sums)

    @property
    def dof(self) -> float:
        return self.prior.dof(self.spectrum)

    @cached_property
    def sigma2(self) -> float:
        return float(self._weights @ self._squares) / (self.dof - 2)

    @property
    def coef_variance(self) -> float:
        """σ²/λ."""
        return float(self.variances[-2])

    @property
    def shrunk(self) -> Floats:
        return self._weights * self._nodes @ self.gains_given(self._nodes)[0]

    @cached_property
    def gains(self) -> Floats:
        return self._weights @ self.gains_given(self._nodes)[0]

    @property
    def null_gain(self) -> float:
        return float(self._weights @ (1 / self._nodes))

    @property
    def variances(self) -> Floats:
        """The mean of the variances given λ; `spread_of_means` is the rest."""
        return self._weights @ self._node_variances() * self.dof / (self.dof - 2)

    @property
    def heritability(self) -> float:
        return float(self._weights @ self._shares(self._nodes))

    @property
    def heritability_se(self) -> float:
        return float(np.sqrt(self._weights @ (self._shares(self._nodes) - self.heritability) ** 2))

    def spread_of_means(self, projection: Projection) -> Floats:
        return (projection.scores @ (self._node_means() - self.mean).T) ** 2 @ self._weights

    def marginals(self, projection: Projection) -> Marginals:
        used = self._weights > _NEGLIGIBLE_WEIGHT
        variances, weights = self._node_variances()[used], self._weights[used]
        centres = projection.scores @ self._node_means()[used].T
        prior = np.outer(projection.outside + (projection.scores**2).sum(axis=1), variances[:, -2])
        scales = np.sqrt(projection.weigh(variances))
        return Marginals(centres, scales, np.sqrt(prior), weights / weights.sum(), self.dof)

    def draw_hyperparameters(
        self, size: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        penalties = self._penalty_quantiles(generator.random(size))
        logs, _, squares = self.density
        chi2 = generator.chisquare(self.dof, size)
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
        penalties, mean = self._penalty_quantiles(probabilities), self.choice.penalty
        shares = self._shares(penalties[[0, 2, 1]])  # h² falls as λ rises
        return {
            "penalty": [mean, np.sqrt(self._weights @ (self._nodes - mean) ** 2), *penalties],
            "sigma2": self._variance_summary(np.ones_like, probabilities),
            "coef_variance": self._variance_summary(np.reciprocal, probabilities),
            "heritability": [self.heritability, self.heritability_se, *shares],
        }

    def _variance_summary(
        self, factor: Callable[[Floats], Floats], probabilities: Floats
    ) -> list[float]:
        """Of factor(λ) σ², which given λ is inverse gamma."""
        means = self._squares * factor(self._nodes) / (self.dof - 2)
        mean = self._weights @ means
        within = 2 * means**2 / (self.dof - 4) if self.dof > 4 else np.inf
        logs, density, squares = (values[::4] for values in self.density)
        rates, weights = squares * factor(np.exp(logs)) / 2 / mean, density / density.sum()

        def quantile(probability: float) -> float:
            def excess(t: float) -> float:
                return weights @ gammaincc(self.dof / 2, rates / np.exp(t)) - probability

            return mean * np.exp(find_root(excess, -80, 80)[0])

        sd = np.sqrt(self._weights @ (within + (means - mean) ** 2))
        return [float(mean), float(sd), *map(quantile, probabilities)]

    def _penalty_quantiles(self, probabilities: Floats) -> Floats:
        from scipy.integrate import cumulative_trapezoid

        logs, density, _ = self.density
        below = cumulative_trapezoid(density, logs, initial=0)
        return np.exp(np.interp(probabilities, below, logs))

    def _shares(self, penalties: Floats) -> Floats:
        return self.spectrum.total_variance / (self.spectrum.total_variance + penalties)

    def _node_means(self) -> Floats:
        gains, _ = self.gains_given(self._nodes)
        return np.sqrt(self.spectrum.eigenvalues) * self.spectrum.z * gains

    def _node_variances(self) -> Floats:
        """Squared scales given each λ, (J, r + 2)."""
        gains = np.column_stack([*self.gains_given(self._nodes), np.ones(len(self._nodes))])
        return gains * self._squares[:, None] / self.dof
