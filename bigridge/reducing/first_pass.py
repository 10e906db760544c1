"""Settle the plan of the pass over the data, and run it."""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from bigridge.arrays import Indices, spans
from bigridge.blocks.identity import InputWatch, change_times
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.options import Options
from bigridge.design.patterns import patterns_are_at_hand
from bigridge.design.regression import Regression
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.training import warn_of_rows
from bigridge.engine.budget import projected, projecting, reserving
from bigridge.engine.checkpoint import Checkpoint
from bigridge.engine.checkpoint_files import CheckpointFiles, saved_identity
from bigridge.engine.progress import phase
from bigridge.engine.resources import Runtime, format_bytes
from bigridge.errors import BigridgeError
from bigridge.formats.rechunk import arrange
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.incomplete import without_incomplete_rows
from bigridge.planning.krylov import KrylovCosts
from bigridge.planning.plan import packing_note
from bigridge.planning.planner import (
    Machine,
    PassPlan,
    Planned,
    begun_method,
    plan_pass,
    quicker_plan,
)
from bigridge.reducing.jobs import pass_job
from bigridge.reducing.precision import single_would_hold
from bigridge.reducing.preflight import (
    announce,
    describe_job,
    patterns_to_plan_for,
    preflight,
    run_checks,
)
from bigridge.saving.schemas import decode, encode
from bigridge.solvers.decomposing import decomposed
from bigridge.solvers.krylov.passes import Passes
from bigridge.solvers.krylov.problem import problems
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.shards import GatheredShard, ShardLabel
from bigridge.solvers.side import Statistics
from bigridge.solvers.solver import Solver

_PRECISION = "choice of precision"

logger = logging.getLogger(__name__)


def reduce_inputs(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    penalty: float = math.inf,
) -> Reduction:
    """Gather and decompose.

    Args:
        axis: As in `plan_pass`.
        penalty: One that will be asked for, besides the best; ∞ if none is known.
    """
    if penalty == 0:  # least squares is held to more digits than float32 has
        options = options.in_double_if_auto()
    planned = preflight(inputs, options, runtime, axis)
    first = FirstPass(planned, runtime, axis, may_hurry=axis is None, penalty=penalty)
    gathered, costs, local = first.gather(), first.plan.costs, runtime.local()
    with phase("Decomposing"), projecting("Decomposing", costs.solve_bytes(local.memory), local):
        if not isinstance(costs, KrylovCosts):
            return decomposed(gathered)
        solvers: list[Solver] = []
        every = list(problems(gathered, gathered.statistics))
        standing = [problem.standing_bytes for problem in every]
        for some in spans(len(every), costs.patterns_at_once):
            files = [first.files and first.files.stage(at) for at in range(some.start, some.stop)]
            with reserving(sum(standing) - sum(standing[some])):
                solvers += Passes(every[some], penalty, costs.vectors).run(files)
    first.watch.verify()  # it has read X again
    return gathered.reduction(sides=[solver.side for solver in solvers], solved=solvers)


def gather(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    groups: Indices | None = None,
) -> Gathered:
    """One pass, or two if X must be rechunked."""
    planned = preflight(inputs, options, runtime, axis, groups=groups)
    return FirstPass(planned, runtime, axis).gather()


def gather_shard(
    inputs: Inputs, options: Options, runtime: Runtime, index: int, count: int
) -> GatheredShard:
    """Part `index` of `count` of the pass."""
    first = FirstPass(preflight(inputs, options, runtime, is_shard=True), runtime)
    label = ShardLabel(index, count, describe_job(first.plan.costs))
    return GatheredShard(**vars(first.gather(label)), label=label)


class FirstPass:
    """The first pass, once it has its workers and its final plan.

    With `may_hurry` its statistics need not be kept, so time alone can make it approximate. The
    other arguments are as in `reduce_inputs`.
    """

    def __init__(
        self,
        planned: Planned,
        runtime: Runtime,
        axis: int | None = None,
        may_hurry: bool = False,
        penalty: float = math.inf,
    ) -> None:
        costs, options, route = planned.plan.costs, planned.options, planned.route
        dataset, n_patterns = costs.dataset, costs.n_patterns
        self.watch, self._folder = InputWatch(dataset.paths()), runtime.checkpoint
        self.files: CheckpointFiles | None = None
        regression = Regression(planned.layout, planned.schema, options, planned.training, route)
        if costs.screens_rows:
            dataset = without_incomplete_rows(dataset, runtime)
            entries = planned.training.entries | dataset.row_sources()
            regression.training = replace(planned.training, entries=entries)
            n_patterns = patterns_to_plan_for(regression, dataset)
        machine = Machine.of(runtime, dataset)
        plan = plan_pass(dataset, options, machine, n_patterns, axis, route.axis, costs.groups)
        if may_hurry:
            plan = _hurried(planned, plan, machine, begun_method(runtime))
        if plan.route.method != route.method:  # the workers' room and speed are now known
            announce(plan, planned.is_shard)
        if self._chooses_single(replace(regression, route=plan.route), plan, penalty):
            with suppress(BigridgeError):
                plan = plan.in_single(machine)
        self.plan, self._regression = plan, replace(regression, route=plan.route)
        _log_plan(plan)

    def gather(self, shard: ShardLabel | None = None) -> Gathered:
        statistics = self._run(shard)
        self.watch.verify()
        if isinstance(statistics, TallStatistics):
            statistics.centre()
        return Gathered(**vars(self._regression), statistics=statistics)

    def _chooses_single(self, regression: Regression, plan: PassPlan, penalty: float) -> bool:
        """A job goes on as it began, though a trial on this processor might come out otherwise."""
        begun = saved_identity(self._folder).get(_PRECISION) if self._folder else None
        if begun is None:
            return single_would_hold(regression, plan, penalty)
        return bool(begun) and regression.options.precision == "auto"

    def _run(self, shard: ShardLabel | None) -> Statistics:
        costs, schedule, axis = self.plan.costs, self.plan.schedule, self.plan.route.axis
        checkpoint = self._checkpoint(shard)
        x, blocks = arrange(costs.dataset.x, schedule)
        if shard:
            blocks = shard.share_of(blocks, costs.dataset.x, axis)
        arranged = replace(costs, dataset=replace(costs.dataset, x=x))
        job, executor = (
            pass_job(self._regression, arranged, schedule),
            schedule.executor("Summarising"),
        )
        if checkpoint is None:
            return executor.fold(job, blocks)
        if checkpoint.n_done:
            total = sum(block.stop - block.start for block in blocks)
            done = f"{checkpoint.n_done:,} of {total:,} {'rows' if axis == ROWS else 'columns'}"
            logger.info("Resuming from %s: %s are done", self._folder, done)
        with checkpoint.active():
            return executor.fold(job, checkpoint.remaining(blocks), checkpoint)

    def _checkpoint(self, shard: ShardLabel | None) -> Checkpoint[Any] | None:
        if not self._folder:
            return None
        costs, schedule = self.plan.costs, self.plan.schedule
        job = shard.job if shard else describe_job(costs)
        part = (shard.index, shard.count) if shard else None
        identity = job | {"shard": part, _PRECISION: costs.route.single}
        identity["time of a file's last change"] = change_times(costs.dataset.roles().values())
        self.files = CheckpointFiles(self._folder, identity, self.watch.verify)
        size = costs.statistics_bytes() * (costs.n_groups if costs.route.axis == COLUMNS else 1)
        writers = 1 if schedule.resources.client else schedule.tasks
        if costs.route.axis == COLUMNS:
            warn_of_rows(f"The checkpoint in {self._folder}")
        return Checkpoint(self.files, encode, decode, size, writers)


def _hurried(planned: Planned, exact: PassPlan, machine: Machine, begun: str | None) -> PassPlan:
    """The quicker plan, if there is one and what is to be done with the summary allows it."""
    is_known = exact.route.axis == COLUMNS or patterns_are_at_hand(exact.costs.dataset)
    if quicker := quicker_plan(exact, machine, is_known, begun):
        with suppress(BigridgeError):
            run_checks(replace(planned, route=quicker.route, plan=quicker))
            return quicker
    return exact


def _log_plan(plan: PassPlan) -> None:
    (n, p), route, schedule = plan.costs.dataset.x.shape, plan.route, plan.schedule
    resources = schedule.resources
    peak = projected(schedule.peak, resources)
    where = f"on each of {resources.processes} workers" if resources.client else "on threads"
    logger.info(
        "%s",
        f"Plan for {n:,} rows x {p:,} columns: {route.side}, {route.method} ({plan.reason}); "
        f"{schedule.tasks} at a time {where}, in {format_bytes(peak)} of a "
        f"{format_bytes(resources.memory)} budget",
    )
    if note := packing_note(plan.costs):
        logger.info("%s", note.capitalize())
