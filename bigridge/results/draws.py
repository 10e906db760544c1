"""Exact, independent draws from the posterior: λ, then σ², then β, then γ."""

from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.results.cohort_fit import CohortFit


class Draws(NamedTuple):
    """With q responses, each gains a first axis of length q."""

    coef: Floats  # (size, p)
    intercept: Floats  # (size,)
    covariate_coef: Floats  # (size, c)
    sigma2: Floats  # (size,)
    penalty: Floats  # (size,)


def draw(fit: CohortFit, size: int, generator: np.random.Generator) -> Draws:
    """Draws for a cohort's responses, with their first axis. Two cheap passes if wide."""
    fit.reduction.require_complete("Drawing from the posterior")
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
        free = generator.standard_normal((p, q * size)) * outside.ravel()
        coordinates = coordinates - fit.basis.coordinates_of(fit.reduction, free)
    coef = fit.in_data_units(fit.basis.combine(fit.reduction, coordinates) + free)
    coef += np.repeat(fit.coef, size, axis=1)

    noise = generator.standard_normal((1 + frame.whitener.shape[1], q * size))
    noise *= np.sqrt(variances.ravel())
    loadings = np.repeat(frame.y_loadings, size, axis=1) - frame.x_loadings @ coef + noise[1:]
    covariate_coef = frame.whitener @ loadings
    centre = np.repeat(frame.y_centre, size)
    if frame.intercept:
        centre += noise[0] / np.sqrt(frame.weight)
    intercept = centre - frame.x_centre @ coef - frame.covariate_centre @ covariate_coef
    return Draws(
        coef.T.reshape(q, size, p),
        intercept.reshape(q, size),
        covariate_coef.T.reshape(q, size, len(covariate_coef)),
        variances,
        penalties,
    )
