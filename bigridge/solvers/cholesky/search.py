"""From a Gram matrix to its solution at one penalty; or to None, where only an eigensolve will do.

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
from bigridge.solvers.cholesky.estimate import (
    COVERED_LEVEL,
    RitzEstimate,
    by_lanczos,
    evidence_interval,
    largest_eigenvalue,
    with_full_rank,
)
from bigridge.solvers.gram import Gram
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


def search(gram: Gram, given: float | None, seed: int) -> tuple[RitzEstimate, Choice] | None:
    """An estimate that is exact at the `given` penalty, or at that of the greatest evidence."""
    if not (gram.start.any() and _RANGE[0] < gram.standardisation.total_variance < _RANGE[1]):
        return None
    matrix = np.empty((gram.order, gram.order))
    removed = gram.write(matrix, gram.standardisation.total_variance)
    estimate = by_lanczos(gram, matrix, removed, given, seed)
    if estimate is None or _choice(gram, estimate, given).status == "interpolating":
        return None
    estimate = with_full_rank(gram, matrix, estimate, removed)
    while estimate is not None:
        choice = _choice(gram, estimate, given)
        if choice.status == "no signal":
            return _without_signal(gram, matrix, estimate, seed)
        if choice.status == "interpolating":
            return None
        if _is_exact_at(gram, estimate, choice):
            is_solved = estimate.residual(choice.penalty.item()) <= _MOST_RESIDUAL
            return (estimate, choice) if is_solved else None
        estimate = _with_factor(
            gram, matrix, estimate, _next_penalty(estimate, choice.penalty.item())
        )
    return None


def widened(gram: Gram, estimate: RitzEstimate, penalty: float) -> RitzEstimate | None:
    """Exact in its curvature at `penalty` too, and at the ends of the evidence's 95% interval.

    That takes about two more factors.
    """
    matrix = np.empty((gram.order, gram.order))
    wider: RitzEstimate | None = estimate
    while wider is not None:
        traces, spectrum = wider.traces, wider.spectrum(gram)
        wanted = {penalty: 0.0}
        if penalty < traces.nodes.max() * math.exp(2 * NEAR):  # beyond, Σ e and Σ e² settle it
            rate = Shrinkage(traces.nodes, np.array(penalty)).rate
            wanted[penalty] = traces.error(rate) / abs(_curvature(spectrum, penalty))
        best, (low, high) = evidence_interval(spectrum, 0.95)
        for each in (best, low or _NEAR_ZERO * wider.bounds.smallest, high):
            if each < math.inf:
                error = traces.error(np.log1p(traces.nodes / each))
                wanted[each] = max(wanted.get(each, 0), error)
        worst = max(wanted, key=wanted.__getitem__)
        if wanted[worst] <= _CURVATURE_ERROR:
            return wider
        wider = _with_factor(gram, matrix, wider, _apart_from(traces.penalties, worst))
    return None


def _without_signal(
    gram: Gram, matrix: Floats, estimate: RitzEstimate, seed: int
) -> tuple[RitzEstimate, Choice] | None:
    """The choice of λ = ∞, if that surely has more evidence than every finite penalty."""
    traces, spectrum = estimate.traces, estimate.spectrum(gram)
    _, (low, _) = evidence_interval(spectrum, COVERED_LEVEL)
    lowest = low or _NEAR_ZERO * estimate.bounds.smallest
    penalties = np.geomspace(lowest, traces.nodes.max() * math.exp(NEAR), 50)
    errors = np.array([traces.error(np.log1p(traces.nodes / each)) for each in penalties])
    if not (Deviance().value(spectrum.at(penalties)) > _SURE * errors).all():
        return None
    gram.write(matrix, estimate.lift)
    largest = largest_eigenvalue(matrix, seed)
    return (estimate, Choice.of(largest * math.exp(EDGE), "no signal")) if largest else None


def _with_factor(
    gram: Gram, matrix: Floats, estimate: RitzEstimate, penalty: float
) -> RitzEstimate | None:
    """The estimate, with the exact log determinant at this penalty."""
    if len(estimate.traces.penalties) >= _MAX_FACTORS:
        return None
    gram.write(matrix, estimate.lift)
    if not factor_shifted(matrix, penalty):
        return None
    value = 2 * float(np.log(matrix.diagonal() / math.sqrt(penalty)).sum())
    return replace(estimate, traces=estimate.traces.with_log_determinant(penalty, value))


def _is_exact_at(gram: Gram, estimate: RitzEstimate, choice: Choice) -> bool:
    """Whether the log evidence, the edf and any tuned penalty are exact."""
    traces, spectrum, penalty = estimate.traces, estimate.spectrum(gram), choice.penalty.item()
    allowed = _EDF_ERROR * float(spectrum.at(penalty).edf)
    if choice.status != "fixed":
        allowed = min(allowed, _PENALTY_ERROR * _curvature(spectrum, penalty))
    shrinkage = Shrinkage(traces.nodes, np.array(penalty))
    is_level = traces.error(np.log1p(shrinkage.odds)) <= _EVIDENCE_ERROR
    return is_level and traces.error(shrinkage.kept) <= allowed


def _next_penalty(estimate: RitzEstimate, penalty: float) -> float:
    """Where to factor next. The first two lie on either side, as for a central difference."""
    factored = estimate.traces.penalties
    if len(factored) == 0:
        return penalty * math.exp(_FIRST_OFFSET)
    return _apart_from(factored, penalty * (penalty / factored[0] if len(factored) == 1 else 1))


def _apart_from(factored: Floats, penalty: float) -> float:
    while (np.abs(np.log(factored / penalty)) < _LEAST_GAP).any():
        penalty *= math.exp(-_LEAST_GAP)
    return penalty


def _choice(gram: Gram, estimate: RitzEstimate, given: float | None) -> Choice:
    return choose(estimate.spectrum(gram), "mml") if given is None else Choice.of(given, "fixed")


def _curvature(spectrum: Spectrum, penalty: float) -> float:
    """The curvature of -2 log evidence in log λ, closely enough to judge an error by."""
    step = 0.01
    below, at, above = spectrum.at(penalty * np.exp([-step, 0, step])).log_evidence
    return float(2 * (2 * at - below - above)) / step**2 or math.ulp(0.0)
