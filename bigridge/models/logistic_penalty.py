"""The penalty of logistic ridge, by the Laplace evidence or by approximate leave-one-out.

Where a plane separates the classes, either criterion can improve without end as λ → 0. So each is
joined by a weak prior on τ, the prior sd of the log odds: τ² = Σe / (λ Σw). It is flat in log τ up
to 10, so that it leaves ordinary fits alone, and beyond that falls as 1/τ, like a half-Cauchy.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from bigridge.models.logistic_newton import Newton
from bigridge.spectrum.choice import Status
from bigridge.spectrum.rules import choose

_PLAUSIBLE_SD = 10.0
_BRACKET, _LOG_PENALTY_TOLERANCE = 1.5, 2e-3


def _evidence(newton: Newton, penalty: float) -> float:
    # On separated rows each unpenalised column's flat prior multiplies the evidence by τ, as its
    # posterior widens with the scale. That says nothing for the fit, and is taken back.
    return newton.solve(penalty) - (1 + newton.n_fixed) * _excess(newton, penalty)


def _left_out(newton: Newton, penalty: float) -> float:
    newton.solve(penalty)
    return -newton.solver.standardisation.weight * newton.left_out_loss(penalty) - _excess(
        newton, penalty
    )


def _excess(newton: Newton, penalty: float) -> float:
    """How far log τ is beyond the flat part of its prior."""
    variance = newton.solver.values.sum() / (penalty * newton.solver.standardisation.weight)
    return math.log(max(1.0, math.sqrt(variance) / _PLAUSIBLE_SD))


CRITERIA: dict[str, Callable[[Newton, float], float]] = {"mml": _evidence, "loo": _left_out}
"""What each rule maximises, with the prior."""


def best_penalty(newton: Newton, rule: str) -> tuple[float, Status]:
    penalty, status = _maximise(newton, rule)
    if rule == "loo" and newton.at.least_margin > 0 and _excess(newton, penalty):
        # Without a row at the margin, the plane swings much further than one Newton step says, so
        # the loss seems to fall with λ. The evidence is not misled, and sets the least.
        return max((penalty, status), _maximise(newton, "mml"))
    return penalty, status


def _maximise(newton: Newton, rule: str) -> tuple[float, Status]:
    """Start from least squares' penalty, and move a bracket until the maximum lies inside it."""
    values, spectrum = newton.solver.values, newton.solver.spectrum()
    if spectrum.is_empty:
        return 1.0, "no signal"
    lowest, highest = math.log(values[-1] * 1e-8), math.log(values[0] * 1e6)
    start = np.clip(choose(spectrum, "mml").penalty.item() / 8, values[-1] * 1e-3, values[0] * 10)
    # On a lattice that the spectrum alone fixes, the start leaves no trace in the result.
    centre = highest - _BRACKET * round((highest - math.log(start)) / _BRACKET)
    loss = cache(lambda t: -CRITERIA[rule](newton, math.exp(t)))
    direction = _BRACKET if loss(centre) > loss(centre + _BRACKET) else -_BRACKET
    while loss(centre + direction) < loss(centre):
        centre += direction
        if not lowest < centre < highest:
            return math.exp(centre), "no signal" if direction > 0 else "interpolating"
    bounds = (centre - _BRACKET, centre + _BRACKET)
    best = minimize_scalar(loss, bounds=bounds, options={"xatol": _LOG_PENALTY_TOLERANCE})
    return math.exp(best.x), "interior"
