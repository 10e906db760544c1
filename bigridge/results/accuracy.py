"""Whether a fit depends on what its summary does not resolve."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import EPS
from bigridge.errors import AccuracyWarning
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.routes.resolution import RESIDUAL_SLACK, SINGLE_TOLERANCE, TOLERANCE
from bigridge.spectrum.posterior import Posterior

if TYPE_CHECKING:
    from bigridge.results.cohort_fit import CohortFit

_LEAST_SQUARES_TOLERANCE = 1e-10


def tolerance_of(reduction: Reduction) -> float:
    return SINGLE_TOLERANCE if reduction.options.single else TOLERANCE


def relative_error(models: Sequence[CohortFit]) -> float:
    """About the most that rounding in the summary has changed any coefficients or σ²."""
    errors = (
        _error(model.cohort, posterior, float(squares), model.reduction)
        for model in models
        for posterior, squares in zip(model.posteriors, model.cohort.frame.y_squares, strict=True)
        if not posterior.spectrum.is_empty and not model.cohort.quadrature
    )
    return max(errors, default=0.0)


def needs_more_digits(models: Sequence[CohortFit]) -> bool:
    """Least squares is held to more, coefficient by coefficient, as certified results are."""
    reduction = models[0].reduction
    if relative_error(models) > tolerance_of(reduction):
        return True
    if reduction.is_wide or reduction.options.single:
        return False
    return any(_least_squares_error(model) > _LEAST_SQUARES_TOLERANCE for model in models)


def unconverged_penalty(models: Sequence[CohortFit]) -> float | None:
    """The least penalty of a randomized fit that further passes, still allowed, would improve."""
    options = models[0].reduction.options
    choices = (
        posterior.choice
        for model in models
        if model.cohort.quadrature
        for posterior in model.posteriors
    )
    return min(
        (
            each.penalty
            for each in choices
            if each.details["solve_residual"] > RESIDUAL_SLACK * options.tolerance
            and each.details["passes"] < options.max_passes
        ),
        default=None,
    )


def warn_if_spreads_cancel(models: Sequence[CohortFit]) -> None:
    """A row's part outside V is a difference of squares, whose rounding is divided by λ."""
    errors = [
        EPS * model.cohort.frame.total_variance * posterior.null_gain
        for model in models
        for posterior in model.posteriors
        if not model.cohort.spans_everything and posterior.choice.status != "interpolating"
    ]
    if (error := max(errors, default=0.0)) > TOLERANCE:
        warnings.warn(
            f"Rounding may change these predictive variances by {error:.0e} times the noise "
            "variance. Use a larger penalty, or standardize=True.",
            AccuracyWarning,
            stacklevel=2,
        )


def warn_if_inexact(models: Sequence[CohortFit], obstacle: str | None = None) -> None:
    """`obstacle` is what kept the fit from being redone more exactly."""
    reduction = models[0].reduction
    residual = max(
        each.choice.details.get("solve_residual", 0)
        for model in models
        for each in model.posteriors
    )
    if residual > RESIDUAL_SLACK * reduction.options.tolerance:
        message = (
            f"At this penalty the randomized solve has a relative residual of {residual:.0e}. "
            "Raise max_passes, lower tolerance, or use a larger penalty."
        )
    elif (error := relative_error(models)) > tolerance_of(reduction):
        remedy = 'precision="double"' if reduction.options.single else 'method="tsqr"'
        if reduction.method == "tsqr":
            remedy = "a larger penalty" + (
                "" if reduction.options.standardize else ", or standardize=True"
            )
        message = (
            f"Rounding may have changed this fit by {min(error, 1):.0e}, relatively: the columns "
            f"are nearly collinear or y is nearly noiseless. Use {remedy}."
        ) + (f" It could not be redone here: {obstacle}" if obstacle else "")
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def _error(cohort: Cohort, posterior: Posterior, y_squares: float, reduction: Reduction) -> float:
    spectrum, choice = posterior.spectrum, posterior.choice
    at_zero = choice.status == "interpolating" or choice.penalty == 0
    exact_fit = at_zero and spectrum.rho == 0
    # A Gram matrix cannot tell a tiny eigenvalue, or a tiny residual, from none.
    blind = reduction.method == "gram" and spectrum.rank < spectrum.dimension
    if at_zero and blind and (cohort.resolution.deficient or exact_fit):
        return math.inf
    error = _coefficient_error(cohort, posterior, 0.0 if at_zero else choice.penalty)
    return (
        error if exact_fit else max(error, _sigma2_error(cohort, posterior, y_squares, reduction))
    )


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
    cohort: Cohort, posterior: Posterior, y_squares: float, reduction: Reduction
) -> float:
    resolution, spectrum, least = cohort.resolution, posterior.spectrum, cohort.eigenvalues[-1]
    squares = float(posterior.sums.penalised)
    if spectrum.rank == spectrum.dimension:
        # With ρ fixed at 0, nothing offsets the error of a z² that was divided by a small e.
        loose = float(spectrum.form(posterior.shrunk * least / spectrum.eigenvalues))
        return (
            0.0 if reduction.is_wide else resolution.floor / resolution.smallest * loose / squares
        )
    norm = float(np.linalg.norm(posterior.mean))
    if resolution.smallest > 2 * least:  # the floors are on the scale of equalised columns
        norm = min(norm, math.sqrt(spectrum.total / resolution.smallest))
    by_difference = reduction.method == "gram" and not reduction.is_wide
    in_squares = resolution.floor * norm**2 + (EPS * y_squares if by_difference else 0.0)
    in_root = resolution.root_floor * norm + EPS * math.sqrt(y_squares)
    return in_squares / squares + 2 * in_root / math.sqrt(squares)


def _least_squares_error(model: CohortFit) -> float:
    """The largest error of any one coefficient or intercept, over its size or standard error."""
    unpenalised = [
        index
        for index, each in enumerate(model.posteriors)
        if each.choice.penalty == 0 and not each.spectrum.is_empty
    ]
    if not unpenalised:
        return 0.0
    frame = model.cohort.frame
    scaled = model.scaled_coef[frame.varying][:, unpenalised]
    errors = (model.coef_se[frame.varying] / frame.multiplier[frame.varying, None])[:, unpenalised]
    rounding = model.cohort.resolution.solve_error(0.0) * np.linalg.norm(scaled, axis=0)
    sizes = np.fmax(np.abs(scaled), errors).min(axis=0)
    if frame.intercept and (lever := float(np.linalg.norm(frame.x_mean * frame.multiplier))):
        noise = np.sqrt([model.posteriors[index].sigma2 / frame.weight for index in unpenalised])
        sizes = np.fmin(
            sizes, np.fmax(np.abs(frame.intercepts(model.coef))[unpenalised], noise) / lever
        )
    return float(np.max(rounding / np.maximum(sizes, 1e-300)))
