"""Roots in brackets: one by Brent's method, or many at once by Newton's.

`scipy.optimize.brentq` takes Brent's steps too, but importing its package loads SciPy's sparse and
spatial packages, which takes longer than all the work of a small fit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigridge.arrays import EPS, Floats, Mask

_TOLERANCE = 1e-12
_LAST_NEWTON_STEP = 1e-9  # it leaves an error of about its square
_MAX_STEPS = 100


class _Point(NamedTuple):
    x: float
    y: float


def find_root(function: Callable[[float], float], low: float, high: float) -> tuple[float, bool]:
    """A root in a bracket that a scan found, and whether the search converged."""

    def at(x: float) -> _Point:
        return _Point(float(x), float(function(float(x))))

    last, best = at(low), at(high)
    if not _straddle(last, best):  # an end is a root, if only to within rounding
        return min(last, best, key=lambda end: abs(end.y)).x, True
    for _ in range(_MAX_STEPS):
        if _straddle(last, best):
            across = last  # the root always lies between `best` and this
            step = earlier_step = best.x - last.x
        if abs(across.y) < abs(best.y):
            last, best, across = best, across, best
        least, half = (_TOLERANCE + 4 * EPS * abs(best.x)) / 2, (across.x - best.x) / 2
        if best.y == 0 or abs(half) < least:
            return best.x, True
        is_gaining = abs(earlier_step) > least and abs(best.y) < abs(last.y)
        trial = _interpolated_step(last, best, across) if is_gaining else math.inf
        # Bisect unless the step stays well inside the bracket, and the steps are shrinking.
        if 2 * abs(trial) < min(abs(earlier_step), 3 * abs(half) - least):
            earlier_step, step = step, trial
        else:
            earlier_step = step = half
        last, best = best, at(best.x + (step if abs(step) > least else math.copysign(least, half)))
        if math.isnan(best.y):
            return last.x, False
    return best.x, False


def find_roots(
    function: Callable[[Floats], tuple[Floats, Floats]], low: Floats, high: Floats
) -> tuple[Floats, Mask]:
    """`find_root` for k functions, whose values and slopes `function` gives at points (..., k)."""
    (at_low, at_high), _ = function(np.array([low, high]))
    searching = np.sign(at_low) * np.sign(at_high) < 0
    step, is_rising = high - low, at_low < 0
    secant = low + step * at_low / np.where(searching, at_low - at_high, np.inf)
    guess = np.where(searching | (abs(at_low) <= abs(at_high)), np.minimum(secant, high), high)
    is_lost = np.isnan(at_low + at_high)
    for _step in range(_MAX_STEPS):
        if not searching.any():
            break
        value, slope = function(guess)
        is_short = (value < 0) == is_rising
        low, high = np.where(is_short, guess, low), np.where(is_short, high, guess)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            newton = guess - value / slope
        # Bisect unless the step stays inside the bracket, and the steps are shrinking.
        is_sound = (low <= newton) & (newton <= high) & (2 * abs(newton - guess) <= step)
        target = np.where(is_sound, newton, (low + high) / 2)
        step, guess = abs(target - guess), np.where(searching, target, guess)
        is_lost |= searching & np.isnan(value)
        searching &= step > np.where(is_sound, _LAST_NEWTON_STEP, _TOLERANCE)
    return np.where(is_lost, high, guess), ~(searching | is_lost)


def _straddle(first: _Point, second: _Point) -> bool:
    return first.y < 0 < second.y or second.y < 0 < first.y


def _interpolated_step(last: _Point, best: _Point, across: _Point) -> float:
    """From `best` to the root of the secant, or of the inverse quadratic through three points."""
    if last.x == across.x:
        return -best.y * (best.x - last.x) / (best.y - last.y)
    to_last, to_across = ((each.y - best.y) / (each.x - best.x) for each in (last, across))
    divisor = to_across * to_last * (across.y - last.y)
    return -best.y * (across.y * to_across - last.y * to_last) / divisor if divisor else math.inf
