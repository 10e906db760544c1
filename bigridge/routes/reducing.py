"""Run the pass over the data that gathers a summary's statistics."""

from __future__ import annotations

import warnings
from dataclasses import asdict, replace
from typing import Any

from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.identity import identity
from bigridge.blocks.source import Source
from bigridge.engine.checkpoint import Checkpoint
from bigridge.engine.executor import Executor
from bigridge.errors import AccuracyWarning, BigridgeError, DataWarning
from bigridge.files import check_apart
from bigridge.formats.rechunk import arrange
from bigridge.inputs.assembly import Inputs
from bigridge.routes.arguments import Request
from bigridge.routes.decompose import decompose, short_sides
from bigridge.routes.options import Options
from bigridge.routes.plan import Strategy, make_strategy
from bigridge.routes.reduction import Layout, Reduction, ShardLabel
from bigridge.routes.tall.statistics import TallJob, group_responses
from bigridge.routes.training import TrainingData
from bigridge.routes.wide.statistics import WideJob


def build_contents(data: Inputs, request: Request) -> Reduction:
    """Summarise the data: one pass, unless it must be rechunked or the method is randomized."""
    reduction, strategy = gather(data, request)
    return decompose(reduction, strategy.probes, request.penalty)


def gather(data: Inputs, request: Request) -> tuple[Reduction, Strategy]:
    """The statistics, not yet decomposed."""
    dataset, options, runtime = data.dataset(), request.options, request.runtime
    strategy = make_strategy(dataset, options, runtime, route=request.route)
    notes = data.notes + inspect_sources(*dataset.roles().values())
    values = None
    if strategy.plan.route == "wide":
        values = RowReader(dataset).read(slice(0, dataset.x.shape[0]))
        if (cohorts := len(group_responses(values.observed))) > 1:
            strategy = make_strategy(dataset, options, runtime, cohorts, request.route)
    if strategy.plan.method == "randomized":
        _announce_randomized(strategy, request)
    training = TrainingData({**dataset.roles()}, dataset.x.shape, runtime)
    reduction = Reduction(
        _layout(dataset, notes),
        data.schema,
        options,
        strategy.plan.method,
        None,
        values,
        (),
        training,
        runtime,
    )
    statistics, label = _run_pass(dataset, reduction, strategy, request)
    return replace(reduction, statistics=statistics, shard=label), strategy


def inspect_sources(*sources: Source) -> tuple[str, ...]:
    """Warn of anything suspect in how the sources are stored, and return those notes."""
    notes = tuple(dict.fromkeys(note for source in sources for note in source.inspect()))
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return notes


def _run_pass(
    dataset: Dataset, reduction: Reduction, strategy: Strategy, request: Request
) -> tuple[Any, ShardLabel | None]:
    schedule, method, options = strategy.schedule, reduction.method, request.options
    described = _describe(dataset, strategy, options) if request.shard or request.checkpoint else {}
    ledger = None
    if request.checkpoint:
        check_apart(request.checkpoint, dataset.paths())
        writers = 1 if strategy.resources.client else schedule.tasks
        ledger = Checkpoint(
            request.checkpoint,
            described | {"shard": request.shard},
            strategy.statistics_bytes,
            writers,
        )
    rows = [side.rows for side in short_sides(reduction)] if reduction.is_wide else []
    x, blocks = arrange(dataset.x, schedule, strategy.resources)
    job: Any = WideJob(x, rows, options, method, schedule.tile_length)
    if not reduction.is_wide:
        job = TallJob(
            replace(dataset, x=x).preloaded(),
            options,
            method,
            schedule.tile_length,
            strategy.max_cohorts,
        )
    label = request.shard and ShardLabel(*request.shard, described)
    if label:
        span = label.span(dataset.x, schedule.axis)
        clipped = (
            slice(max(block.start, span.start), min(block.stop, span.stop)) for block in blocks
        )
        blocks = [block for block in clipped if block.start < block.stop]
    executor = Executor(strategy.resources, schedule.tasks, "Summarising")
    if ledger is None:
        return executor.fold(job, blocks), label or None
    with ledger.active():
        return executor.fold(job, ledger.remaining(blocks), ledger), label or None


def _describe(dataset: Dataset, strategy: Strategy, options: Options) -> dict[str, Any]:
    """All that two runs must share for their statistics to add."""
    inputs = {
        "X" if role == "x" else role: identity(source) for role, source in dataset.roles().items()
    }
    return inputs | asdict(options) | {"method": strategy.plan.method, "route": strategy.plan.route}


def _announce_randomized(strategy: Strategy, request: Request) -> None:
    if request.shard or request.checkpoint:
        raise BigridgeError(
            f"The randomized method ({strategy.plan.reason}) makes many passes that depend on "
            "each other, so it has no shards or checkpoints. Leave them out, or raise memory= "
            "(--memory) for an exact method."
        )
    if request.options.method == "auto":
        warnings.warn(
            f"Using the approximate, randomized method, since {strategy.plan.reason}. The fit "
            "reports its error. Raise memory= (--memory) for an exact one, or pass "
            'method="randomized" to accept this.',
            AccuracyWarning,
            stacklevel=2,
        )


def _layout(dataset: Dataset, notes: tuple[str, ...]) -> Layout:
    return Layout(
        n_input_rows=dataset.x.shape[0],
        n_columns=dataset.x.shape[1],
        n_covariates=dataset.n_covariates,
        n_responses=dataset.y.shape[1],
        single_response=dataset.y.is_vector,
        column_names=dataset.x.column_names,
        covariate_names=dataset.covariates.column_names if dataset.covariates else None,
        response_names=dataset.y.column_names,
        notes=notes,
    )
