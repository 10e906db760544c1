"""Whether a fit depends on what its solvers do not resolve."""

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from bigridge.arrays import EPS, TOLERANCE, Floats
from bigridge.blocks.source import COLUMNS
from bigridge.errors import AccuracyWarning
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.rounding import rounding_error
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.posterior import BatchPosterior

_LEAST_SQUARES_TOLERANCE = 1e-10


def needs_more_digits(posterior: Posterior) -> bool:
    """Whether a more exact method is called for, and the caller has left that choice to us."""
    reduction, options = posterior.reduction, posterior.reduction.options
    if options.method != "auto" and not reduction.chose_single:
        return False
    if _rounding_error(posterior) > options.rounding_tolerance:
        return True
    # Least squares is held to more, coefficient by coefficient, as certified results are; but
    # only where the coefficients and their errors cost no pass.
    if reduction.route.axis == COLUMNS or options.precision == "single":
        return False
    errors = (_least_squares_error(posterior, each) for each in posterior.solutions())
    return any(error > _LEAST_SQUARES_TOLERANCE for error in errors)


def unconverged_penalty(posterior: Posterior) -> float:
    """The least penalty at which further passes, still allowed, would improve a solve; or ∞."""
    penalties = (solver.unsettled_penalty(choice) for solver, choice in _approximate(posterior))
    return min(penalties, default=math.inf)


def warn_if_inexact(posterior: Posterior, obstacle: str | None = None) -> None:
    """`obstacle` is what kept the fit from being redone more exactly."""
    reduction = posterior.reduction
    shortfalls = (solver.shortfall(choice) for solver, choice in _approximate(posterior))
    message = next(filter(None, shortfalls), None)
    if not message and (error := _rounding_error(posterior)) > reduction.options.rounding_tolerance:
        remedy = _milder_problem(reduction)
        if reduction.route.method == "gram":
            remedy = 'precision="double"' if reduction.route.single else 'method="tsqr"'
        message = (
            f"Rounding may have changed this fit by {min(error, 1):.0e}, relatively: the columns "
            f"are nearly collinear or y is nearly noiseless. Use {remedy}."
        )
    if message and obstacle:
        message += f" It could not be redone here: {obstacle}"
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def warn_if_variances_cancel(solutions: Sequence[Solution]) -> None:
    """A new row's part outside V is a difference of squares, whose rounding is divided by λ."""
    errors = [
        EPS * each.standardisation.total_variance * each.spectral.gather(_null_gain).max()
        for each in solutions
        if not each.solver.spans_everything
    ]
    if (error := max(errors, default=0.0)) > TOLERANCE:
        warnings.warn(
            f"Rounding may change these predictive variances by {error:.0e} times the noise "
            f"variance. Use {_milder_problem(solutions[0].reduction)}.",
            AccuracyWarning,
            stacklevel=2,
        )


def _milder_problem(reduction: Reduction) -> str:
    return "a larger penalty" + ("" if reduction.scaling.scales_all else ", or standardize=True")


def _approximate(posterior: Posterior) -> Iterator[tuple[KrylovSolver, Choice]]:
    for _, solver, spectral in posterior.solutions():
        if isinstance(solver, KrylovSolver):
            yield solver, spectral.choice


def _null_gain(posterior: BatchPosterior) -> Floats:
    return np.where(posterior.choice.status == "interpolating", 0.0, posterior.null_gain)


def _rounding_error(posterior: Posterior) -> float:
    def find() -> Floats:
        route = posterior.reduction.route
        return np.array([rounding_error(route, *each[1:]) for each in posterior.solutions()])

    return float(posterior.once("rounding_errors", find).max())


def _least_squares_error(posterior: Posterior, solution: Solution) -> float:
    """The largest error of any one coefficient or intercept, over its size or standard error."""
    _, solver, spectral = solution
    unpenalised = np.flatnonzero((spectral.choice.penalty == 0) & ~spectral.spectrum.empty)
    if len(unpenalised) == 0:
        return 0.0
    standard, coef = solver.standardisation, posterior.coef()
    cells = np.ix_(solver.responses[unpenalised], np.flatnonzero(standard.varying))
    multiplier = standard.multiplier[standard.varying]
    scaled, errors = coef[cells] / multiplier, posterior.coef_se()[cells] / multiplier
    rounding = solver.bounds.solve_error(0.0) * np.linalg.norm(scaled, axis=1)
    sizes = np.fmax(np.abs(scaled), errors).min(axis=1)
    if standard.intercept and (lever := np.linalg.norm(standard.x_mean * standard.multiplier)):
        noise = np.sqrt(spectral.gather(lambda each: each.sigma2) / standard.weight)
        intercepts = Plane.of(solver.side, coef[solver.responses].T).intercept
        sizes = np.fmin(sizes, np.fmax(np.abs(intercepts), noise)[unpenalised] / lever)
    return float(np.max(rounding / np.maximum(sizes, 1e-300)))
