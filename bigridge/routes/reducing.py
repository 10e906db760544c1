"""Plan the pass over the data, and run it."""

import math
from dataclasses import asdict, replace

from bigridge.arrays import Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.identity import identity
from bigridge.blocks.source import inspect_sources
from bigridge.engine.checkpoint import Checkpoint
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import Schedule
from bigridge.files import PathLike, check_apart
from bigridge.formats.rechunk import arrange
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.incomplete import without_incomplete_rows
from bigridge.routes.layout import Layout
from bigridge.routes.options import Options
from bigridge.routes.plan import choose_route
from bigridge.routes.reduction import Gathered, Reduction
from bigridge.routes.regression import Regression
from bigridge.routes.route import AnyRoute, Route, S
from bigridge.routes.shards import GatheredShard, ShardLabel
from bigridge.routes.training import TrainingData


def reduce_inputs(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    penalty: float = math.inf,
) -> Reduction:
    """Gather and decompose. `axis` is as in `choose_route`; `penalty` as in `Route.decompose`."""
    return gather(inputs, options, runtime, axis).decomposed(penalty)


def gather(inputs: Inputs, options: Options, runtime: Runtime, axis: int | None = None) -> Gathered:
    """One pass, or two if X must be rechunked."""
    dataset, regression, route, schedule = _plan(inputs, options, runtime, axis)
    route.announce(options, in_parts=bool(runtime.checkpoint))
    statistics = _run(dataset, regression, route, schedule, runtime.checkpoint)
    return Gathered(**vars(regression), route=route, statistics=statistics)


def gather_shard(
    inputs: Inputs, options: Options, runtime: Runtime, index: int, count: int
) -> GatheredShard:
    """Part `index` of `count` of that pass."""
    dataset, regression, route, schedule = _plan(inputs, options, runtime)
    route.announce(options, in_parts=True)
    label = ShardLabel(index, count, _describe_job(dataset, options, route))
    statistics = _run(dataset, regression, route, schedule, runtime.checkpoint, label)
    return GatheredShard(**vars(regression), route=route, statistics=statistics, label=label)


def _plan(
    inputs: Inputs, options: Options, runtime: Runtime, axis: int | None = None
) -> tuple[Dataset, Regression, AnyRoute, Schedule]:
    dataset = inputs.dataset()
    route, schedule = choose_route(dataset, options, runtime, axis)
    layout = Layout.of(dataset, inputs.notes + inspect_sources(*dataset.roles().values()))
    if route.screens_rows(options):
        dataset = without_incomplete_rows(dataset, runtime)
        route, schedule = choose_route(dataset, options, runtime, axis)
    # The checkpoint belongs to this pass, and not to later ones.
    later = replace(runtime, checkpoint=None)
    training = TrainingData(
        {**dataset.roles()}, layout.shape, later, ids=inputs.ids, index=inputs.index
    )
    regression = Regression(layout, inputs.schema, options, training)
    if (cohorts := route.count_cohorts(regression)) > 1:
        route, schedule = choose_route(dataset, options, runtime, axis, cohorts)
    return dataset, regression, route, schedule


def _run(
    dataset: Dataset,
    regression: Regression,
    route: Route[S],
    schedule: Schedule,
    folder: PathLike | None,
    shard: ShardLabel | None = None,
) -> S:
    checkpoint = None
    if folder:
        check_apart(folder, dataset.paths())
        job = shard.job if shard else _describe_job(dataset, regression.options, route)
        checkpoint = Checkpoint(
            folder,
            identity=job | {"shard": (shard.index, shard.count) if shard else None},
            restore=route.restore,
            size=route.statistics_bytes(dataset, regression.options),
            writers=1 if schedule.resources.client else schedule.tasks,
        )
    x, blocks = arrange(dataset.x, schedule)
    if shard:
        blocks = shard.share_of(blocks, dataset.x, route.axis)
    work = route.job(regression, replace(dataset, x=x), schedule)
    executor = schedule.executor("Summarising")
    if checkpoint is None:
        return executor.fold(work, blocks)
    with checkpoint.active():
        return executor.fold(work, checkpoint.remaining(blocks), checkpoint)


def _describe_job(dataset: Dataset, options: Options, route: AnyRoute) -> Record:
    """All that two runs must share for their statistics to add."""
    roles = dataset.roles().items()
    inputs = {"X" if role == "x" else role: identity(source) for role, source in roles}
    return inputs | asdict(options) | {"method": route.method, "route": route.name}
