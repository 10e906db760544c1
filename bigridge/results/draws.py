"""Exact, independent draws from the posterior: λ, then σ², then β, then γ."""

from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.engine.budget import reserving
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.reduction import Reduction


class Draws(NamedTuple):
    """With q responses, each gains a first axis of length q."""

    coef: Floats  # (size, p)
    intercept: Floats  # (size,)
    covariate_coef: Floats  # (size, c)
    sigma2: Floats  # (size,)
    penalty: Floats  # (size,)


def require_room(reduction: Reduction, size: int) -> None:
    """For the draws, their part outside V or their copy in y's order, and their coordinates."""
    reduction.require_complete("Drawing from the posterior")
    layout, rank = reduction.layout, max(cohort.rank for cohort in reduction.cohorts)
    copies = 2 if len(reduction.cohorts) == 1 else 3
    needed = 8 * size * (layout.n_responses * (copies * layout.n_columns + 3 * rank) + 3 * rank)
    job = f"Drawing {size:,} times from the posterior of {layout.n_columns:,} coefficients"
    reduction.require_room_with_v(job, needed, ", or take fewer draws at a time")


def draw(fit: CohortFit, size: int, generator: np.random.Generator) -> Draws:
    """Draws for a cohort's responses, with their first axis. Two cheap passes if wide."""
    mean, fit = fit.coef, fit.completed
    cohort, frame = fit.cohort, fit.cohort.frame
    q, p = len(fit.posteriors), len(frame.multiplier)
    penalties, variances = np.empty((2, q, size))
    along, outside = np.empty((q, size, len(cohort.eigenvalues))), np.empty((q, size))
    for index, posterior in enumerate(fit.posteriors):
        penalties[index], variances[index] = posterior.draw_hyperparameters(size, generator)
        gains, null_gains = posterior.gains_given(penalties[index])
        shift = np.sqrt(cohort.eigenvalues) * posterior.spectrum.z * (gains - posterior.gains)
        scales = np.sqrt(variances[index, :, None] * gains)
        along[index] = shift + scales * generator.standard_normal(gains.shape)
        outside[index] = np.sqrt(variances[index] * null_gains)

    # V a + (I - VVᵀ) η is V (a - Vᵀη) + η.
    coordinates, free = along.reshape(q * size, -1).T, np.zeros((p, 1))
    if outside.any() and not cohort.spans_everything:
        free = generator.standard_normal((p, q * size))
        free *= outside.ravel()
        coordinates = coordinates - fit.basis.coordinates_of(fit.reduction, free)
    with reserving(free.nbytes):
        coef = fit.basis.combine(fit.reduction, coordinates)
    coef += free
    by_response = fit.in_data_units(coef).reshape(p, q, size)
    by_response += mean[..., None]

    noise = generator.standard_normal((1 + frame.whitener.shape[1], q * size))
    noise *= np.sqrt(variances.ravel())
    loadings = np.repeat(frame.y_loadings, size, axis=1) - frame.x_loadings @ coef + noise[1:]
    covariate_coef = frame.whitener @ loadings
    centre = np.repeat(frame.y_centre, size)
    if frame.intercept:
        centre += noise[0] / np.sqrt(frame.weight)
    intercept = centre - frame.x_centre @ coef - frame.covariate_centre @ covariate_coef
    return Draws(
        by_response.transpose(1, 2, 0),
        intercept.reshape(q, size),
        covariate_coef.T.reshape(q, size, len(covariate_coef)),
        variances,
        penalties,
    )
