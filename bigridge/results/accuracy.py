"""Whether a fit depends on what its summary does not resolve."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import EPS
from bigridge.errors import AccuracyWarning
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.resolution import RESIDUAL_SLACK, TOLERANCE, tolerance_of
from bigridge.spectrum.choice import Choice

_LEAST_SQUARES_TOLERANCE = 1e-10


def needs_more_digits(fits: Sequence[CohortFit]) -> bool:
    """Whether a more exact method is called for, and the caller has left that choice to us."""
    reduction = fits[0].reduction
    options = reduction.options
    if options.method != "auto" and not options.chose_single:
        return False
    if _rounding_error(fits) > tolerance_of(options):
        return True
    # Least squares is held to more, coefficient by coefficient, as certified results are; but
    # only where the coefficients and their errors cost no pass.
    if reduction.route.basis.column_passes or options.precision == "single":
        return False
    return any(_least_squares_error(fit) > _LEAST_SQUARES_TOLERANCE for fit in fits)


def unconverged_penalty(fits: Sequence[CohortFit]) -> float:
    """The least penalty at which further passes, still allowed, would improve a solve; or ∞."""
    allowed = fits[0].reduction.options.max_passes
    penalties = (each.penalty for each in _unconverged(fits) if each.details["passes"] < allowed)
    return min(penalties, default=math.inf)


def warn_if_inexact(fits: Sequence[CohortFit], obstacle: str | None = None) -> None:
    """`obstacle` is what kept the fit from being redone more exactly."""
    route, options = fits[0].reduction.route, fits[0].reduction.options
    if unconverged := _unconverged(fits):
        residual = max(choice.details["solve_residual"] for choice in unconverged)
        message = (
            f"At this penalty the randomized solve has a relative residual of {residual:.0e}. "
            "Raise max_passes, lower tolerance, or use a larger penalty."
        )
    elif (error := _rounding_error(fits)) > tolerance_of(options):
        message = (
            f"Rounding may have changed this fit by {min(error, 1):.0e}, relatively: the columns "
            f"are nearly collinear or y is nearly noiseless. Use {route.remedy(options)}."
        )
        if obstacle:
            message += f" It could not be redone here: {obstacle}"
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def warn_if_variances_cancel(fits: Sequence[CohortFit]) -> None:
    """A new row's part outside V is a difference of squares, whose rounding is divided by λ."""
    errors = [
        EPS * fit.cohort.frame.total_variance * posterior.null_gain
        for fit in fits
        for posterior in fit.posteriors
        if not fit.cohort.spans_everything and posterior.choice.status != "interpolating"
    ]
    if (error := max(errors, default=0.0)) > TOLERANCE:
        warnings.warn(
            f"Rounding may change these predictive variances by {error:.0e} times the noise "
            "variance. Use a larger penalty, or standardize=True.",
            AccuracyWarning,
            stacklevel=2,
        )


def _unconverged(fits: Sequence[CohortFit]) -> list[Choice]:
    """The choices that rest on an iterative solve, and report too large a residual for it."""
    limit = RESIDUAL_SLACK * fits[0].reduction.options.tolerance
    choices = (posterior.choice for fit in fits for posterior in fit.posteriors)
    return [choice for choice in choices if choice.details.get("solve_residual", 0) > limit]


def _rounding_error(fits: Sequence[CohortFit]) -> float:
    errors = (
        fit.reduction.route.rounding_error(fit.cohort, posterior, float(squares))
        for fit in fits
        for posterior, squares in zip(fit.posteriors, fit.cohort.frame.y_squares, strict=True)
        if not posterior.spectrum.is_empty
    )
    return max(errors, default=0.0)


def _least_squares_error(fit: CohortFit) -> float:
    """The largest error of any one coefficient or intercept, over its size or standard error."""
    unpenalised = [
        index
        for index, each in enumerate(fit.posteriors)
        if each.choice.penalty == 0 and not each.spectrum.is_empty
    ]
    if not unpenalised:
        return 0.0
    frame = fit.cohort.frame
    cells = np.ix_(np.flatnonzero(frame.varying), np.array(unpenalised))
    scaled, errors = fit.on_penalty_scale(fit.coef)[cells], fit.on_penalty_scale(fit.coef_se)[cells]
    rounding = fit.cohort.resolution.solve_error(0.0) * np.linalg.norm(scaled, axis=0)
    sizes = np.fmax(np.abs(scaled), errors).min(axis=0)
    if frame.intercept and (lever := float(np.linalg.norm(frame.x_mean * frame.multiplier))):
        noise = np.sqrt([fit.posteriors[index].sigma2 / frame.weight for index in unpenalised])
        intercepts = np.abs(frame.intercepts(fit.coef))[unpenalised]
        sizes = np.fmin(sizes, np.fmax(intercepts, noise) / lever)
    return float(np.max(rounding / np.maximum(sizes, 1e-300)))
