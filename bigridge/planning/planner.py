"""Choose the route: the first, in order of preference, whose pass and solve both fit.

A route that fits a budget fits any larger one, and so more memory never makes a job fail.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from bigridge.arrays import Indices
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS, Source, oriented
from bigridge.design.options import Options, Route
from bigridge.design.regression import Regression
from bigridge.engine.budget import over_budget
from bigridge.engine.checkpoint_files import saved_identity
from bigridge.engine.resources import Resources, Runtime, format_bytes
from bigridge.engine.schedule import Schedule, schedule_pass
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import MAX_ORDER
from bigridge.planning import timing
from bigridge.planning.costs import Costs
from bigridge.planning.krylov import KrylovCosts
from bigridge.planning.tall import TallCosts
from bigridge.planning.wide import WideCosts
from bigridge.thresholds import thresholds

_LONG_SECONDS, _SHORT_WAIT_FACTOR = 600, 3  # to save a shorter wait, the speed-up must be greater
_TRIAL_COLUMNS = 1024
_LEAST_TRIAL_ROWS, _LEAST_TRIAL_CHUNKS = 4096, 8
_TRIAL_ROWS_PER_COLUMN = 8  # chance alone then gives a condition number of 4.4
_MOST_TRIAL_SHARE = 1 / 8
_MOST_OBLONG = 4  # beyond it, the long side's further passes cost more than rechunking does
_BANDS_AT_ONCE = 4  # of chunks: two tasks, each reading one ahead


class Machine(NamedTuple):
    """The resources of this process, and of those that make the pass. They may be the same."""

    local: Resources
    workers: Resources

    @classmethod
    def of(cls, runtime: Runtime, dataset: Dataset) -> Machine:
        return cls(runtime.local(), runtime.for_pass(dataset.portable))


class PassPlan(NamedTuple):
    """A route that fits, with the blocks of its first pass.

    Attributes:
        reason: Why it was picked.
        is_for_speed: Whether it was picked over an exact one that fits.
    """

    costs: Costs
    schedule: Schedule
    reason: str
    is_for_speed: bool = False

    @property
    def route(self) -> Route:
        return self.costs.route

    def in_single(self, machine: Machine) -> PassPlan:
        """This plan with 32-bit products; refused if there is no room for their matrix."""
        costs = replace(self.costs, route=replace(self.route, single=True))
        return _scheduled(costs, machine, self.reason)


@dataclass(eq=False)
class Planned(Regression):
    """A regression whose first pass has a plan."""

    plan: PassPlan
    is_shard: bool

    @property
    def dataset(self) -> Dataset:
        return self.plan.costs.dataset


def plan_pass(
    dataset: Dataset,
    options: Options,
    machine: Machine,
    n_patterns: int = 1,
    axis: int | None = None,
    side: int | None = None,
    groups: Indices | None = None,
) -> PassPlan:
    """Plan the first pass for so many patterns of missing responses, or refuse it.

    Args:
        axis: The one to read X along, in place of its long one. It rules out an approximation
            that was not asked for.
        side: The axis for an approximation, once an earlier plan has settled it.
        groups: As in `Costs`.
    """
    along = dataset.x.long_axis if axis is None else axis
    sides = [along if side is None else side]
    if groups is not None:  # the probes of their variances are as long as a column
        sides = [COLUMNS]
    elif side is None and axis is None:  # the best side's vectors may be too long to fit
        sides.insert(0, _side_for(dataset.x, options, machine.local))

    def approximate(reason: str) -> PassPlan:
        *preferred, last = (
            KrylovCosts(dataset, options, Route(each, "randomized"), n_patterns, groups)
            for each in sides
        )
        for costs in preferred:
            with suppress(BigridgeError):
                return _with_most_vectors(costs, machine, reason)
        return _with_most_vectors(last, machine, reason)

    if options.method == "randomized":
        return approximate("as asked")
    is_automatic = options.method == "auto"
    route = Route(along, "gram" if is_automatic else options.method, options.precision == "single")
    exact = (TallCosts if along == ROWS else WideCosts)(dataset, options, route, n_patterns, groups)
    # Tall patterns share one pass, where the approximation would make dozens for each of them.
    may_approximate = is_automatic and axis is None and (n_patterns == 1 or along == COLUMNS)
    matrix = f"{exact.order:,} x {exact.order:,} matrix"
    if exact.order > MAX_ORDER:
        if may_approximate:
            return approximate(f"an exact {matrix} is beyond LAPACK")
        raise _beyond_lapack(exact)
    try:
        return _scheduled(exact, machine, f"its {matrix} fits" if is_automatic else "as asked")
    except BigridgeError:
        if may_approximate:
            with suppress(BigridgeError):  # the exact route's refusal then says what would do
                needed = format_bytes(_least_bytes(exact, machine, memory=0))
                each = "" if groups is None else f" for each of {exact.n_groups:,} terms"
                return approximate(f"an exact {matrix}{each * (along == COLUMNS)} needs {needed}")
        raise


def quicker_plan(
    exact: PassPlan, machine: Machine, are_patterns_known: bool, begun: str | None
) -> PassPlan | None:
    """The approximation, if the method is ours to choose and it would save a long wait.

    A job that has `begun` by some method goes on by it, whatever cores it now has.
    """
    costs, axis = exact.costs, exact.route.axis
    if costs.options.method != "auto" or isinstance(costs, KrylovCosts):
        return None
    if axis == ROWS and not are_patterns_known:  # each would take its own passes
        return None
    seconds = costs.core_seconds().on(*machine)
    if begun != "randomized" and (begun or seconds < thresholds.short_wait_seconds):
        return None
    quick = KrylovCosts(costs.dataset, costs.options, Route(axis, "randomized"), costs.n_patterns)
    with suppress(BigridgeError):
        reason = f"an exact fit would take {timing.roughly(seconds)}"
        plan = _with_most_vectors(quick, machine, reason)
        speed_up = thresholds.worthwhile_speed_up * (
            _SHORT_WAIT_FACTOR if seconds < _LONG_SECONDS else 1
        )
        if begun or seconds > speed_up * plan.costs.core_seconds().on(*machine):
            return plan._replace(is_for_speed=True)
    return None


def begun_method(runtime: Runtime) -> str | None:
    """The method of the job whose checkpoint this run would resume, if there is one."""
    return saved_identity(runtime.checkpoint).get("method") if runtime.checkpoint else None


def trial_length(costs: Costs) -> int:
    """How many lines of X show what float32 would cost; 0 if "auto" will not consider it."""
    dataset, options, axis = costs.dataset, costs.options, costs.route.axis
    x, length = dataset.x, dataset.x.shape[axis]
    is_large = length * costs.order**2 >= thresholds.least_flops_for_single
    is_open = options.precision == "auto" and costs.route.method == "gram" and x.density == 1
    is_open &= costs.groups is None
    is_cheap = costs.packs or _LEAST_TRIAL_CHUNKS * x.chunks[axis] <= length
    if not (is_large and is_open and is_cheap):
        return 0
    if axis == COLUMNS:
        # Integers that are not scaled, other than calls, are multiplied exactly and as quickly.
        is_exact = x.holds_integers and not options.standardize and not costs.packs
        return 0 if is_exact else min(_TRIAL_COLUMNS, length // 10)
    rows = max(_LEAST_TRIAL_ROWS, _TRIAL_ROWS_PER_COLUMN * costs.order)
    is_exact = x.holds_integers and dataset.weights is None and not options.impute
    return 0 if is_exact or costs.packs or _MOST_TRIAL_SHARE * length < rows else rows


def _scheduled(costs: Costs, machine: Machine, reason: str) -> PassPlan:
    """The route's first pass, within the budgets of this process and of those that read."""
    _check_scaling(costs.options, costs.route.axis)
    local = machine.local
    if costs.solve_bytes(local.free) <= local.limit:
        footprint = costs.footprint()
        schedule = schedule_pass(costs.dataset.x, costs.route.axis, footprint, machine.workers)
        return PassPlan(costs, schedule, reason)
    job, fewer = costs.largest_need()
    if costs.n_patterns > 1:
        job += f" for {costs.n_patterns:,} patterns of missing responses,"
        fewer = "responses that miss different rows"
    needed = _least_bytes(costs, machine, local.free)
    raise over_budget(job, needed, local, f", or use fewer {fewer}")


def _least_bytes(costs: Costs, machine: Machine, memory: int) -> int:
    """The greater of what the solve and the leanest pass need."""
    return max(costs.solve_bytes(memory), costs.least_pass_bytes(machine.workers))


def _with_most_vectors(leanest: KrylovCosts, machine: Machine, reason: str) -> PassPlan:
    plan = _scheduled(leanest, machine, reason)
    for costs in leanest.with_more_vectors(machine.local.memory, machine.workers):
        with suppress(BigridgeError):
            return _scheduled(costs, machine, reason)
    return plan


def _side_for(x: Source, options: Options, local: Resources) -> int:
    """The long axis, whose vectors are short; or the other, if that spares a copy of X."""
    long = x.long_axis

    def runs_against(axis: int) -> bool:
        band = oriented(axis, x.chunks[axis], x.shape[1 - axis])
        size = x.sparse_read_bytes(*band) if x.is_sparse else x.read_bytes(*band)
        return _BANDS_AT_ONCE * size > local.memory

    is_near_square = x.shape[long] <= _MOST_OBLONG * x.shape[1 - long]
    may_turn = is_near_square and not options.shared_scaling
    return 1 - long if may_turn and runs_against(long) and not runs_against(1 - long) else long


def _check_scaling(options: Options, axis: int) -> None:
    if options.shared_scaling and axis == ROWS:
        raise BigridgeError(
            "shared_scaling (--shared-scaling) is for data with more columns than rows. With "
            "more rows, responses share their pass without it. Leave it out."
        )
    if options.shared_scaling and options.missing == "drop":
        raise BigridgeError(
            "shared_scaling (--shared-scaling) scales by the rows that lack a response too, "
            'and cannot tell them from those that missing="drop" leaves out. Use '
            'missing="mean", or give the rows to leave out a weight of 0.'
        )


def _beyond_lapack(costs: Costs) -> BigridgeError:
    n, p = costs.dataset.x.shape
    return BigridgeError(
        f"X is {n:,} x {p:,}, so its Gram matrix has order {costs.order:,}, and LAPACK stops at "
        f'{MAX_ORDER:,}. Use method="randomized" (--method randomized).'
    )
