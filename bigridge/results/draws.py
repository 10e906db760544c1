"""Exact, independent draws from the posterior: λ, then σ², then β, then γ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.wide.columns import combine, coordinates_of


class Draws(NamedTuple):
    """With q responses, each gains a first axis of length q."""

    coef: Floats  # (size, p)
    intercept: Floats  # (size,)
    covariate_coef: Floats  # (size, c)
    sigma2: Floats  # (size,)
    penalty: Floats  # (size,)


def draw(model: CohortFit, size: int, generator: np.random.Generator) -> Draws:
    """Draws for a cohort's responses, with their first axis. Two cheap passes if wide."""
    model.reduction.require_exact("Drawing from the posterior")
    cohort, frame = model.cohort, model.cohort.frame
    q, p = len(model.posteriors), len(frame.multiplier)
    penalties, variances = np.empty((2, q, size))
    along, outside = np.empty((q, size, len(cohort.eigenvalues))), np.empty((q, size))
    for index, posterior in enumerate(model.posteriors):
        penalties[index], variances[index] = posterior.draw_hyperparameters(size, generator)
        gains, null_gains = posterior.gains_given(penalties[index])
        shift = np.sqrt(cohort.eigenvalues) * posterior.spectrum.z * (gains - posterior.gains)
        along[index] = shift + np.sqrt(
            variances[index, :, None] * gains
        ) * generator.standard_normal(gains.shape)
        outside[index] = np.sqrt(variances[index] * null_gains)

    # V a + (I - VVᵀ) η is V (a - Vᵀη) + η.
    coordinates, free = along.reshape(q * size, -1).T, np.zeros((p, 1))
    if outside.any() and not cohort.spans_everything:
        free = generator.standard_normal((p, q * size)) * outside.ravel()
        coordinates = coordinates - coordinates_of(model.reduction, cohort, free)
    coef = model.in_data_units(combine(model.reduction, cohort, coordinates) + free)
    coef += np.repeat(model.coef, size, axis=1)

    noise = np.sqrt(variances.ravel()) * generator.standard_normal(
        (1 + frame.whitener.shape[1], q * size)
    )
    loadings = np.repeat(frame.y_loadings, size, axis=1) - frame.x_loadings @ coef + noise[1:]
    covariate_coef = frame.whitener @ loadings
    centre = np.repeat(frame.y_centre, size) + noise[0] * frame.intercept / np.sqrt(frame.weight)
    intercept = centre - frame.x_centre @ coef - frame.covariate_centre @ covariate_coef
    return Draws(
        coef.T.reshape(q, size, p),
        intercept.reshape(q, size),
        covariate_coef.T.reshape(q, size, len(covariate_coef)),
        variances,
        penalties,
    )
