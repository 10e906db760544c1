"""From a system to its solution at one penalty; or to None, where only an eigensolve will do.

1. Lanczos from ỹ makes the forms and the coefficients exact. From random probes, it estimates
   the traces, and so the penalty.
2. Cholesky factors at penalties near that one give exact log determinants. The traces are
   calibrated to them, until the error that they leave in the penalty is negligible.

Two or three factors usually do, and each takes a small share of an eigensolve's time.
"""

import math
from dataclasses import replace

import numpy as np

from bigridge.arrays import Floats
from bigridge.numerics.cholesky import factor_shifted
from bigridge.routes.factored.krylov import (
    COVERED_LEVEL,
    by_lanczos,
    evidence_interval,
    largest_eigenvalue,
    with_full_rank,
)
from bigridge.routes.factored.solution import Solution
from bigridge.routes.factored.system import System
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules import choose
from bigridge.spectrum.rules.mml import Deviance
from bigridge.spectrum.search import EDGE, NEAR
from bigridge.spectrum.spectrum import Shrinkage, Spectrum

_MAX_FACTORS = 8
_MOST_RESIDUAL = 1e-10  # of the solve, once the penalty has moved from its first estimate
_PENALTY_ERROR, _EDF_ERROR, _EVIDENCE_ERROR = 1e-7, 1e-8, 1e-6  # standard errors
_CURVATURE_ERROR = 1e-6
_SURE = 6  # standard errors
_FIRST_OFFSET, _LEAST_GAP = 3e-3, 1e-3  # in log λ; nearer factors would differ by rounding
_NEAR_ZERO = 1e-3  # of the least eigenvalue: for an interval that reaches a penalty of 0
_RANGE = 1e-50, 1e50  # of the mean eigenvalue, so that fourth powers stay within float64


def solve(system: System, given: float | None, seed: int) -> tuple[Solution, Choice] | None:
    """At the `given` penalty, or at that of the greatest restricted evidence."""
    if not (system.start.any() and _RANGE[0] < system.frame.total_variance < _RANGE[1]):
        return None
    matrix = np.empty((system.order, system.order))
    removed = system.write(matrix, system.frame.total_variance)
    solution = by_lanczos(system, matrix, removed, given, seed)
    if solution is None or _choice(system, solution, given).status == "interpolating":
        return None
    solution = with_full_rank(system, matrix, solution, removed)
    while solution is not None:
        choice = _choice(system, solution, given)
        if choice.status == "no signal":
            return _without_signal(system, matrix, solution, seed)
        if choice.status == "interpolating":
            return None
        if _is_exact_at(system, solution, choice):
            is_solved = solution.residual(choice.penalty) <= _MOST_RESIDUAL
            return (solution, choice) if is_solved else None
        solution = _with_factor(system, matrix, solution, _next_penalty(solution, choice.penalty))
    return None


def widened(system: System, solution: Solution, penalty: float) -> Solution | None:
    """Exact in its curvature at `penalty` too, and at the ends of the evidence's 95% interval.

    That takes about two more factors.
    """
    matrix = np.empty((system.order, system.order))
    wider: Solution | None = solution
    while wider is not None:
        traces, spectrum = wider.traces, system.spectrum(wider)
        wanted = {penalty: 0.0}
        if penalty < traces.nodes.max() * math.exp(2 * NEAR):  # beyond, Σ e and Σ e² settle it
            rate = Shrinkage(traces.nodes, np.array(penalty)).rate
            wanted[penalty] = traces.error(rate) / abs(_curvature(spectrum, penalty))
        best, (low, high) = evidence_interval(spectrum, 0.95)
        for each in (best, low or _NEAR_ZERO * wider.resolution.smallest, high):
            if each < math.inf:
                error = traces.error(np.log1p(traces.nodes / each))
                wanted[each] = max(wanted.get(each, 0), error)
        worst = max(wanted, key=wanted.__getitem__)
        if wanted[worst] <= _CURVATURE_ERROR:
            return wider
        wider = _with_factor(system, matrix, wider, _apart_from(traces.penalties, worst))
    return None


def _without_signal(
    system: System, matrix: Floats, solution: Solution, seed: int
) -> tuple[Solution, Choice] | None:
    """If every finite penalty has less evidence than λ = ∞, beyond the error of its traces."""
    traces, spectrum = solution.traces, system.spectrum(solution)
    _, (low, _) = evidence_interval(spectrum, COVERED_LEVEL)
    lowest = low or _NEAR_ZERO * solution.resolution.smallest
    penalties = np.geomspace(lowest, traces.nodes.max() * math.exp(NEAR), 50)
    errors = np.array([traces.error(np.log1p(traces.nodes / each)) for each in penalties])
    if not (Deviance().value(spectrum.at(penalties)) > _SURE * errors).all():
        return None
    system.write(matrix, solution.lift)
    largest = largest_eigenvalue(matrix, seed)
    return (solution, Choice(largest * math.exp(EDGE), "no signal")) if largest else None


def _with_factor(
    system: System, matrix: Floats, solution: Solution, penalty: float
) -> Solution | None:
    """With the exact log determinant at this penalty."""
    if len(solution.traces.penalties) >= _MAX_FACTORS:
        return None
    system.write(matrix, solution.lift)
    if not factor_shifted(matrix, penalty):
        return None
    value = 2 * float(np.log(matrix.diagonal() / math.sqrt(penalty)).sum())
    return replace(solution, traces=solution.traces.with_log_determinant(penalty, value))


def _is_exact_at(system: System, solution: Solution, choice: Choice) -> bool:
    """In the log evidence, the edf and, since that is the evidence's slope, a tuned penalty."""
    traces, spectrum, penalty = solution.traces, system.spectrum(solution), choice.penalty
    allowed = _EDF_ERROR * float(spectrum.at(penalty).edf)
    if choice.status != "fixed":
        allowed = min(allowed, _PENALTY_ERROR * _curvature(spectrum, penalty))
    shrinkage = Shrinkage(traces.nodes, np.array(penalty))
    is_level = traces.error(np.log1p(shrinkage.odds)) <= _EVIDENCE_ERROR
    return is_level and traces.error(shrinkage.kept) <= allowed


def _next_penalty(solution: Solution, penalty: float) -> float:
    """The first two lie on either side, as for a central difference."""
    factored = solution.traces.penalties
    if len(factored) == 0:
        return penalty * math.exp(_FIRST_OFFSET)
    return _apart_from(factored, penalty * (penalty / factored[0] if len(factored) == 1 else 1))


def _apart_from(factored: Floats, penalty: float) -> float:
    while (np.abs(np.log(factored / penalty)) < _LEAST_GAP).any():
        penalty *= math.exp(-_LEAST_GAP)
    return penalty


def _choice(system: System, solution: Solution, given: float | None) -> Choice:
    return choose(system.spectrum(solution), "mml") if given is None else Choice(given, "fixed")


def _curvature(spectrum: Spectrum, penalty: float) -> float:
    """Of -2 log evidence in log λ, closely enough to judge an error by."""
    step = 0.01
    below, at, above = spectrum.at(penalty * np.exp([-step, 0, step])).log_evidence
    return float(2 * (2 * at - below - above)) / step**2 or math.ulp(0.0)
