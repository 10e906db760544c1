"""Exact, independent draws from the posterior: λ, then σ², then β, then γ."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.engine.budget import reserving
from bigridge.planning import steps
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.rules import choose


class Draws(NamedTuple):
    """Draws from the posterior. With q responses, each field gains a first axis of length q."""

    coef: Floats  # (size, p)
    intercept: Floats  # (size,)
    covariate_coef: Floats  # (size, c)
    sigma2: Floats  # (size,)
    penalty: Floats  # (size,)


def draw(posterior: Posterior, size: int, generator: np.random.Generator) -> list[Floats]:
    """The fields of `Draws`. Wide data takes two cheap passes."""
    require_spectrum(posterior.data, Need.DRAWS, "Drawing from the posterior")
    steps.draws(posterior.data, size, posterior.rank().max())
    posterior.solved_coef()  # one pass for all the responses
    return posterior.collect_each(partial(_draw, posterior, size, generator), whole=True)


def _draw(whole: Posterior, size: int, generator: np.random.Generator, solution: Solution) -> Draws:
    reduction, solver, standard = solution.reduction, solution.eigen, solution.standardisation
    q, p = len(solver.responses), len(standard.multiplier)
    penalties, variances = np.empty((2, q, size))
    along, outside = np.empty((q, size, len(solver.values))), np.empty((q, size))
    averaged = whole.for_errors(solver.responses, solution.spectral).choice.penalty
    for index, fitted in enumerate(map(solution.spectral.of_response, range(q))):
        is_open = averaged[index] != fitted.choice.penalty
        posterior = (
            Mixture(fitted.observed, choose(fitted.observed, "bayes")) if is_open else fitted
        )
        penalties[index], variances[index] = posterior.draw_hyperparameters(size, generator)
        gains, null_gains = posterior.gains_given(penalties[index])
        shift = np.sqrt(solver.values) * posterior.spectrum.z * (gains - fitted.gains)
        scales = np.sqrt(variances[index, :, None] * gains)
        along[index] = shift + scales * generator.standard_normal(gains.shape)
        outside[index] = np.sqrt(variances[index] * null_gains)

    # V a + (I - VVᵀ) η is V (a - Vᵀη) + η.
    coordinates, free = along.reshape(q * size, -1).T, np.zeros((p, 1))
    if outside.any() and not solver.spans_everything:
        free = generator.standard_normal((p, q * size))
        free *= outside.ravel()
        coordinates = coordinates - solver.coordinates_of(reduction, free)
    with reserving(free.nbytes):
        coef = solver.combine(reduction, coordinates)
    coef += free
    by_response = solution.in_data_units(coef).reshape(p, q, size)
    by_response += whole.solved_coef()[solver.responses].T[..., None]

    noise = generator.standard_normal((1 + standard.whitener.shape[1], q * size))
    noise *= np.sqrt(variances.ravel())
    loadings = np.repeat(standard.y_loadings, size, axis=1) - standard.x_loadings @ coef + noise[1:]
    covariate_coef = standard.whitener @ loadings
    centre = np.repeat(standard.y_centre, size)
    if standard.intercept:
        centre += noise[0] / np.sqrt(standard.weight)
    plane = whole.as_given(Plane(solver.responses, standard, coef, covariate_coef, centre))
    return Draws(
        plane.coef.reshape(-1, q, size).transpose(1, 2, 0),
        plane.intercept.reshape(q, size),
        plane.covariate_coef.T.reshape(q, size, len(plane.covariate_coef)),
        variances,
        penalties,
    )
