"""Find the global optimum of a criterion in log λ: scan its slope, then polish each bracket.

Responses share every penalty at which a slope is taken, so the sums are matrix products. Within a
narrow bracket the slope is a polynomial to all its digits, whose root costs no further sums.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from bigridge.arrays import EPS, Floats, Indices, Mask
from bigridge.numerics.chebyshev import POINTS, interpolated_roots
from bigridge.numerics.roots import find_roots
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Shrinkage, Spectrum, Sums

_STEP = 1 / 3  # each component turns over about one unit of log λ
_NARROW = math.pi / 9  # no slope has a singularity within π/2 of the real log λ
_MAX_POINTS = 400
NEAR = math.log(1e3)  # beyond this every s is linear in λ or 1/λ, so a coarse step will do
EDGE = math.log(1e10)  # here the fit equals its limit to ten digits
_BEYOND = np.linspace(NEAR, EDGE, 5)[1:]
_ABYSS = math.log(1e60)  # below the optimum for any ρ that floats can tell from 0

_STATUSES = np.array(["no signal", "interpolating", "interior"])
_INFINITY, _ZERO, _INTERIOR = range(3)


class Criterion(Protocol):
    """Something to minimise, on a log scale so that it has no units; and its slope in log λ."""

    def value(self, sums: Sums) -> Floats: ...

    def slope(self, sums: Sums) -> Floats: ...


class _Bracket(NamedTuple):
    """A narrow range of log λ, in which k responses each have a minimum."""

    responses: Indices  # (k,)
    centre: float
    radius: float
    first_values: Floats  # (k,), the criterion at the lower end
    slopes: Floats  # (k, 13), at Chebyshev's points


class _Candidates(NamedTuple):
    """Each (K, q), with rows for λ = ∞, for λ = 0, and for the interior minima in ascending λ."""

    penalties: Floats
    values: Floats
    converged: Mask
    eligible: Mask


def no_signal(spectrum: Spectrum) -> Choice:
    largest = spectrum.eigenvalues.max() if spectrum.rank else math.inf
    return Choice.of(np.full(len(spectrum), largest * math.exp(EDGE)), "no signal")


def interpolating(spectrum: Spectrum) -> Choice:
    return Choice.of(
        np.full(len(spectrum), spectrum.eigenvalues.min() / math.exp(EDGE)), "interpolating"
    )


def minimise(spectrum: Spectrum, criterion: Criterion, max_points: int = _MAX_POINTS) -> Choice:
    """The best of the interior minima and the two boundaries; a tie goes to the boundary."""
    return _best_of(_candidates(spectrum, criterion, max_points), spectrum)


def minimise_finitely(spectrum: Spectrum, criterion: Criterion) -> Choice:
    """`minimise` for a criterion with a pole at λ = ∞, which wins only if nothing else can."""
    candidates = _candidates(spectrum, criterion, _MAX_POINTS)
    eligible = candidates.eligible
    eligible[_ZERO] &= criterion.slope(spectrum.at(interpolating(spectrum).penalty[0])) >= 0
    eligible[_INFINITY] = ~eligible[_ZERO:].any(axis=0)
    return _best_of(candidates, spectrum)


def level_set(
    spectrum: Spectrum, criterion: Criterion, best: Choice, rise: float
) -> tuple[Floats, Floats]:
    """The least and the greatest λ at which the criterion is within `rise` of its value at `best`.

    They are 0 and ∞ where it stays so up to an end of the search.
    """
    centre = np.log(best.penalty)
    limit = criterion.value(spectrum.at(best.penalty)) + rise

    def excess(t: Floats) -> tuple[Floats, Floats]:
        sums = spectrum.at(np.exp(t))
        return criterion.value(sums) - limit, criterion.slope(sums)

    grid, shrinkage = _scan_table(spectrum.eigenvalues.tobytes(), _MAX_POINTS)
    trusted = _scanned(spectrum, grid) & (np.exp(grid) >= spectrum.least_penalty)[:, None]
    inside = trusted & (criterion.value(Sums(spectrum, shrinkage)) <= limit)

    def end(direction: int) -> Floats:
        outwards = direction * grid[:, None]
        last = np.maximum(np.where(inside, outwards, -np.inf).max(axis=0), direction * centre)
        beyond = np.where(trusted & (outwards > last), outwards, np.inf).min(axis=0)
        is_open = np.isinf(beyond)
        ends = direction * np.array([last, np.where(is_open, last, beyond)])
        roots, _ = find_roots(excess, *np.sort(ends, axis=0))
        return np.exp(np.where(is_open, direction * np.inf, roots))

    return end(-1), end(1)


def is_better(value: Floats, other: Floats, spectrum: Spectrum) -> Mask:
    """Whether a criterion's `value` is lower than `other` by more than rounding."""
    return value < other - 1024 * EPS * (spectrum.m + abs(value))


def _candidates(spectrum: Spectrum, criterion: Criterion, max_points: int) -> _Candidates:
    grid, shrinkage = _scan_table(spectrum.eigenvalues.tobytes(), max_points)
    slopes = np.where(_scanned(spectrum, grid), criterion.slope(Sums(spectrum, shrinkage)), np.nan)
    brackets = list(_brackets(spectrum, criterion, grid, slopes, np.arange(len(spectrum))))
    candidates = penalties, values, _, eligible = _polished(brackets, len(spectrum))
    eligible[_INFINITY], eligible[_ZERO] = True, spectrum.rho == 0
    for row, limit in enumerate((no_signal, interpolating)):
        if eligible[row].any():
            penalties[row] = penalty = limit(spectrum).penalty[0]
            values[row] = criterion.value(spectrum.at(penalty))
    if spectrum.overcounts or spectrum.least_penalty:
        # Towards λ = 0 the criterion then misleads, so any minimum above that region comes first.
        resolved = eligible & (penalties >= spectrum.least_penalty)
        resolved[:_INTERIOR] = False
        eligible[_ZERO:] &= resolved[_ZERO:] | ~resolved.any(axis=0)
    return candidates


def _brackets(
    spectrum: Spectrum, criterion: Criterion, grid: Floats, slopes: Floats, responses: Indices
) -> Iterator[_Bracket]:
    """Yield brackets, by ascending λ, where `slopes` (G, q) rise through 0. Wide steps are cut."""
    rises = (slopes[:-1] < 0) & (slopes[1:] >= 0)
    for at in np.flatnonzero(rises.any(axis=1)):
        own = np.flatnonzero(rises[at])
        rising, (low, high) = spectrum[own], grid[at : at + 2].tolist()
        centre, radius = (low + high) / 2, (high - low) / 2
        points = centre + radius * POINTS
        inner = criterion.slope(rising.at(np.exp(points[1:-1, None])))
        # The ends keep the signs that they had, whatever the rounding.
        finer = np.concatenate([slopes[at : at + 1, own], inner, slopes[at + 1 : at + 2, own]])
        if high - low > _NARROW:
            yield from _brackets(rising, criterion, points, finer, responses[own])
        else:
            first_values = criterion.value(rising.at(math.exp(low)))
            yield _Bracket(responses[own], centre, radius, first_values, finer.T)


def _polished(brackets: list[_Bracket], count: int) -> _Candidates:
    """The minima in the brackets of `count` responses. The boundaries' rows are left blank."""
    filled, rows = np.full(count, _INTERIOR), []
    for bracket in brackets:
        rows.append(filled[bracket.responses])
        filled[bracket.responses] += 1
    shape = filled.max(), count
    found = _Candidates(
        np.ones(shape), np.zeros(shape), np.ones(shape, bool), np.zeros(shape, bool)
    )
    if not brackets:
        return found
    responses, centres, radii, first_values, slopes = zip(*brackets, strict=True)
    centre, radius = np.repeat([centres, radii], list(map(len, rows)), axis=1)
    roots, integrals, converged = interpolated_roots(np.concatenate(slopes))
    cells = np.concatenate(rows), np.concatenate(responses)
    found.penalties[cells] = np.exp(centre + radius * roots)
    found.values[cells] = np.concatenate(first_values) + radius * integrals
    found.converged[cells], found.eligible[cells] = converged, True
    return found


def _best_of(candidates: _Candidates, spectrum: Spectrum) -> Choice:
    """Choose each response's first eligible candidate, unless a later one is better."""
    penalties, values, converged, eligible = candidates
    best, each = eligible.argmax(axis=0), np.arange(eligible.shape[1])
    for row in range(_ZERO, len(values)):
        best[eligible[row] & is_better(values[row], values[best, each], spectrum)] = row
    fields = penalties[best, each], _STATUSES[np.minimum(best, _INTERIOR)], converged[best, each]
    return Choice.of(*fields)


def _scanned(spectrum: Spectrum, grid: Floats) -> Mask:
    """The points (G, q) that count: with no residual, nothing lies in the abyss."""
    return (grid > grid[0])[:, None] | (spectrum.rho != 0)


@lru_cache(maxsize=1)
def _scan_table(eigenvalue_bytes: bytes, max_points: int) -> tuple[Floats, Shrinkage]:
    """Ascending log λ, and the fractions there. One entry serves all the batches of responses."""
    eigenvalues = np.frombuffer(eigenvalue_bytes)
    low, high = math.log(eigenvalues.min()), math.log(eigenvalues.max())
    count = min(max_points, math.ceil((high - low + 2 * NEAR) / _STEP))
    dense = np.linspace(low - NEAR, high + NEAR, count)
    grid = np.concatenate([[low - _ABYSS], low - _BEYOND[::-1], dense, high + _BEYOND])
    return grid, Shrinkage(eigenvalues, np.exp(grid)[:, None, None])
