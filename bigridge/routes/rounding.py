"""How much rounding in an exact decomposition changes a fit."""

import math

import numpy as np

from bigridge.arrays import EPS
from bigridge.routes.cohort import Cohort
from bigridge.spectrum.posterior import Posterior


def fit_error(
    cohort: Cohort, posterior: Posterior, y_squares: float, *, squared: bool, by_rows: bool
) -> float:
    """About the larger relative error, of the coefficients and of σ².

    Args:
        squared: Whether a Gram matrix was formed.
        by_rows: Whether z and ρ came from X̃ᵀỹ, and not from ỹ itself.
    """
    spectrum, choice = posterior.spectrum, posterior.choice
    at_zero = choice.status == "interpolating" or choice.penalty == 0
    exact_fit = at_zero and spectrum.rho == 0
    # A Gram matrix cannot tell a tiny eigenvalue, or a tiny residual, from none.
    blind = squared and spectrum.rank < spectrum.dimension
    if at_zero and blind and (cohort.resolution.deficient or exact_fit):
        return math.inf
    error = _coefficient_error(cohort, posterior, 0.0 if at_zero else choice.penalty)
    if exact_fit:
        return error
    if spectrum.rank < spectrum.dimension:
        return max(error, _sigma2_error(cohort, posterior, y_squares, squared and by_rows))
    return max(error, _saturated_sigma2_error(cohort, posterior)) if by_rows else error


def _coefficient_error(cohort: Cohort, posterior: Posterior, penalty: float) -> float:
    gains = posterior.gains
    uncertainty = math.sqrt(float(posterior.sums.penalised) / posterior.spectrum.m * gains.max())
    size = max(float(np.linalg.norm(posterior.mean)), uncertainty) or 1.0
    misfit = math.sqrt(posterior.rss) / size
    if posterior.choice.component_penalties is None:
        return cohort.resolution.solve_error(penalty, misfit)
    # Rounding has no preferred direction, so it meets the typical gain, not the worst.
    typical_share = math.sqrt(np.mean(gains**2)) * cohort.eigenvalues[-1]
    return cohort.resolution.solve_error(0.0, misfit) * typical_share


def _sigma2_error(
    cohort: Cohort, posterior: Posterior, y_squares: float, by_difference: bool
) -> float:
    """`by_difference` says that ρ is a difference of sums of squares."""
    resolution, squares = cohort.resolution, float(posterior.sums.penalised)
    norm = float(np.linalg.norm(posterior.mean))
    # The floors may be on the scale of equalised columns.
    if resolution.smallest > 2 * cohort.eigenvalues[-1]:
        norm = min(norm, math.sqrt(posterior.spectrum.total / resolution.smallest))
    in_squares = resolution.floor * norm**2 + (EPS * y_squares if by_difference else 0.0)
    in_root = resolution.root_floor * norm + EPS * math.sqrt(y_squares)
    return in_squares / squares + 2 * in_root / math.sqrt(squares)


def _saturated_sigma2_error(cohort: Cohort, posterior: Posterior) -> float:
    """With ρ fixed at 0, nothing offsets the error of a z² that was divided by a small e."""
    resolution, spectrum = cohort.resolution, posterior.spectrum
    loose = float(spectrum.form(posterior.shrunk * cohort.eigenvalues[-1] / spectrum.eigenvalues))
    return resolution.floor / resolution.smallest * loose / float(posterior.sums.penalised)
