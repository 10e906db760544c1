"""Settle precision="auto": multiply in 32 bits where a trial says that the guard will hold.

The trial only saves a second pass. The pass measures its own rounding, and the guard goes by that.
"""

import logging
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bigridge.arrays import TOLERANCE, Floats, Indices, even_spans, reciprocal, spans
from bigridge.blocks.source import ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.design.gram import GramMoments
from bigridge.design.regression import Regression
from bigridge.design.tall.statistics import TallStatistics
from bigridge.engine.executor import Job
from bigridge.errors import BigridgeError
from bigridge.numerics.cholesky import squared_norm
from bigridge.numerics.rounding import growth_of_errors, measured_error
from bigridge.planning.planner import PassPlan, trial_length
from bigridge.reducing.jobs import pass_job
from bigridge.solvers.decomposing import grams
from bigridge.solvers.gram import diagonalised
from bigridge.solvers.solver import Solver
from bigridge.thresholds import thresholds

_MOST_PLACES = 32
_CHUNKS_FOR_A_PLACE = 32  # so that the trial decodes a small share of a chunked X
_BULK_ROWS = 256

logger = logging.getLogger(__name__)


class _Trial(NamedTuple):
    """Some lines of X, to be multiplied in float32.

    Attributes:
        job: That of the pass, on those lines.
        length: How many they are.
        share: Their share of all the lines.
        penalty: The least that will be asked for; ∞ if it is to be tuned, or is not known.
    """

    regression: Regression
    job: Job[slice, Any]
    block_length: int
    length: int
    share: float
    penalty: float


def single_would_hold(regression: Regression, plan: PassPlan, penalty: float) -> bool:
    """Whether a pass that is planned in double is to multiply in 32 bits instead."""
    if not (count := trial_length(plan.costs)):
        return False
    if plan.costs.packs:  # its error is far below the guard's limit, whatever the LD
        return True
    dataset, axis, error = plan.costs.dataset, plan.route.axis, math.inf
    lines = _trial_lines(dataset.x, axis, count)
    roles = dataset.roles() if axis == ROWS else {"x": dataset.x}
    sample = replace(dataset, **{role: Selection(roles[role], axis, lines) for role in roles})
    single = replace(regression, route=replace(plan.route, single=True))
    # Whatever is wrong with these lines, it is for the pass to say so.
    with suppress(BigridgeError), warnings.catch_warnings(action="ignore"), single.on_all_threads():
        job = pass_job(
            single, replace(plan.costs, dataset=sample, route=single.route), plan.schedule
        )
        share = len(lines) / dataset.x.shape[axis]
        trial = _Trial(single, job, plan.schedule.block_length, len(lines), share, penalty)
        error = _error_by_rows(trial) if axis == ROWS else _error_by_columns(trial)
    holds = error <= thresholds.trial_tolerance
    kind = "single" if holds else "double"
    logger.info("Multiplying in %s precision: float32 may cost %.0e, relatively", kind, error)
    return holds


def _trial_lines(x: Source, axis: int, count: int) -> Indices:
    """About `count` lines, in runs that are spread over X and start on chunks' edges."""
    length, chunk = x.shape[axis], x.chunks[axis]
    n_places = min(_MOST_PLACES, max(1, length // (_CHUNKS_FOR_A_PLACE * chunk)))
    run, places = math.ceil(count / n_places), []
    for stratum in even_spans(length, math.ceil(length / n_places)):
        start = max(stratum.start, (stratum.start + stratum.stop - run) // 2 // chunk * chunk)
        places.append(np.arange(start, min(start + run, stratum.stop)))
    return np.concatenate(places)


def _error_by_rows(trial: _Trial) -> float:
    """The error that float32 would give least squares on the sample, the worst-conditioned fit."""
    statistics, rest = (
        trial.job(spans(half.stop, trial.block_length, half.start))
        for half in even_spans(trial.length, math.ceil(trial.length / 2))
    )
    growth = growth_of_errors(_relative_errors(statistics), _relative_errors(rest), trial.share)
    statistics.absorb(rest)
    if statistics.partial:
        # Every pattern has the complete rows. If they are enough, that spares its eigensolve.
        with suppress(BigridgeError):  # they may be too few
            complete = TallStatistics(statistics.complete)
            if (error := _sample_error(trial.regression, complete, growth)) <= TOLERANCE:
                return error
    return _sample_error(trial.regression, statistics, growth)


def _sample_error(regression: Regression, statistics: TallStatistics, growth: float) -> float:
    """The worst error of any pattern, or the first that is too much."""
    worst = 0.0
    for solver in diagonalised(grams(regression, statistics), regression.runtime.local()):
        if (worst := max(growth * _least_squares_error(solver), worst)) > TOLERANCE:
            break
    return worst


def _relative_errors(statistics: TallStatistics) -> Floats:
    """The errors of the first pattern's products, as shares of the columns' sums of squares."""
    moments = cast(GramMoments, next(statistics.patterns())[1])
    return cast(Floats, moments.errors) * reciprocal(moments.scatter.diagonal())[:, None]


def _least_squares_error(solver: Solver) -> float:
    """The relative error of the coefficients, or of any response's σ²."""
    bounds = solver.bounds
    if bounds.deficient or not (solver.rank and solver.rho.all()):
        return math.inf
    of_sigma2 = bounds.floor * (solver.z**2 @ (1 / solver.values) / solver.rho).max()
    # Chance lowers a sample's least eigenvalue: by the square of this if the spectrum is flat
    # (Marchenko and Pastur 1967), and by about this if it falls as 1/k.
    by_chance = 1 - math.sqrt(solver.rank / solver.standardisation.n_rows)
    return float(np.maximum(by_chance * bounds.solve_error(0.0), of_sigma2))


def _error_by_columns(trial: _Trial) -> float:
    """Each column has a scale of its own, so their errors are independent, and average out."""
    statistics, penalty = trial.job(spans(trial.length, trial.block_length)), trial.penalty
    return math.sqrt(trial.share) * max(
        measured_error(errors) / _least(kernel, trial.share * penalty) * _flatness(kernel, trial)
        for errors, kernel in zip(statistics.errors or (), statistics.kernels, strict=True)
    )


def _least(kernel: Floats, penalty: float) -> float:
    """About the least of e + λ. A tuned penalty is the mean e at a heritability of a half."""
    some = slice(None, None, math.ceil(len(kernel) / _BULK_ROWS))
    bulk = np.median(np.linalg.eigvalsh(kernel[some, some])) if penalty < math.inf else 0.0
    return float(min(kernel.diagonal().mean(), penalty + max(0, bulk) / 2)) or 1.0


def _flatness(kernel: Floats, trial: _Trial) -> float:
    """The factor by which tuning will magnify the errors, at a heritability of a half; at least 1.

    The guard's formula then comes to √(72 / n) over the eigenvalues' relative variance, of which
    chance alone gives n / p.
    """
    n, sampled, trace = len(kernel), trial.length, kernel.trace()
    if trial.penalty < math.inf or not trace:
        return 1.0
    by_chance = n / sampled
    beyond_chance = max(0, n * squared_norm(kernel) / trace**2 - 1 - by_chance - 1 / n)
    return max(1, math.sqrt(72 / n) / (beyond_chance + trial.share * by_chance))
