"""Plan the pass over the data, and run it."""

import logging
import math
from contextlib import suppress
from dataclasses import replace

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.identity import InputWatch
from bigridge.blocks.source import ROWS
from bigridge.engine.budget import projected, projecting
from bigridge.engine.checkpoint import Checkpoint
from bigridge.engine.checkpoint_files import CheckpointFiles, saved_identity
from bigridge.engine.progress import phase
from bigridge.engine.resources import Runtime, format_bytes
from bigridge.engine.schedule import Schedule
from bigridge.errors import BigridgeError
from bigridge.formats.rechunk import arrange
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.incomplete import without_incomplete_rows
from bigridge.routes.options import Options
from bigridge.routes.plan import choose_route, quicker_route
from bigridge.routes.precision import with_precision
from bigridge.routes.preflight import Planned, describe_job, preflight, run_checks
from bigridge.routes.reduction import Gathered, Reduction
from bigridge.routes.regression import Regression
from bigridge.routes.route import AnyRoute, Statistics
from bigridge.routes.shards import GatheredShard, ShardLabel

_PRECISION = "choice of precision"

logger = logging.getLogger(__name__)


def reduce_inputs(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    penalty: float = math.inf,
) -> Reduction:
    """Gather and decompose. `axis` is as in `choose_route`; `penalty` as in `Route.decompose`."""
    if penalty == 0:  # least squares is held to more digits than float32 has
        options = options.in_double_if_auto()
    planned = preflight(inputs, options, runtime, axis)
    first = _Pass(planned, runtime, axis, may_hurry=axis is None, penalty=penalty)
    gathered = first.gather()
    with phase("Decomposing"), projecting("Decomposing", first.solve_bytes, runtime.local()):
        reduction = gathered.decomposed(penalty, first.files)
    if not reduction.route.is_mergeable:  # it has read X again
        first.watch.verify()
    return reduction


def gather(inputs: Inputs, options: Options, runtime: Runtime, axis: int | None = None) -> Gathered:
    """One pass, or two if X must be rechunked."""
    return _Pass(preflight(inputs, options, runtime, axis), runtime, axis).gather()


def gather_by(route: AnyRoute, inputs: Inputs, options: Options, runtime: Runtime) -> Gathered:
    """The same on a model's own route."""
    planned = preflight(inputs, options, runtime, given=route)
    return _Pass(planned, runtime, route.axis, given=route).gather()


def gather_shard(
    inputs: Inputs, options: Options, runtime: Runtime, index: int, count: int
) -> GatheredShard:
    """Part `index` of `count` of that pass."""
    first = _Pass(preflight(inputs, options, runtime, is_shard=True), runtime, None)
    label = ShardLabel(index, count, describe_job(first.dataset, options, first.route))
    return GatheredShard(**vars(first.gather(label)), label=label)


class _Pass:
    """The first pass, once it has its workers and its final plan.

    With `may_hurry` its statistics need not be kept, so time alone can make it approximate.
    `penalty` is as in `Route.decompose`.
    """

    def __init__(
        self,
        planned: Planned,
        runtime: Runtime,
        axis: int | None,
        may_hurry: bool = False,
        given: AnyRoute | None = None,
        penalty: float = math.inf,
    ) -> None:
        dataset, options, training = planned.dataset, planned.options, planned.training
        self.watch, self._folder = InputWatch(dataset.paths()), runtime.checkpoint
        if screens := planned.route.screens_rows(options):
            dataset = without_incomplete_rows(dataset, runtime)
            training = replace(training, entries={**dataset.roles()})
        self.dataset = dataset
        self.files: CheckpointFiles | None = None
        self._regression = Regression(planned.layout, planned.schema, options, training)
        route = planned.route
        cohorts = route.count_cohorts(dataset, self._regression) if screens else route.cohorts
        chosen_route = choose_route(dataset, options, runtime, axis, cohorts, route.axis, given)
        if may_hurry and (quicker := quicker_route(chosen_route[0], dataset, options, runtime)):
            with suppress(BigridgeError):  # what is to be done with it may need the exact one
                run_checks(replace(planned, route=quicker[0]))
                chosen_route = quicker
        self.route, self._schedule = chosen_route
        if self.route.method != planned.route.method:  # the workers' room and speed are now known
            self.route.announce(options, planned.is_shard)
        # A job goes on as it began, though a trial on this processor might come out otherwise.
        begun = saved_identity(self._folder).get(_PRECISION) if self._folder else None
        if begun is None:
            chosen = with_precision(self.route, self._regression, dataset, self._schedule, penalty)
        else:
            chosen = replace(options, chose_single=begun and options.precision == "auto")
        if chosen != options:
            with suppress(BigridgeError):  # float32 needs a matrix for its product
                self.route, self._schedule = self.route.planned(
                    dataset, chosen, runtime.local(), runtime.for_pass(dataset.portable)
                )
                self._regression = replace(self._regression, options=chosen)
        _log_plan(dataset, self.route, self._schedule)

    def gather(self, shard: ShardLabel | None = None) -> Gathered:
        statistics = self._run(shard)
        self.watch.verify()
        return Gathered(**vars(self._regression), route=self.route, statistics=statistics)

    @property
    def solve_bytes(self) -> int:
        regression = self._regression
        memory = regression.runtime.local().memory
        return self.route.solve_bytes(self.dataset, regression.options, memory)

    def _run(self, shard: ShardLabel | None) -> Statistics:
        dataset, route, schedule = self.dataset, self.route, self._schedule
        checkpoint = self._checkpoint(shard)
        x, blocks = arrange(dataset.x, schedule)
        if shard:
            blocks = shard.share_of(blocks, dataset.x, route.axis)
        work = route.job(self._regression, replace(dataset, x=x), schedule)
        executor = schedule.executor("Summarising")
        if checkpoint is None:
            return executor.fold(work, blocks)
        if checkpoint.n_done:
            total = sum(block.stop - block.start for block in blocks)
            done = (
                f"{checkpoint.n_done:,} of {total:,} {'rows' if route.axis == ROWS else 'columns'}"
            )
            logger.info("Resuming from %s: %s are done", self._folder, done)
        with checkpoint.active():
            return executor.fold(work, checkpoint.remaining(blocks), checkpoint)

    def _checkpoint(self, shard: ShardLabel | None) -> Checkpoint[Statistics] | None:
        if not self._folder:
            return None
        options, schedule = self._regression.options, self._schedule
        job = shard.job if shard else describe_job(self.dataset, options, self.route)
        part = (shard.index, shard.count) if shard else None
        identity = job | {"shard": part, _PRECISION: options.single}
        if not self.route.is_mergeable:  # a run may go on for longer than was first allowed
            del identity["max_passes"], identity["tolerance"]
        self.files = CheckpointFiles(self._folder, identity, self.watch.verify)
        size = self.route.gathered_bytes(self.dataset, options)
        writers = 1 if schedule.resources.client else schedule.tasks
        return Checkpoint(self.files, self.route.restore, size, writers)


def _log_plan(dataset: Dataset, route: AnyRoute, schedule: Schedule) -> None:
    (n, p), resources = dataset.x.shape, schedule.resources
    peak = projected(schedule.peak, resources)
    where = f"on each of {resources.processes} workers" if resources.client else "on threads"
    logger.info(
        "%s",
        f"Plan for {n:,} rows x {p:,} columns: {route.name}, {route.method} ({route.reason}); "
        f"{schedule.tasks} at a time {where}, in {format_bytes(peak)} of a "
        f"{format_bytes(resources.memory)} budget",
    )
    if note := route.packing_note(dataset.x):
        logger.info("%s", note.capitalize())
