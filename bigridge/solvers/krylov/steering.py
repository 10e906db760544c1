"""After each pass, decide what the next should do, or that there have been enough."""

import logging
import math
from typing import NamedTuple

import numpy as np

from bigridge.arrays import SINGLE_EPS
from bigridge.solvers.krylov.errors import Errors
from bigridge.solvers.krylov.probes import Deflation
from bigridge.solvers.krylov.recurrences import Recurrences, RitzAnalysis, Step
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.spectrum.rules import choose
from bigridge.spectrum.search import no_signal
from bigridge.spectrum.spectrum import Spectrum
from bigridge.thresholds import thresholds

_LEAST_STEPS = 3  # of a round of probes
_FIRST_RESTART = 4
_NOISE_SHARE, _BIAS_SHARE = 0.6, 0.2  # of the error that the coefficients are allowed
_WORTHWHILE_DEFLATION = 4  # in the condition number, which halves the steps
_SPARE_PROBES, _WORTHWHILE_GROWTH = 1.25, 1.5  # as multiples of those needed, and of those in use
_EXPLORING_SHARE, _EXPLORING_ERROR = 1 / 3, 0.1
_LOW_QUANTILE = 0.02
_SINGLE_SHARE = 0.02  # of the tolerance


logger = logging.getLogger(__name__)


class _Needs(NamedTuple):
    """What one response still lacks."""

    errors: Errors  # at the least penalty that matters
    solving: bool
    probing: bool
    is_leaky: bool
    noise: float  # of the probes, as a multiple of what is wanted; 0 until it can be told


def next_step(recurrences: Recurrences, wanted: float, most_probes: int) -> Step | None:
    """The next step; None once the penalty and `wanted` have settled, or no pass can help."""
    operator, probes = recurrences.problem.operator, recurrences.probes
    left = operator.regression.options.max_passes - 1 - operator.passes
    if operator.passes == 0:
        return Step()
    if left <= 0:
        return None
    analysis = RitzAnalysis(recurrences)
    solvers = (solver for solver, _, _ in analysis.solvers() if solver.z.any())
    may_explore = operator.passes < _EXPLORING_SHARE * (operator.passes + left)
    if not (needs := [_needs(solver, wanted, may_explore) for solver in solvers]):
        return None
    _log(operator.passes + 1, needs)
    space = recurrences.spaces[0]
    can_solve = any(each.current.size for each in recurrences.spaces)
    solving = can_solve and any(each.solving for each in needs)
    single = _may_use_single(recurrences, analysis, needs)
    if analysis.is_complete:
        return Step(with_probes=False, single=single) if solving else None
    probing = probes.lanczos.steps < _LEAST_STEPS or any(each.probing for each in needs)
    # A round is given as long as all those before it, so restarts at most double the passes.
    is_due = not probing or probes.lanczos.steps >= max(_FIRST_RESTART, probes.start)
    has_time = left >= max(_FIRST_RESTART, probes.lanczos.steps // 2)
    if is_due and has_time and (restart := _restart(analysis, needs, most_probes)):
        return Step(restart=restart, single=single)
    can_complete = space.size + left * space.current.shape[1] >= operator.design.dimension
    completing = can_complete and any(each.noise > 1 or each.is_leaky for each in needs)
    return Step(probing, single=single) if solving or probing or completing else None


def _log(passes: int, needs: list[_Needs]) -> None:
    worst = max((each.errors for each in needs), key=lambda errors: errors.of_solve)
    logger.info(
        "After %d passes: at a penalty of %.4g, the solve is within %.0e and the traces %.0e",
        *(passes, worst.penalty, worst.of_solve, worst.of_traces),
    )


def _needs(solver: KrylovSolver, wanted: float, may_explore: bool) -> _Needs:
    solver = solver.with_least_penalty()
    quadrature, spectrum = solver.quadrature, solver.spectrum()
    penalty, noise, bias = min(wanted, no_signal(spectrum).penalty.item()), 0.0, 0.0
    if spectrum.dimension >= 2:
        best = choose(spectrum, "mml")
        penalty = min(penalty, best.penalty.item(), solver.unresolved_optimum())
        if best.status == "interior":
            noise, bias = _effects_of_traces(solver.errors(best.penalty.item()), spectrum)
    errors = solver.errors(penalty)
    # Other rules choose smaller penalties, and there the traces cost only a step or two more.
    lower, tolerance = errors.at(penalty / 2), quadrature.trace_tolerance
    is_unsolved = errors.of_solve > quadrature.tolerance and errors.is_reducible
    is_loose = lower.edf_bracket > tolerance * lower.edf
    # The solve's bound is far tighter once the probes have shown that no eigenvalue is near 0.
    may_bound = not solver.bounds.smallest and spectrum.eigenvalues.min() > 100 * penalty
    is_unexplored = may_explore and _is_unexplored(solver)
    return _Needs(
        errors,
        solving=is_unsolved or is_unexplored,
        probing=is_loose or is_unexplored or bias > _BIAS_SHARE or (is_unsolved and may_bound),
        is_leaky=errors.edf_leak > tolerance * errors.edf,
        noise=noise / _NOISE_SHARE if bias < noise else 0.0,
    )


def _effects_of_traces(errors: Errors, spectrum: Spectrum) -> tuple[float, float]:
    """What their noise and their bracket do to the coefficients, as shares of what is allowed."""
    noise, bias = (
        errors.with_penalty_off_by(errors.in_log_penalty(spectrum, size))
        for size in (errors.edf_noise, errors.edf_bracket)
    )
    allowed = errors.quadrature.allowed_error
    return noise / allowed, bias / allowed


def _is_unexplored(solver: KrylovSolver) -> bool:
    """Whether the small eigenvalues, far below the best penalty so far, may yet explain y.

    No bound rules that out on a steep spectrum, so only the first passes are spent on it.
    """
    values, counts = solver.quadrature.lower.mean
    order = np.argsort(values)
    low = values[order][(np.cumsum(counts[order]) >= _LOW_QUANTILE * counts.sum()).argmax()]
    errors = solver.errors(float(low))
    return errors.sigma2 > _EXPLORING_ERROR and errors.is_reducible


def _restart(
    analysis: RitzAnalysis, needs: list[_Needs], most_probes: int
) -> tuple[int, Deflation] | None:
    """A new round, if more probes or more deflation would cure what the present one lacks."""
    probes, pairs = analysis.recurrences.probes, analysis.leading
    errors = min((each.errors for each in needs), key=lambda each: each.penalty)
    penalty, noise = errors.penalty, max(each.noise for each in needs)
    # The penalty may yet fall, and the harm of a leak grows as it does.
    deflation = Deflation.of(pairs, errors.quadrature.trace_tolerance * errors.edf * penalty / 10)
    tops = np.pad(pairs.values, (0, 1 + len(probes.deflation.values))) + penalty
    old, new = tops[len(probes.deflation.values)], tops[len(deflation.values)]
    is_lacking = noise > 1 or any(each.probing for each in needs)
    if is_lacking and old >= _WORTHWHILE_DEFLATION * new:  # which takes noise away too
        return probes.count, deflation
    enough = min(most_probes, math.ceil(_SPARE_PROBES * probes.count * min(noise, 100) ** 2))
    if enough >= _WORTHWHILE_GROWTH * probes.count:
        return enough, deflation
    return (probes.count, deflation) if any(each.is_leaky for each in needs) else None


def _may_use_single(recurrences: Recurrences, analysis: RitzAnalysis, needs: list[_Needs]) -> bool:
    """Whether the job is large, and float32's rounding would stay far below the tolerance."""
    problem, operator = recurrences.problem, recurrences.problem.operator
    regression, floor = operator.regression, SINGLE_EPS * analysis.scale
    x, options = regression.training.source("x"), regression.options
    is_open = options.precision != "double" and not x.is_sparse
    if not (
        is_open and math.prod(x.shape) >= thresholds.least_cells_for_single and problem.suits_single
    ):
        return False
    return operator.passes >= 2 and all(
        each.errors.of_rounding(floor) <= _SINGLE_SHARE * options.tolerance for each in needs
    )
