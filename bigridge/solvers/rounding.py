"""How much rounding in an exact solver changes a fit."""

import numpy as np

from bigridge.arrays import EPS, Floats
from bigridge.blocks.source import ROWS
from bigridge.design.options import Route
from bigridge.solvers.solver import Solver
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.spectral_posterior import SpectralPosterior

_TUNING_MARGIN = 1.5  # which makes about three of the standard deviations that are seen


def rounding_error(route: Route, solver: Solver, posterior: SpectralPosterior) -> float:
    """About the largest relative error, of any response's coefficients, σ² or tuned penalty."""
    if route.method == "randomized":  # it is part of the solve's error, which each choice reports
        return 0.0
    squares = solver.standardisation.y_squares
    batches = ((at, each) for at, each in posterior.batches() if not each.spectrum.is_empty)
    return max((batch_error(route, solver, each, squares[at]) for at, each in batches), default=0.0)


def batch_error(
    route: Route, solver: Solver, posterior: BatchPosterior, y_squares: Floats
) -> float:
    """`rounding_error` for a batch of responses, whose sums of squares are `y_squares`."""
    squared = route.method == "gram"
    by_rows = route.axis == ROWS  # then z and ρ came from X̃ᵀỹ, and not from ỹ itself
    spectrum, choice = posterior.spectrum, posterior.choice
    at_zero = (choice.status == "interpolating") | (choice.penalty == 0)
    exact_fit = at_zero & (spectrum.rho == 0)
    # A Gram matrix cannot tell a tiny eigenvalue, or a tiny residual, from none.
    blind = squared and spectrum.rank < spectrum.dimension
    if blind and np.any(at_zero if solver.bounds.deficient else exact_fit):
        return np.inf
    mean = posterior.mean
    norm = np.sqrt(np.vecdot(mean, mean))
    error = _coefficient_error(solver, posterior, norm, np.where(at_zero, 0.0, choice.penalty))
    squares = np.where(exact_fit, np.inf, posterior.sums.penalised)  # its σ² of 0 has no error
    if spectrum.rank < spectrum.dimension:
        in_squares, in_root = _noise_errors(solver, posterior, norm, y_squares, squared and by_rows)
        error = np.fmax(error, in_squares / squares + 2 * in_root / np.sqrt(squares))
    elif by_rows:
        error = np.fmax(error, _saturated_noise_error(solver, posterior) / squares)
    if not by_rows and solver.bounds.eps > EPS and posterior.is_ordinary:
        error = np.hypot(error, (choice.status == "interior") * _tuning_error(solver, posterior))
    return float(np.max(error))


def _tuning_error(solver: Solver, posterior: BatchPosterior) -> Floats:
    """How far rounding X̃X̃ᵀ moves a tuned log λ. The coefficients and σ² follow by no more.

    A random error of the matrix changes the evidence's slope in log λ, and the optimum moves by
    that over the expected curvature. So this counts only where the evidence is nearly flat.
    """
    spectrum, gains, shrunk = posterior.spectrum, posterior.gains, posterior.shrunk
    unreached = spectrum.m - spectrum.rank  # dimensions whose s is 1
    mean = (spectrum.trace(shrunk) + unreached) / spectrum.m
    curvature = spectrum.trace((shrunk - mean[..., None]) ** 2) + unreached * (1 - mean) ** 2
    squares = spectrum.trace(gains * (2 * shrunk - mean[..., None]) ** 2) * spectrum.trace(gains)
    slope = solver.bounds.floor * np.sqrt(2 * squares / spectrum.m)
    return _TUNING_MARGIN * slope / np.maximum(curvature, EPS)


def _coefficient_error(
    solver: Solver, posterior: BatchPosterior, norm: Floats, penalty: Floats
) -> Floats:
    """The relative error of the coefficients, whose `norm` is ‖β̃‖."""
    gains, bounds = posterior.gains, solver.bounds
    misfit: Floats | float = 0.0
    if bounds.root_floor:  # only a perturbation of X̃ itself meets the residual
        variance = posterior.sums.penalised / posterior.spectrum.m * gains.max(axis=-1)
        size = np.maximum(norm, np.sqrt(variance))
        misfit = np.sqrt(posterior.rss) / np.where(size, size, 1.0)
    if posterior.choice.component_penalties is None:
        return bounds.solve_error(penalty, misfit)
    # Rounding has no preferred direction, so it meets the typical gain, not the worst.
    typical_share = np.sqrt(np.mean(gains**2, axis=-1)) * solver.values[-1]
    return bounds.solve_error(0.0, misfit) * typical_share


def _noise_errors(
    solver: Solver,
    posterior: BatchPosterior,
    norm: Floats,
    y_squares: Floats,
    by_difference: bool,
) -> tuple[Floats, Floats]:
    """The errors of S and √S. `by_difference` says that ρ is a difference of sums of squares."""
    bounds = solver.bounds
    # The floors may be on the scale of equalised columns.
    if bounds.smallest > 2 * solver.values[-1]:
        norm = np.minimum(norm, np.sqrt(posterior.spectrum.total / bounds.smallest))
    in_squares = bounds.floor * norm**2 + (EPS * y_squares if by_difference else 0.0)
    return in_squares, bounds.root_floor * norm + EPS * np.sqrt(y_squares)


def _saturated_noise_error(solver: Solver, posterior: BatchPosterior) -> Floats:
    """The error of S. With ρ fixed at 0, nothing offsets that of a z² divided by a small e."""
    bounds, spectrum = solver.bounds, posterior.spectrum
    loose = spectrum.form(posterior.shrunk * (solver.values[-1] / spectrum.eigenvalues))
    return bounds.floor / bounds.smallest * loose
