"""Find the global optimum of a criterion in log λ: scan its slope, then polish each bracket."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from bigridge.arrays import EPS, Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Shrinkage, Spectrum, Sums

_STEP = 1 / 3  # each component turns over about one unit of log λ
_NEAR = math.log(1e3)  # beyond this every s is linear in λ or 1/λ, so a coarse step will do
_EDGE = math.log(1e10)  # here the fit equals its limit to ten digits
_ABYSS = math.log(1e60)  # below the optimum for any ρ that floats can tell from 0


class Criterion(Protocol):
    """Something to minimise, on a log scale so that it has no units."""

    def value(self, sums: Sums) -> Floats: ...

    def slope(self, sums: Sums) -> Floats: ...


def log_penalty_grid(eigenvalues: Floats) -> Floats:
    """Ascending log λ from edge to edge, dense wherever a component turns."""
    low, high = math.log(eigenvalues[-1]), math.log(eigenvalues[0])
    count = math.ceil((high - low + 2 * _NEAR) / _STEP)
    beyond = np.linspace(_NEAR, _EDGE, 5)[1:]
    return np.concatenate(
        [low - beyond[::-1], np.linspace(low - _NEAR, high + _NEAR, count), high + beyond]
    )


def no_signal(spectrum: Spectrum) -> Choice:
    largest = spectrum.eigenvalues[0] if spectrum.rank else math.inf
    return Choice(float(largest * math.exp(_EDGE)), "no signal")


def interpolating(spectrum: Spectrum) -> Choice:
    return Choice(float(spectrum.eigenvalues[-1] / math.exp(_EDGE)), "interpolating")


def scan(spectrum: Spectrum) -> tuple[Floats, Sums]:
    """The grid in log λ, with one point far below it first, and the sums there."""
    grid, shrinkage = _scan_table(spectrum.eigenvalues.tobytes())
    return grid, Sums(spectrum, shrinkage)


def local_minima(spectrum: Spectrum, criterion: Criterion) -> list[Choice]:
    """Every interior local minimum, by ascending penalty."""
    grid, sums = scan(spectrum)
    slopes = criterion.slope(sums)
    if spectrum.rho == 0:
        grid, slopes = grid[1:], slopes[1:]

    def slope(log_penalty: float) -> float:
        return float(criterion.slope(spectrum.at(math.exp(log_penalty))))

    brackets = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    roots = (find_root(slope, grid[index], grid[index + 1]) for index in brackets)
    return [Choice(math.exp(root), "interior", converged) for root, converged in roots]


def minimise(spectrum: Spectrum, criterion: Criterion) -> Choice:
    """The best of the interior minima and the two boundaries; a tie goes to the boundary."""
    interior = local_minima(spectrum, criterion)
    candidates = [no_signal(spectrum)]
    if spectrum.rho == 0 and not (interior and spectrum.overcounts):
        candidates.append(interpolating(spectrum))
    candidates += interior
    values = criterion.value(spectrum.at(np.array([choice.penalty for choice in candidates])))
    best = 0
    for index, value in enumerate(values):
        if value < values[best] - 64 * EPS * (spectrum.m + abs(value)):
            best = index
    return candidates[best]


def find_root(function: Callable[[float], float], low: float, high: float) -> tuple[float, bool]:
    """A root in a bracket that a scan found, and whether the search converged."""
    try:
        root, report = brentq(function, low, high, xtol=1e-12, full_output=True, disp=False)
    except ValueError:  # an end is a root to within rounding, and has changed its sign
        return float(min((low, high), key=lambda end: abs(function(end)))), True
    return float(root), bool(report.converged)


@lru_cache(maxsize=1)
def _scan_table(eigenvalue_bytes: bytes) -> tuple[Floats, Shrinkage]:
    """Responses that share their eigenvalues are tuned in turn, so one entry serves them all."""
    eigenvalues = np.frombuffer(eigenvalue_bytes)
    grid = np.insert(log_penalty_grid(eigenvalues), 0, math.log(eigenvalues[-1]) - _ABYSS)
    return grid, Shrinkage(eigenvalues, np.exp(grid)[:, None])
