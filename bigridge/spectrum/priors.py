"""Joint priors on σ² and λ, and the posterior density of log λ that each gives."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import EDGE
from bigridge.spectrum.spectrum import Spectrum, Sums

_NEGLIGIBLE_TAIL = 1e-4


@dataclass(frozen=True)
class Prior:
    """σ² ~ IG(n₀/2, n₀s₀²/2) and, independently, σ²/λ ~ IG(p₀/2, p₀d₀²/2)."""

    noise_df: float = 0.0
    noise_scale: float = 0.0
    coef_df: float = 0.0
    coef_scale: float = 0.0

    @staticmethod
    def of(choice: Choice) -> Prior:
        """The inverse of `details`."""
        if "coef_df" not in choice.details:
            return UniformHeritability()
        return Prior(*(choice.details[each.name].item() for each in fields(Prior)))

    def details(self) -> dict[str, float]:
        return asdict(self)

    def dof(self, spectrum: Spectrum) -> float:
        """ν = m + n₀ + p₀."""
        return spectrum.m + self.noise_df + self.coef_df

    def squares(self, sums: Sums) -> Floats:
        """T = S + n₀s₀² + λp₀d₀². Given λ, σ² is IG(ν/2, T/2)."""
        noise = self.noise_df * self.noise_scale
        return sums.penalised + noise + sums.penalty * self.coef_df * self.coef_scale

    def log_density(self, sums: Sums) -> Floats:
        """The log posterior density of log λ, up to a constant: log(λ^(p₀/2) Π√s T^(-ν/2))."""
        fit = self.dof(sums.spectrum) * np.log(self.squares(sums) / sums.spectrum.total)
        return (self.coef_df * np.log(sums.penalty) - sums.complexity - fit) / 2

    def slope(self, sums: Sums) -> Floats:
        rise = sums.penalised_slope + sums.penalty * self.coef_df * self.coef_scale
        return (self.coef_df + sums.edf - self.dof(sums.spectrum) * rise / self.squares(sums)) / 2

    def weights(self, sums: Sums) -> Floats:
        """The trapezoid rule's weights on ascending penalties, smoothly spaced in log λ."""
        log_density = self.log_density(sums)
        masses = np.exp(log_density - log_density.max()) * np.gradient(np.log(sums.penalty))
        return masses / masses.sum()

    def mode_bounds(self, spectrum: Spectrum) -> tuple[float, float]:
        """log λ below which the density surely rises, and above which it surely falls."""
        noise, coef = self.noise_df * self.noise_scale, self.coef_df * self.coef_scale
        dof = self.dof(spectrum)
        steepest = spectrum.form(1 / spectrum.eigenvalues).item() + coef
        low = self.coef_df * (spectrum.rho.item() + noise) / (dof * steepest)
        used = self.coef_df + spectrum.rank
        high = (spectrum.total.item() + noise) * used / (coef * max(dof - used, self.noise_df))
        return math.log(low) - 0.5, math.log(high) + 1.5


@dataclass(frozen=True)
class UniformHeritability(Prior):
    """h² = t / (t + λ) is uniform and log σ² is flat, so ν = m and T = S."""

    def details(self) -> dict[str, float]:
        return {}

    def log_density(self, sums: Sums) -> Floats:
        """The log of the evidence times h²(1 - h²)."""
        odds = sums.penalty / signal_size(sums.spectrum)
        return super().log_density(sums) - np.log1p(odds) - np.log1p(1 / odds)

    def slope(self, sums: Sums) -> Floats:
        odds = sums.penalty / signal_size(sums.spectrum)
        return super().slope(sums) + (1 - odds) / (1 + odds)

    def mode_bounds(self, spectrum: Spectrum) -> tuple[float, float]:
        """Bounds on the mode. With no residual it may be at λ = 0, so the search just ends."""
        values, signal = spectrum.eigenvalues, signal_size(spectrum)
        if rho := spectrum.rho.item():
            steepest = spectrum.m * spectrum.form(1 / values).item() / rho
            low = 1 / (steepest + 1 / signal)
        else:
            low = min(values.min(), signal) / math.exp(EDGE)
        return math.log(low) - 1.5, math.log(max(float(spectrum.trace(values)), signal)) + 2


def expectation(weights: Floats, values: Floats) -> float:
    """The mean of values that grow with λ; ∞ if the sum has not settled by the last node."""
    mean = float(weights @ values)
    return mean if weights[-1] * values[-1] <= _NEGLIGIBLE_TAIL * mean else math.inf


def signal_size(spectrum: Spectrum) -> float:
    """t, the sum of the columns' variances; or their mean square, if none of them varies."""
    return spectrum.total_variance or float(spectrum.trace(spectrum.eigenvalues)) / spectrum.m
