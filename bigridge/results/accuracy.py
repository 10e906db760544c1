"""Whether a fit depends on what its summary does not resolve."""

import warnings
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import EPS, TOLERANCE, Floats
from bigridge.errors import AccuracyWarning
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.resolution import tolerance_of
from bigridge.spectrum.posterior import Posterior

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
    return min(fit.cohort.unsettled_penalty(fit.posteriors.choices) for fit in fits)


def warn_if_inexact(fits: Sequence[CohortFit], obstacle: str | None = None) -> None:
    """`obstacle` is what kept the fit from being redone more exactly."""
    route, options = fits[0].reduction.route, fits[0].reduction.options
    shortfalls = (fit.cohort.shortfall(fit.posteriors.choices) for fit in fits)
    message = next(filter(None, shortfalls), None)
    if not message and (error := _rounding_error(fits)) > tolerance_of(options):
        message = (
            f"Rounding may have changed this fit by {min(error, 1):.0e}, relatively: the columns "
            f"are nearly collinear or y is nearly noiseless. Use {route.remedy(options)}."
        )
    if message and obstacle:
        message += f" It could not be redone here: {obstacle}"
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def warn_if_variances_cancel(fits: Sequence[CohortFit]) -> None:
    """A new row's part outside V is a difference of squares, whose rounding is divided by λ."""
    errors = [
        EPS * fit.cohort.frame.total_variance * fit.posteriors.gather(_null_gain).max()
        for fit in fits
        if not fit.cohort.spans_everything
    ]
    if (error := max(errors, default=0.0)) > TOLERANCE:
        warnings.warn(
            f"Rounding may change these predictive variances by {error:.0e} times the noise "
            "variance. Use a larger penalty, or standardize=True.",
            AccuracyWarning,
            stacklevel=2,
        )


def _null_gain(posterior: Posterior) -> Floats:
    return np.where(posterior.choice.status == "interpolating", 0.0, posterior.null_gain)


def _rounding_error(fits: Sequence[CohortFit]) -> float:
    return max(fit.rounding_error for fit in fits)


def _least_squares_error(fit: CohortFit) -> float:
    """The largest error of any one coefficient or intercept, over its size or standard error."""
    posteriors = fit.posteriors
    unpenalised = np.flatnonzero((posteriors.choices.penalty == 0) & ~posteriors.spectra.empty)
    if len(unpenalised) == 0:
        return 0.0
    frame = fit.cohort.frame
    cells = np.ix_(np.flatnonzero(frame.varying), unpenalised)
    scaled, errors = fit.on_penalty_scale(fit.coef)[cells], fit.on_penalty_scale(fit.coef_se)[cells]
    rounding = fit.cohort.resolution.solve_error(0.0) * np.linalg.norm(scaled, axis=0)
    sizes = np.fmax(np.abs(scaled), errors).min(axis=0)
    if frame.intercept and (lever := float(np.linalg.norm(frame.x_mean * frame.multiplier))):
        noise = np.sqrt(posteriors.gather(lambda each: each.sigma2)[unpenalised] / frame.weight)
        intercepts = np.abs(frame.intercepts(fit.coef))[unpenalised]
        sizes = np.fmin(sizes, np.fmax(intercepts, noise) / lever)
    return float(np.max(rounding / np.maximum(sizes, 1e-300)))
