"""All that can be refused once the inputs are open: before any pass, and before any worker."""

import hashlib
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Indices, Record, spans
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.identity import identity
from bigridge.blocks.source import COLUMNS, ROWS, inspect_sources
from bigridge.blocks.views import stored_parts
from bigridge.design.layout import Layout
from bigridge.design.options import Options
from bigridge.design.patterns import count_patterns, patterns_at_hand
from bigridge.design.regression import Regression
from bigridge.design.training import TrainingData
from bigridge.design.wide.held import held_patterns
from bigridge.engine.checkpoint_files import prepare_folder
from bigridge.engine.resources import Runtime
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.files import check_apart
from bigridge.inputs.assembly import Inputs
from bigridge.planning.costs import Costs
from bigridge.planning.planner import Machine, PassPlan, Planned, plan_pass
from bigridge.solvers.limits import exact_remedy, has_spectrum

_CELLS_AT_ONCE = 2**15

Check: TypeAlias = Callable[[Planned], None]

_checks: ContextVar[tuple[Check, ...]] = ContextVar("checks", default=())

logger = logging.getLogger(__name__)


@contextmanager
def checked_first(check: Check) -> Iterator[None]:
    """Let `check` refuse any summary made in this block, for what is to be done with it later."""
    token = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(token)


def preflight(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    is_shard: bool = False,
    groups: Indices | None = None,
) -> Planned:
    """`checked_plan`, which tells the user what it has found."""
    planned = checked_plan(inputs, options, runtime, axis, is_shard, groups)
    announce(planned.plan, is_shard)
    for note in inputs.notes:
        logger.info("%s", note)
    return planned


def checked_plan(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    is_shard: bool = False,
    groups: Indices | None = None,
) -> Planned:
    """`axis` and `groups` are as in `plan_pass`. No value of X is read."""
    dataset, provisional = inputs.dataset(), runtime.before_workers()
    machine = Machine.of(provisional, dataset)
    choose = partial(plan_pass, dataset, options, machine, axis=axis, groups=groups)
    try:
        plan = choose()
    except BigridgeError:  # the budget that is named must serve all the patterns
        is_short = dataset.x.long_axis == COLUMNS
        choose((count_patterns(dataset) if is_short else patterns_at_hand(dataset)) or 1)
        raise
    layout = Layout.of(dataset, inputs.notes + inspect_sources(*dataset.roles().values()))
    training = TrainingData.of(inputs, runtime)
    planned = Planned(layout, inputs.schema, options, training, plan.route, plan, is_shard)
    if not plan.costs.screens_rows and (count := patterns_to_plan_for(planned, dataset)) > 1:
        plan = choose(count, side=plan.route.axis)
        planned = replace(planned, route=plan.route, plan=plan)
    if plan.route.axis == ROWS and not is_shard:
        _check_row_values(dataset)
    run_checks(planned)
    if runtime.checkpoint:
        prepare_folder(check_apart(runtime.checkpoint, dataset.paths()))
    return planned


def run_checks(planned: Planned) -> None:
    for check in _checks.get():
        check(planned)


def patterns_to_plan_for(regression: Regression, dataset: Dataset) -> int:
    """The patterns of missing responses. An exact pass by rows may find more as it goes."""
    if regression.route.axis == COLUMNS:
        return len(held_patterns(regression))
    return patterns_at_hand(dataset) or (1 if has_spectrum(regression) else count_patterns(dataset))


def announce(plan: PassPlan, is_shard: bool) -> None:
    """Warn of an approximation that was not asked for, or refuse to make shards of one."""
    if plan.route.method != "randomized":
        return
    remedy = 'method="gram"' if plan.is_for_speed else exact_remedy(plan.costs.dataset.x.shape)
    if is_shard:
        raise BigridgeError(
            f"The randomized method ({plan.reason}) makes many passes that depend on each other, "
            f"so it has no shards. Use workers and a checkpoint instead, or {remedy}."
        )
    if plan.costs.options.method == "auto":
        warnings.warn(
            f"Using the approximate, randomized method, since {plan.reason}. The fit reports its "
            f'error. Pass method="randomized" to accept this. For an exact one, use {remedy}.',
            AccuracyWarning,
            stacklevel=2,
        )


def _check_row_values(dataset: Dataset) -> None:
    """A bad y, covariate or weight in the last row would cost the pass, so look if it is cheap."""
    sources = dataset.row_sources().values()
    is_in_x = any(stored_parts(source) & stored_parts(dataset.x) for source in sources)
    if not is_in_x and all(source.is_at_hand for source in sources):
        reader, width = RowReader(dataset), sum(source.shape[COLUMNS] for source in sources)
        for rows in spans(dataset.x.shape[ROWS], max(1, _CELLS_AT_ONCE // width)):
            reader.read(rows)


def describe_job(costs: Costs) -> Record:
    """All that two runs must share for their statistics to add."""
    roles = costs.dataset.roles().items()
    job: Record = {"X" if role == "x" else role: identity(source) for role, source in roles}
    job |= asdict(costs.options) | {"method": costs.route.method, "route": costs.route.side}
    del job["max_passes"], job["tolerance"]  # a run may go on for longer than was first allowed
    if costs.groups is not None:
        job["groups"] = hashlib.sha256(costs.groups.astype(np.int64).data).hexdigest()
    return job
