"""Find the global optimum of a criterion in log λ: scan its slope, then polish each bracket."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np

from bigridge.arrays import EPS, Floats
from bigridge.numerics.roots import find_root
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
    candidates = [no_signal(spectrum), *_finite_minima(spectrum, criterion, max_points)]
    return _best_of(candidates, spectrum, criterion)


def minimise_finitely(spectrum: Spectrum, criterion: Criterion) -> Choice:
    """The same for a criterion with a pole at λ = ∞, which wins only if there is nothing else."""
    candidates = [
        choice
        for choice in _finite_minima(spectrum, criterion, _MAX_POINTS)
        if choice.status == "interior" or criterion.slope(spectrum.at(choice.penalty)) >= 0
    ]
    return _best_of(candidates or [no_signal(spectrum)], spectrum, criterion)


def level_set(
    spectrum: Spectrum, criterion: Criterion, best: Choice, rise: float
) -> tuple[float, float]:
    """The least and the greatest λ at which the criterion is within `rise` of its value at `best`.

    They are 0 and ∞ where it stays so up to an end of the search.
    """
    limit = float(criterion.value(spectrum.at(best.penalty))) + rise

    def excess(t: float) -> float:
        return float(criterion.value(spectrum.at(math.exp(t)))) - limit

    grid, values = _scan(spectrum, criterion.value, _MAX_POINTS)
    trusted = np.exp(grid) >= spectrum.least_penalty
    grid, values = grid[trusted], values[trusted]
    inside = np.append(grid[values <= limit], math.log(best.penalty))
    below, above = grid[grid < inside.min()], grid[grid > inside.max()]
    low = math.exp(find_root(excess, below[-1], inside.min())[0]) if len(below) else 0.0
    high = math.exp(find_root(excess, inside.max(), above[0])[0]) if len(above) else math.inf
    return low, high


def is_better(value: float, other: float, spectrum: Spectrum) -> bool:
    """Whether a criterion's `value` is lower than `other` by more than rounding."""
    return value < other - 1024 * EPS * (spectrum.m + abs(value))


def _finite_minima(spectrum: Spectrum, criterion: Criterion, max_points: int) -> list[Choice]:
    """λ = 0, if it can be one, and then the interior minima."""
    grid, slopes = _scan(spectrum, criterion.slope, max_points)
    brackets = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    interior = [_polish(spectrum, criterion, grid[at : at + 2]) for at in brackets]
    resolved = [choice for choice in interior if choice.penalty >= spectrum.least_penalty]
    if spectrum.rho == 0 and not (resolved and (spectrum.overcounts or spectrum.least_penalty)):
        return [interpolating(spectrum), *(resolved or interior)]
    return resolved or interior


def _best_of(candidates: list[Choice], spectrum: Spectrum, criterion: Criterion) -> Choice:
    values = criterion.value(spectrum.at(np.array([choice.penalty for choice in candidates])))
    best = 0
    for index, value in enumerate(values):
        if is_better(value, values[best], spectrum):
            best = index
    return candidates[best]


def _scan(
    spectrum: Spectrum, function: Callable[[Sums], Floats], max_points: int
) -> tuple[Floats, Floats]:
    """Ascending log λ, and the function there."""
    grid, shrinkage = _scan_table(spectrum.eigenvalues.tobytes(), max_points)
    first = 1 if spectrum.rho == 0 else 0  # with no residual, nothing lies in the abyss
    return grid[first:], function(Sums(spectrum, shrinkage))[first:]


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
