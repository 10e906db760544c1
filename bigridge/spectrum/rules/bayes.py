"""Integrate λ out: under a uniform heritability, or the priors of Pérez-Elizalde et al. (2022)."""

import math

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.numerics.roots import find_root
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.priors import Prior, UniformHeritability, expectation
from bigridge.spectrum.spectrum import Spectrum

_NEGLIGIBLE = 30.0  # how far the log density falls where the integral stops
_WIDEST_STEP = 0.4
_FLAT = 1e-6
_EVEN_SPAN = 4.0  # beyond this from the modes, in log λ, the steps grow
_DEFAULT_DF, _DEFAULT_HERITABILITY = 5.0, 0.5


def bayes(
    spectrum: Spectrum,
    *,
    noise_df: float | None = None,
    noise_scale: float | None = None,
    coef_df: float | None = None,
    coef_scale: float | None = None,
    prior_heritability: float | None = None,
) -> Choice:
    """Average over the penalty.

    With no option, the heritability is uniform. With any, both variances are inverse gamma.
    Their degrees of freedom then default to 5, and their scales give prior means (1 - h) v and
    h v m / Σe, with v = ‖ỹ‖² / m and h = ½.

    The reported λ is the posterior mean. Under the uniform prior that is infinite unless the data
    rule out h² = 0, and the median stands in for it.
    """
    prior: Prior = UniformHeritability()
    if {noise_df, noise_scale, coef_df, coef_scale, prior_heritability} != {None}:
        share = _heritability(prior_heritability)
        noise_mean = (1 - share) * spectrum.total.item() / spectrum.m
        coef_mean = share * spectrum.total.item() / float(spectrum.trace(spectrum.eigenvalues))
        prior = Prior(
            *_parameters("noise", noise_df, noise_scale, noise_mean),
            *_parameters("coef", coef_df, coef_scale, coef_mean),
        )
    nodes, status, converged = _nodes(spectrum, prior)
    weights = prior.weights(spectrum.at(nodes))
    penalty = expectation(weights, nodes)
    if penalty == math.inf:
        penalty = math.exp(np.interp(0.5, np.cumsum(weights) - weights / 2, np.log(nodes)))
    return Choice.of(penalty, status, converged, prior.details(), nodes=nodes[None])


def check_options(**given: float | None) -> None:
    """Refuse a prior that no data could complete."""
    for name in ("noise", "coef"):
        _parameters(name, given.get(f"{name}_df"), given.get(f"{name}_scale"), mean=1.0)
    _heritability(given.get("prior_heritability"))


def _heritability(given: float | None) -> float:
    share = _DEFAULT_HERITABILITY if given is None else given
    return require_number("prior_heritability", share, 0, 1, strict=True)


def _parameters(
    name: str, df: float | None, scale: float | None, mean: float
) -> tuple[float, float]:
    df = require_number(f"{name}_df", _DEFAULT_DF if df is None else df, 0, math.inf, strict=True)
    if scale is not None:
        return df, require_number(f"{name}_scale", scale, 0, math.inf, strict=True)
    if df <= 2:
        raise BigridgeError(
            f"With {name}_df={df:g} the prior has no mean to set its scale from. Pass "
            f"{name}_scale, or use more than 2 degrees of freedom."
        )
    return df, mean * (df - 2) / df


def _nodes(spectrum: Spectrum, prior: Prior) -> tuple[Floats, Status, bool]:
    """Penalties that cover every mode, at a step that the narrowest of them needs.

    The density is smooth and dies away at both ends, so the trapezoid rule converges geometrically.
    It does so too in u, with log λ = centre + a sinh u, which takes few nodes for a long tail.
    """

    def slope(t: float) -> float:
        return prior.slope(spectrum.at(math.exp(t))).item()

    def height(t: float) -> float:
        return prior.log_density(spectrum.at(math.exp(t))).item()

    grid = np.arange(*prior.mode_bounds(spectrum), 0.5)
    slopes = prior.slope(spectrum.at(np.exp(grid)))
    if slopes[0] < _FLAT:  # y has no noise and all the mass is at λ = 0: keep what is at the edge
        step = _WIDEST_STEP / max(1.0, -slopes[0])
        return np.exp(grid[0] + step * np.arange(_NEGLIGIBLE)), "interpolating", True
    brackets = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    found = [find_root(slope, grid[index], grid[index + 1]) for index in brackets]
    floor = max(height(mode) for mode, _ in found) - _NEGLIGIBLE
    modes = [mode for mode, _ in found if height(mode) > floor]
    curvature = max((slope(mode - 1e-3) - slope(mode + 1e-3)) / 2e-3 for mode in modes)
    step = 1 / math.sqrt(max(2 * curvature, _WIDEST_STEP**-2))

    def edge(start: float, direction: int) -> float:
        # The means of λ and of σ²/λ weight the tails by a further factor e^|t|.
        distance = step
        while height(start + direction * distance) + distance > floor and distance < _NEGLIGIBLE:
            distance += step + distance / 4
        return start + direction * distance

    centre, scale = (modes[0] + modes[-1]) / 2, _EVEN_SPAN + 2 * (modes[-1] - modes[0])
    ends = np.arcsinh((np.array([edge(modes[0], -1), edge(modes[-1], 1)]) - centre) / scale)
    first, last = ends * scale / step
    u = np.arange(math.floor(first), math.ceil(last) + 1) * step / scale
    nodes = np.exp(centre + scale * np.sinh(u))
    return nodes, "interior", all(converged for _, converged in found)
