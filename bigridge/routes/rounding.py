"""How much rounding in an exact decomposition changes a fit."""

import numpy as np

from bigridge.arrays import EPS
from bigridge.routes.cohort import Cohort
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.spectrum import PerResponse

_TUNING_MARGIN = 1.5  # which makes about three of the standard deviations that are seen


def fit_error(
    cohort: Cohort, posterior: Posterior, y_squares: PerResponse, *, squared: bool, by_rows: bool
) -> float:
    """About the largest relative error, of any response's coefficients, σ² or tuned penalty.

    Args:
        squared: Whether a Gram matrix was formed.
        by_rows: Whether z and ρ came from X̃ᵀỹ, and not from ỹ itself.
    """
    spectrum, choice = posterior.spectrum, posterior.choice
    at_zero = (choice.status == "interpolating") | (choice.penalty == 0)
    exact_fit = at_zero & (spectrum.rho == 0)
    # A Gram matrix cannot tell a tiny eigenvalue, or a tiny residual, from none.
    blind = squared and spectrum.rank < spectrum.dimension
    if blind and np.any(at_zero if cohort.resolution.deficient else exact_fit):
        return np.inf
    mean = posterior.mean
    norm = np.sqrt(np.vecdot(mean, mean))
    error = _coefficient_error(cohort, posterior, norm, np.where(at_zero, 0.0, choice.penalty))
    squares = np.where(exact_fit, np.inf, posterior.sums.penalised)  # its σ² of 0 has no error
    if spectrum.rank < spectrum.dimension:
        in_squares, in_root = _noise_errors(cohort, posterior, norm, y_squares, squared and by_rows)
        error = np.fmax(error, in_squares / squares + 2 * in_root / np.sqrt(squares))
    elif by_rows:
        error = np.fmax(error, _saturated_noise_error(cohort, posterior) / squares)
    if not by_rows and cohort.resolution.eps > EPS and posterior.is_ordinary:
        error = np.hypot(error, (choice.status == "interior") * _tuning_error(cohort, posterior))
    return float(np.max(error))


def _tuning_error(cohort: Cohort, posterior: Posterior) -> PerResponse:
    """How far rounding X̃X̃ᵀ moves a tuned log λ. The coefficients and σ² follow by no more.

    A random error of the matrix changes the evidence's slope in log λ, and the optimum moves by
    that over the expected curvature. So this counts only where the evidence is nearly flat.
    """
    spectrum, gains, shrunk = posterior.spectrum, posterior.gains, posterior.shrunk
    unreached = spectrum.m - spectrum.rank  # dimensions whose s is 1
    mean = (spectrum.trace(shrunk) + unreached) / spectrum.m
    curvature = spectrum.trace((shrunk - mean[..., None]) ** 2) + unreached * (1 - mean) ** 2
    squares = spectrum.trace(gains * (2 * shrunk - mean[..., None]) ** 2) * spectrum.trace(gains)
    slope = cohort.resolution.floor * np.sqrt(2 * squares / spectrum.m)
    return _TUNING_MARGIN * slope / np.maximum(curvature, EPS)


def _coefficient_error(
    cohort: Cohort, posterior: Posterior, norm: PerResponse, penalty: PerResponse
) -> PerResponse:
    """`norm` is ‖β̃‖."""
    gains, resolution = posterior.gains, cohort.resolution
    misfit = 0.0
    if resolution.root_floor:  # only a perturbation of X̃ itself meets the residual
        variance = posterior.sums.penalised / posterior.spectrum.m * gains.max(axis=-1)
        size = np.maximum(norm, np.sqrt(variance))
        misfit = np.sqrt(posterior.rss) / np.where(size, size, 1.0)
    if posterior.choice.component_penalties is None:
        return resolution.solve_error(penalty, misfit)
    # Rounding has no preferred direction, so it meets the typical gain, not the worst.
    typical_share = np.sqrt(np.mean(gains**2, axis=-1)) * cohort.eigenvalues[-1]
    return resolution.solve_error(0.0, misfit) * typical_share


def _noise_errors(
    cohort: Cohort,
    posterior: Posterior,
    norm: PerResponse,
    y_squares: PerResponse,
    by_difference: bool,
) -> tuple[PerResponse, PerResponse]:
    """Those of S and of √S. `by_difference` says that ρ is a difference of sums of squares."""
    resolution = cohort.resolution
    # The floors may be on the scale of equalised columns.
    if resolution.smallest > 2 * cohort.eigenvalues[-1]:
        norm = np.minimum(norm, np.sqrt(posterior.spectrum.total / resolution.smallest))
    in_squares = resolution.floor * norm**2 + (EPS * y_squares if by_difference else 0.0)
    return in_squares, resolution.root_floor * norm + EPS * np.sqrt(y_squares)


def _saturated_noise_error(cohort: Cohort, posterior: Posterior) -> PerResponse:
    """Of S. With ρ fixed at 0, nothing offsets the error of a z² that was divided by a small e."""
    resolution, spectrum = cohort.resolution, posterior.spectrum
    loose = spectrum.form(posterior.shrunk * (cohort.eigenvalues[-1] / spectrum.eigenvalues))
    return resolution.floor / resolution.smallest * loose
