"""Roots in brackets: one by SciPy's Brent's method, or many at once by Newton's.

SciPy's optimisers take longer to import than a small fit takes to run, and the default rule needs
only `find_roots`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from bigridge.arrays import Floats, Mask

_TOLERANCE = 1e-12
_LAST_NEWTON_STEP = 1e-9  # it leaves an error of about its square
_MAX_STEPS = 100


def find_root(function: Callable[[float], float], low: float, high: float) -> tuple[float, bool]:
    """A root in a bracket that a scan found, and whether the search converged."""
    from scipy.optimize import brentq

    function = cache(function)  # Brent's method starts at the ends too
    at_low, at_high = function(low), function(high)
    if not np.sign(at_low) * np.sign(at_high) < 0:  # an end is a root, if only to within rounding
        return float(low if abs(at_low) <= abs(at_high) else high), True
    try:
        root, result = brentq(function, low, high, xtol=_TOLERANCE, full_output=True, disp=False)
    except ValueError:  # the function is NaN somewhere in the bracket
        return float(low), False
    return root, result.converged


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
