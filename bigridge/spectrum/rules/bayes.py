"""Integrate λ out under inverse gamma priors on both variances (Pérez-Elizalde et al. 2022)."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import find_root
from bigridge.spectrum.spectrum import Spectrum, Sums

_NEGLIGIBLE = 30.0  # how far the log density falls where the integral stops
_WIDEST_STEP = 0.4


@dataclass(frozen=True)
class Prior:
    """σ² ~ IG(n₀/2, n₀s₀²/2) and, independently, σ²/λ ~ IG(p₀/2, p₀d₀²/2)."""

    noise_df: float
    noise_scale: float
    coef_df: float
    coef_scale: float

    def dof(self, spectrum: Spectrum) -> float:
        """ν = m + n₀ + p₀."""
        return spectrum.m + self.noise_df + self.coef_df

    def squares(self, sums: Sums) -> Floats:
        """T = S + n₀s₀² + λp₀d₀². Given λ, σ² is IG(ν/2, T/2)."""
        noise = self.noise_df * self.noise_scale
        return sums.penalised + noise + sums.penalty * self.coef_df * self.coef_scale

    def log_density(self, sums: Sums) -> Floats:
        """Of log λ given the data, up to a constant: log(λ^(p₀/2) Π√s T^(-ν/2))."""
        fit = self.dof(sums.spectrum) * np.log(self.squares(sums) / sums.spectrum.total)
        return (self.coef_df * np.log(sums.penalty) - sums.complexity - fit) / 2

    def slope(self, sums: Sums) -> Floats:
        rise = sums.penalised_slope + sums.penalty * self.coef_df * self.coef_scale
        return (self.coef_df + sums.edf - self.dof(sums.spectrum) * rise / self.squares(sums)) / 2

    def weights(self, sums: Sums) -> Floats:
        """The trapezoid rule's weights on penalties evenly spaced in log λ."""
        log_density = self.log_density(sums)
        density = np.exp(log_density - log_density.max())
        return density / density.sum()


def bayes(
    spectrum: Spectrum,
    *,
    noise_df: float = 5.0,
    noise_scale: float | None = None,
    coef_df: float = 5.0,
    coef_scale: float | None = None,
    prior_heritability: float = 0.5,
) -> Choice:
    """The default scales give prior means (1 - h) v and h v m / Σe, with v = ‖ỹ‖² / m."""
    share = require_number("prior_heritability", prior_heritability, 0, 1, strict=True)
    noise_mean = (1 - share) * spectrum.total / spectrum.m
    coef_mean = share * spectrum.total / float(spectrum.trace(spectrum.eigenvalues))
    prior = Prior(
        *_parameters("noise", noise_df, noise_scale, noise_mean),
        *_parameters("coef", coef_df, coef_scale, coef_mean),
    )
    nodes, converged = _nodes(spectrum, prior)
    penalty = float(prior.weights(spectrum.at(nodes)) @ nodes)
    return Choice(penalty, "interior", converged, asdict(prior), nodes=nodes)


def _parameters(name: str, df: float, scale: float | None, mean: float) -> tuple[float, float]:
    df = require_number(f"{name}_df", df, 0, math.inf, strict=True)
    if scale is not None:
        return df, require_number(f"{name}_scale", scale, 0, math.inf, strict=True)
    if df <= 2:
        raise BigridgeError(
            f"With {name}_df={df:g} the prior has no mean to set its scale from. Pass "
            f"{name}_scale, or use more than 2 degrees of freedom."
        )
    return df, mean * (df - 2) / df


def _nodes(spectrum: Spectrum, prior: Prior) -> tuple[Floats, bool]:
    """Penalties that cover every mode, at a step that the narrowest of them needs.

    The density is smooth and dies away at both ends, so the trapezoid rule converges geometrically.
    """

    def slope(t: float) -> float:
        return float(prior.slope(spectrum.at(math.exp(t))))

    def height(t: float) -> float:
        return float(prior.log_density(spectrum.at(math.exp(t))))

    grid = np.arange(*_mode_bounds(spectrum, prior), 0.5)
    slopes = prior.slope(spectrum.at(np.exp(grid)))
    brackets = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    found = [find_root(slope, grid[index], grid[index + 1]) for index in brackets]
    floor = max(height(mode) for mode, _ in found) - _NEGLIGIBLE
    modes = [mode for mode, _ in found if height(mode) > floor]
    curvature = max((slope(mode - 1e-3) - slope(mode + 1e-3)) / 2e-3 for mode in modes)
    step = 1 / math.sqrt(max(2 * curvature, _WIDEST_STEP**-2))

    def steps_to_edge(start: float, direction: int) -> int:
        # The means of λ and of σ²/λ weight the tails by a further factor e^|t|.
        count = 1
        while height(start + direction * count * step) + count * step > floor and count * step < 60:
            count += 1 + count // 4
        return count

    span = math.ceil((modes[-1] - modes[0]) / step)
    offsets = np.arange(-steps_to_edge(modes[0], -1), span + steps_to_edge(modes[-1], 1) + 1)
    return np.exp(modes[0] + step * offsets), all(converged for _, converged in found)


def _mode_bounds(spectrum: Spectrum, prior: Prior) -> tuple[float, float]:
    """log λ below which the density surely rises, and above which it surely falls."""
    noise, coef = prior.noise_df * prior.noise_scale, prior.coef_df * prior.coef_scale
    dof = prior.dof(spectrum)
    steepest = float(spectrum.form(1 / spectrum.eigenvalues)) + coef
    low = prior.coef_df * (spectrum.rho + noise) / (dof * steepest)
    used = prior.coef_df + spectrum.rank
    high = (spectrum.total + noise) * used / (coef * max(dof - used, prior.noise_df))
    return math.log(low) - 0.5, math.log(high) + 1.5
