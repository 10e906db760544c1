"""Quantities as functions of the penalty."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.rules import RULES
from bigridge.spectrum.rules.mml import evidence_curve

_PATH_POINTS, _CURVE_POINTS = 60, 200


class CoefficientPath(NamedTuple):
    """Coefficients along G penalties. With q responses, `edf` and `coef` gain a first axis."""

    penalties: Floats  # (G,)
    edf: Floats  # (G,)
    coef: Floats  # (G, p)


def path_penalties(reduction: Reduction, penalties: ArrayLike | None) -> Floats:
    """The given penalties, or else a grid that spans the spectrum as far down as it is resolved."""
    if penalties is None:
        values = np.concatenate([solver.values for solver in reduction.solvers()])
        low, high = _range_around(values)
        low = min(max(low, least_resolved_penalty(reduction)), high / 10)
        return np.geomspace(low, high, _PATH_POINTS)
    if np.size(penalties) == 0:
        raise BigridgeError("There are no penalties. Pass some, or leave them out.")
    given = np.ravel(penalties)
    return np.array([require_number("penalties", each, 0, math.inf) for each in given])


def least_resolved_penalty(reduction: Reduction) -> float:
    """The least penalty at which a fit needs nothing that the summary lacks."""
    tolerance = reduction.options.rounding_tolerance
    return max(solver.least_resolved_penalty(tolerance) for solver in reduction.solvers())


def coefficient_path(
    reduction: Reduction, solver: Solver, penalties: Floats
) -> tuple[Floats, Floats]:
    """A solver's edf (q, G) and β (q, G, p), by one product with V."""
    (q, r), count = solver.z.shape, len(penalties)
    gains = 1 / (solver.values + penalties[:, None])
    coordinates = (np.sqrt(solver.values) * solver.z)[:, None] * gains
    coef = solver.combine(reduction, coordinates.reshape(q * count, r).T).T
    coef *= solver.standardisation.multiplier
    edf = solver.spectrum()[:1].at(penalties).edf
    return np.tile(edf, (q, 1)), coef.T.reshape(-1, q, count).transpose(1, 2, 0)


def criterion_curve(rule: str, posterior: BatchPosterior) -> dict[str, Floats]:
    """Penalties, and what the rule optimises there; the log evidence for rules without a curve."""
    spectrum, choice = posterior.spectrum, posterior.choice
    if choice.curve is not None:
        return dict(zip(("penalty", "cv_error", "cv_error_se"), choice.curve[0], strict=False))
    values, on_boundary = spectrum.eigenvalues, choice.status.item() not in ("interior", "fixed")
    if posterior.is_ordinary and not on_boundary and 0 < choice.penalty < math.inf:
        values = np.append(values, choice.penalty)
    penalties = np.geomspace(*_range_around(values), _CURVE_POINTS)
    curve = RULES[rule].curve if rule in RULES and not spectrum.is_empty else evidence_curve
    return {"penalty": penalties, **curve(spectrum.at(penalties))}


def density_curve(mixture: Mixture) -> dict[str, Floats]:
    """The posterior densities of log λ and of u = λ / (1 + λ)."""
    logs, density = (values[::4] for values in mixture.density[:2])
    penalties = np.exp(logs)
    return {
        "penalty": penalties,
        "density_of_log": density,
        "u": penalties / (1 + penalties),
        "density_of_u": density * (1 + penalties) * (1 + 1 / penalties),
    }


def _range_around(values: Floats) -> tuple[float, float]:
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    return low / 100, high * 100
