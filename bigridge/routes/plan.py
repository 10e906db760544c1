"""Choose the route and project its cost, from shapes and chunks alone."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.engine.resources import Resources, Runtime, format_bytes
from bigridge.engine.schedule import (
    Schedule,
    leanest_peak,
    over_budget,
    planned_blocks,
    schedule_pass,
)
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import MAX_ORDER
from bigridge.routes.footprints import Demands, Problem
from bigridge.routes.options import Options

_PROBE_COUNTS = (256, 192, 128, 96, 64, 48, 32)
_PROBE_ENTRIES = 500_000  # the relative error of a trace falls as 1 / √(rows x probes)


@dataclass(frozen=True)
class Plan:
    """How a summary will be computed.

    Attributes:
        route: "tall" (p x p statistics, summed over rows) or "wide" (n x n, over columns).
        method: "gram", "tsqr" or "randomized".
        reason: Why that method.
        n_blocks: How many blocks a pass reads.
        block_shape: The largest of them.
        passes: Passes over X for the summary, at most. Wide data takes one more for coefficients.
        tasks: Blocks in progress at once in each process.
        memory: The budget of each process, in bytes.
        peak_memory: Projected working memory, in bytes, beyond Python and its libraries.
        notes: Costs and choices that the numbers do not show.
    """

    route: str
    method: str
    reason: str
    n_rows: int
    n_columns: int
    n_responses: int
    n_blocks: int
    block_shape: tuple[int, int]
    passes: int
    tasks: int
    memory: int
    peak_memory: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        most = "at most " if self.method == "randomized" else ""
        later = "" if self.route == "tall" else ", 1 for the coefficients"
        lines = [
            f"Plan for {self.n_rows:,} rows x {self.n_columns:,} columns",
            f"  route   {self.route}, {self.method}: {self.reason}",
            f"  blocks  {self.n_blocks:,} of {self.block_shape[0]:,} x {self.block_shape[1]:,}, "
            f"{self.tasks} at a time",
            f"  passes  {most}{self.passes} for the summary{later}",
            f"  memory  {format_bytes(self.peak_memory)} projected peak, of a "
            f"{format_bytes(self.memory)} budget",
        ]
        return "\n".join([*lines, *(f"  note    {note}" for note in self.notes)])


@dataclass(frozen=True)
class Strategy:
    """A plan, with what the engine needs to carry it out.

    Attributes:
        max_cohorts: How many patterns of missing responses fit the budget.
        probes: How many random vectors the randomized route uses.
        statistics_bytes: About what a checkpoint takes.
    """

    plan: Plan
    schedule: Schedule
    resources: Resources
    max_cohorts: int
    probes: int
    statistics_bytes: int


def make_strategy(
    dataset: Dataset, options: Options, runtime: Runtime, cohorts: int = 1, route: str | None = None
) -> Strategy:
    """Plan the reduction for `cohorts` patterns of missing responses, or refuse it.

    Giving a `route` also rules out turning to the randomized method.
    """
    n, p = dataset.x.shape
    tall = (route or ("tall" if n >= p else "wide")) == "tall"
    problem, resources = Problem(dataset, options, cohorts), runtime.for_pass(dataset.portable)
    if options.method == "randomized":
        return _randomized(problem, runtime, resources, "as asked")
    method = "gram" if options.method == "auto" else options.method
    order = problem.order(tall)
    reason = f"its {order:,} x {order:,} matrix fits" if options.method == "auto" else "as asked"
    try:
        if order > MAX_ORDER:
            raise BigridgeError(
                f"X is {n:,} x {p:,}, so its Gram matrix has order {order:,}, and LAPACK stops at "
                f'{MAX_ORDER:,}. Use method="randomized" (--method randomized).'
            )
        return _strategy(
            problem, problem.exact(tall, method, runtime.local().memory), runtime, resources, reason
        )
    except BigridgeError as refusal:
        needed = problem.exact(tall, method, 0).driver
        if (
            options.method != "auto"
            or route
            or (order <= MAX_ORDER and needed <= runtime.local().memory)
        ):
            raise
        obstacle = "is beyond LAPACK" if order > MAX_ORDER else f"needs {format_bytes(needed)}"
        try:
            return _randomized(
                problem, runtime, resources, f"an exact {order:,} x {order:,} matrix {obstacle}"
            )
        except BigridgeError:
            if order > MAX_ORDER:
                raise
            raise refusal from None


def _randomized(problem: Problem, runtime: Runtime, resources: Resources, reason: str) -> Strategy:
    """With as many probes as are useful, or as fit."""
    wanted = _PROBE_ENTRIES / problem.dataset.x.shape[ROWS]
    for probes in (count for count in _PROBE_COUNTS[:-1] if count <= wanted):
        with suppress(BigridgeError):
            return _strategy(problem, problem.randomized(probes), runtime, resources, reason)
    return _strategy(problem, problem.randomized(_PROBE_COUNTS[-1]), runtime, resources, reason)


def _strategy(
    problem: Problem, demands: Demands, runtime: Runtime, resources: Resources, reason: str
) -> Strategy:
    x, local, q = problem.dataset.x, runtime.local(), problem.dataset.y.shape[COLUMNS]
    axis = ROWS if demands.tall else COLUMNS
    if demands.driver > local.memory:
        needed = max(demands.driver, leanest_peak(x, axis, demands.footprint, resources))
        order = problem.order(demands.tall)
        job = f"The {order:,} x {order:,} Gram matrix of {x.label}, with its eigensolve,"
        fewer = (
            "responses that miss different rows"
            if problem.cohorts > 1
            else "columns"
            if demands.tall
            else "rows"
        )
        raise over_budget(
            f"The randomized route for {x.label}" if demands.probes else job,
            needed,
            local,
            f", or use fewer {fewer}",
        )
    schedule = schedule_pass(x, axis, demands.footprint, resources)

    # Each cohort adds an accumulator to every task, and later a basis to the summary.
    room = min(
        (resources.memory - schedule.peak) // schedule.tasks, (local.memory - demands.driver) // 2
    )
    max_cohorts = max(problem.cohorts, min(q, room // max(1, demands.statistics)))
    notes = []
    if schedule.rechunk:
        size = format_bytes(x.shape[ROWS] * x.shape[COLUMNS] * x.dtype.itemsize)
        notes.append(f"chunks of {x.chunks} run against the pass: {size} goes to scratch first")
    if q > 1 and not demands.probes:
        notes.append(f"there is room for {max_cohorts:,} patterns of missing responses")
    if demands.probes:
        notes.append(
            f"the fit is approximate, from {demands.probes} random probes, and reports its error"
        )
    if resources.client:
        notes.append(f"runs on {resources.processes} workers of {resources.threads} threads")
    elif runtime.active_client():
        notes.append("runs on this process's threads, since workers cannot open this data")
    length = schedule.block_length
    plan = Plan(
        route="tall" if demands.tall else "wide",
        method=demands.method,
        reason=reason,
        n_rows=x.shape[ROWS],
        n_columns=x.shape[COLUMNS],
        n_responses=q,
        n_blocks=len(planned_blocks(x, schedule)),
        block_shape=(length, x.shape[COLUMNS]) if demands.tall else (x.shape[ROWS], length),
        passes=(problem.options.max_passes * problem.cohorts if demands.probes else 1)
        + schedule.rechunk,
        tasks=schedule.tasks,
        memory=resources.memory,
        peak_memory=max(schedule.peak, demands.driver),
        notes=tuple(notes),
    )
    return Strategy(plan, schedule, resources, max_cohorts, demands.probes, demands.statistics)
