"""From a system to its solution at one penalty; or to None, where only an eigensolve will do.

1. Lanczos from ỹ makes the forms and the coefficients exact. From random probes, it estimates
   the traces, and so the penalty.
2. Cholesky factors at penalties near that one give exact log determinants. The traces are
   calibrated to them, until the error that they leave in the penalty is negligible.

Two factors usually do, at a fourteenth of an eigensolve's cost.
"""

import math
from dataclasses import replace

import numpy as np

from bigridge.arrays import Floats
from bigridge.numerics.cholesky import factor_shifted, squared_norm, symmetric_times
from bigridge.numerics.eigen import rounding_cut
from bigridge.numerics.lanczos import Lanczos, relative_residual
from bigridge.routes.factored.solution import Solution
from bigridge.routes.factored.system import System
from bigridge.routes.resolution import Resolution
from bigridge.spectrum.calibrated import CalibratedTraces
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.evidence import Evidence
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.rules import choose
from bigridge.spectrum.spectrum import Shrinkage, Spectrum

_MAX_STEPS = 300  # needing more, M + λI is too ill-conditioned for this to pay
_PROBES, _LEAST_STEPS, _MAX_FACTORS = 8, 12, 8
_SOLVE_RESIDUAL = 1e-12
_FORM_RESIDUAL, _TRACE_RESIDUAL = 1e-5, 1e-4  # a quadrature's error is the square of these
_COVERED_LEVEL = 0.999  # the evidence is resolved over its interval at this level
_PENALTY_ERROR, _EDF_ERROR, _EVIDENCE_ERROR = 1e-7, 1e-8, 1e-6  # standard errors
_CURVATURE_ERROR = 1e-6
_FIRST_OFFSET, _LEAST_GAP = 3e-3, 1e-3  # in log λ; nearer factors would differ by rounding
_CLEAR_OF_ZERO = 2e-4  # of the mean eigenvalue. Rows that nearly follow from others lie below
_NEAR_ZERO = 1e-3  # of the least eigenvalue: for an interval that reaches a penalty of 0
_RANGE = 1e-50, 1e50  # of the mean eigenvalue, so that fourth powers stay within float64
_PROBE_RISK = 0.03  # that one probe misses the least eigenvalue; all must, to mislead


def solve_bytes(order: int) -> int:
    """What `solve` holds beside the statistics: one matrix, and Lanczos vectors."""
    return 8 * order * (order + _MAX_STEPS)


def solve(system: System, given: float | None, seed: int) -> tuple[Solution, Choice] | None:
    """At the `given` penalty, or at that of the greatest restricted evidence."""
    if not (system.start.any() and _RANGE[0] < system.frame.total_variance < _RANGE[1]):
        return None
    matrix = np.empty((system.order, system.order))
    solution = _by_lanczos(system, matrix, given, seed)
    if solution is None or _choice(system, solution, given).status not in ("interior", "fixed"):
        return None
    solution = _with_full_rank(system, matrix, solution)
    while solution is not None:
        choice = _choice(system, solution, given)
        if choice.status not in ("interior", "fixed"):
            return None
        if _is_exact_at(system, solution, choice):
            is_solved = solution.residual(choice.penalty) <= 100 * _SOLVE_RESIDUAL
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
        traces, spectrum = wider.traces, _spectrum(system, wider)
        rate = Shrinkage(traces.nodes, np.array(penalty)).rate
        wanted = {penalty: traces.error(rate) / abs(_curvature(spectrum, penalty))}
        best, (low, high) = _evidence_interval(spectrum, 0.95)
        for each in (best, low or _NEAR_ZERO * wider.resolution.smallest, high):
            if each < math.inf:
                error = traces.error(np.log1p(traces.nodes / each))
                wanted[each] = max(wanted.get(each, 0), error)
        worst = max(wanted, key=wanted.__getitem__)
        if wanted[worst] <= _CURVATURE_ERROR:
            return wider
        wider = _with_factor(system, matrix, wider, _apart_from(traces.penalties, worst))
    return None


def _by_lanczos(system: System, matrix: Floats, given: float | None, seed: int) -> Solution | None:
    """Step until the solve, and the quadratures over all likely penalties, have converged."""
    order, lift = system.order, system.frame.total_variance
    removed = system.write(matrix, lift)
    moments = np.array([order, np.trace(matrix), squared_norm(matrix)])
    directions = np.random.default_rng(seed).standard_normal((order, _PROBES))
    own, probes = Lanczos(system.start, keep=True), Lanczos(directions, keep=False)
    probe_steps, are_traces_found = 0, False
    for step in range(1, _MAX_STEPS + 1):
        own.advance(symmetric_times(matrix, own.current))
        if not are_traces_found:
            probes.advance(symmetric_times(matrix, probes.current))
            probe_steps += 1
        if step < _LEAST_STEPS or step % (2 + step // 16):
            continue
        ritz, rules = own.ritz(0), [probes.ritz(index) for index in range(_PROBES)]
        nodes = np.concatenate([each.values for each in rules])
        if min(nodes.min(), ritz.values.min()) <= _least_allowed(system, moments, nodes, removed):
            return None
        weights = np.concatenate([each.first**2 / (each.first @ each.first) for each in rules])
        nothing = np.empty(0)
        traces = CalibratedTraces(
            nodes, weights * order / _PROBES, _PROBES, moments, nothing, nothing
        )
        floor = system.eps * (nodes.max() + removed)
        resolution = Resolution(
            floor, _bound_below(nodes, order, probe_steps), False, 0, system.eps
        )
        solution = Solution(ritz.values, ritz.first, ritz.last, nothing, traces, lift, resolution)
        best, (low, _) = _evidence_interval(_spectrum(system, solution), _COVERED_LEVEL)
        penalty = best if given is None else given
        least = min(low, penalty)
        residuals = [relative_residual(each.values, each.first, each.last, least) for each in rules]
        are_traces_found = max(residuals) <= _TRACE_RESIDUAL
        is_solved = solution.residual(penalty) <= _SOLVE_RESIDUAL
        if are_traces_found and is_solved and solution.residual(least) <= _FORM_RESIDUAL:
            return replace(solution, vectors=own.ritz_vectors(0, ritz))
        if 2 * probe_steps > _MAX_STEPS:
            return None
    return None


def _with_full_rank(system: System, matrix: Floats, solution: Solution) -> Solution | None:
    """Rows or columns that follow from others change the rank and the rows that count.

    Only the eigenvalues show how. Where the probes cannot rule them out, one factor does.
    """
    traces, resolution = solution.traces, solution.resolution
    removed = resolution.floor / system.eps - traces.nodes.max()
    least = _least_allowed(system, traces.moments, traces.nodes, removed)
    if resolution.smallest > least:
        return solution
    system.write(matrix, solution.lift)
    if not factor_shifted(matrix, -least):
        return None
    return replace(solution, resolution=replace(resolution, smallest=least))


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
    traces, spectrum, penalty = solution.traces, _spectrum(system, solution), choice.penalty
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


def _spectrum(system: System, solution: Solution) -> Spectrum:
    return system.cohort(solution).spectra(True)[0]


def _choice(system: System, solution: Solution, given: float | None) -> Choice:
    return choose(_spectrum(system, solution), "mml") if given is None else Choice(given, "fixed")


def _evidence_interval(spectrum: Spectrum, level: float) -> tuple[float, tuple[float, float]]:
    """The best penalty, and the ends of its interval."""
    evidence = Evidence(Posterior(spectrum, Choice(1.0, "fixed")))
    return evidence.best.choice.penalty, evidence.penalty_interval(level)


def _curvature(spectrum: Spectrum, penalty: float) -> float:
    """Of -2 log evidence in log λ, closely enough to judge an error by."""
    step = 0.01
    below, at, above = spectrum.at(penalty * np.exp([-step, 0, step])).log_evidence
    return float(2 * (2 * at - below - above)) / step**2 or math.ulp(0.0)


def _least_allowed(system: System, moments: Floats, nodes: Floats, removed: float) -> float:
    """Above this, an eigensolve would neither drop an eigenvalue nor find a row redundant."""
    cut = rounding_cut(system.eps * (nodes.max() + removed), system.order, system.eps)
    return max(_CLEAR_OF_ZERO * moments[1] / moments[0], 2 * cut)


def _bound_below(nodes: Floats, order: int, steps: int) -> float:
    """Of the least eigenvalue, by Kuczyński and Woźniakowski's (1992) bound for a random start."""
    share = (math.log(1.648 * math.sqrt(order) / _PROBE_RISK) / (2 * steps - 1)) ** 2
    return float(nodes.min() - share * nodes.max())
