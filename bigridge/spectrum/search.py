"""Find the global optimum of a criterion in log λ: scan its slope, then polish each bracket."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from bigridge.arrays import EPS, Floats, Indices
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Shrinkage, Spectrum, Sums

_STEP = 1 / 3  # each component turns over about one unit of log λ
_MAX_POINTS = 400
NEAR = math.log(1e3)  # beyond this every s is linear in λ or 1/λ, so a coarse step will do
EDGE = math.log(1e10)  # here the fit equals its limit to ten digits
_ABYSS = math.log(1e60)  # below the optimum for any ρ that floats can tell from 0


class Criterion(Protocol):
    """Something to minimise, on a log scale so that it has no units."""

    def value(self, sums: Sums) -> Floats: ...

    def slope(self, sums: Sums) -> Floats: ...


def no_signal(spectrum: Spectrum) -> Choice:
    largest = spectrum.eigenvalues.max() if spectrum.rank else math.inf
    return Choice(float(largest * math.exp(EDGE)), "no signal")


def interpolating(spectrum: Spectrum) -> Choice:
    return Choice(float(spectrum.eigenvalues.min() / math.exp(EDGE)), "interpolating")


def minimise(spectrum: Spectrum, criterion: Criterion, max_points: int = _MAX_POINTS) -> Choice:
    """The best of the interior minima and the two boundaries; a tie goes to the boundary."""
    grid, slopes = _scan(spectrum, criterion, max_points)
    interior = [_polish(spectrum, criterion, grid[at : at + 2]) for at in _brackets(slopes)]
    candidates = [no_signal(spectrum)]
    resolved = [choice for choice in interior if choice.penalty >= spectrum.least_penalty]
    if spectrum.rho == 0 and not (resolved and (spectrum.overcounts or spectrum.least_penalty)):
        candidates.append(interpolating(spectrum))
    candidates += resolved or interior
    values = criterion.value(spectrum.at(np.array([choice.penalty for choice in candidates])))
    best = 0
    for index, value in enumerate(values):
        if is_better(value, values[best], spectrum):
            best = index
    return candidates[best]


def descend(spectrum: Spectrum, criterion: Criterion, start: float) -> Choice:
    """The local minimum, or the boundary, that lies downhill from the penalty `start`."""
    grid, slopes = _scan(spectrum, criterion, _MAX_POINTS)
    place, slope = np.searchsorted(grid, math.log(start)), criterion.slope(spectrum.at(start))
    grid, slopes = np.insert(grid, place, math.log(start)), np.insert(slopes, place, slope)
    brackets = _brackets(slopes)
    ahead = brackets[brackets >= place][:1] if slope < 0 else brackets[brackets < place][-1:]
    if len(ahead) == 0 and slope >= 0 and spectrum.overcounts:
        ahead = brackets[:1]  # the fall towards λ = 0 is an artefact of the count
    if len(ahead) == 0:
        return no_signal(spectrum) if slope < 0 else interpolating(spectrum)
    return _polish(spectrum, criterion, grid[ahead[0] : ahead[0] + 2])


def is_better(value: float, other: float, spectrum: Spectrum) -> bool:
    """Whether a criterion's `value` is lower than `other` by more than rounding."""
    return value < other - 1024 * EPS * (spectrum.m + abs(value))


def find_root(function: Callable[[float], float], low: float, high: float) -> tuple[float, bool]:
    """A root in a bracket that a scan found, and whether the search converged."""
    try:
        root, report = brentq(function, low, high, xtol=1e-12, full_output=True, disp=False)
    except ValueError:  # an end is a root to within rounding, and has changed its sign
        return float(min((low, high), key=lambda end: abs(function(end)))), True
    return float(root), bool(report.converged)


def _scan(spectrum: Spectrum, criterion: Criterion, max_points: int) -> tuple[Floats, Floats]:
    """Ascending log λ, and the criterion's slope there."""
    grid, shrinkage = _scan_table(spectrum.eigenvalues.tobytes(), max_points)
    first = 1 if spectrum.rho == 0 else 0  # with no residual, nothing lies in the abyss
    return grid[first:], criterion.slope(Sums(spectrum, shrinkage))[first:]


def _brackets(slopes: Floats) -> Indices:
    return np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))


def _polish(spectrum: Spectrum, criterion: Criterion, bracket: Floats) -> Choice:
    root, converged = find_root(
        lambda t: float(criterion.slope(spectrum.at(math.exp(t)))), *bracket
    )
    return Choice(math.exp(root), "interior", converged)


@lru_cache(maxsize=1)
def _scan_table(eigenvalue_bytes: bytes, max_points: int) -> tuple[Floats, Shrinkage]:
    """Responses that share their eigenvalues are tuned in turn, so one entry serves them all."""
    eigenvalues = np.frombuffer(eigenvalue_bytes)
    low, high = math.log(eigenvalues.min()), math.log(eigenvalues.max())
    count = min(max_points, math.ceil((high - low + 2 * NEAR) / _STEP))
    beyond = np.linspace(NEAR, EDGE, 5)[1:]
    dense = np.linspace(low - NEAR, high + NEAR, count)
    grid = np.concatenate([[low - _ABYSS], low - beyond[::-1], dense, high + beyond])
    return grid, Shrinkage(eigenvalues, np.exp(grid)[:, None])
