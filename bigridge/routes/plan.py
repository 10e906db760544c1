"""Choose the route and project its cost, from shapes, chunks and the count of cohorts."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS, Source, oriented
from bigridge.engine.budget import projected
from bigridge.engine.checkpoint_files import saved_identity
from bigridge.engine.resources import Resources, Runtime, format_bytes
from bigridge.engine.schedule import Schedule, planned_blocks
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import MAX_ORDER
from bigridge.routes.options import Method, Options
from bigridge.routes.patterns import patterns_at_hand
from bigridge.routes.precision import may_choose_single
from bigridge.routes.randomized.tall import TallRandomizedRoute
from bigridge.routes.randomized.wide import WideRandomizedRoute
from bigridge.routes.route import AnyRoute
from bigridge.routes.tall.route import TallRoute
from bigridge.routes.wide.route import WideRoute

ROUTES: tuple[type[AnyRoute], ...] = (
    TallRoute,
    WideRoute,
    TallRandomizedRoute,
    WideRandomizedRoute,
)

_LONG_SECONDS, _WORTHWHILE_SPEED_UP = 600, 10  # an exact answer is worth any less of a wait
_MOST_OBLONG = 4  # beyond it, the long side's further passes cost more than rechunking does
_BANDS_AT_ONCE = 4  # of chunks: two tasks, each reading one ahead


@dataclass(frozen=True)
class Plan:
    """How a summary will be computed.

    Attributes:
        route: "tall" (X̃ᵀX̃, with X read by rows) or "wide" (X̃X̃ᵀ, by columns).
        method: "gram", "tsqr" or "randomized".
        reason: Why that method.
        n_blocks: How many blocks a pass reads.
        block_shape: The largest of them.
        passes: Passes over X for the summary, at most. Wide data takes one more for coefficients.
        tasks: Blocks in progress at once in each process.
        memory: The budget of each process, in bytes.
        peak_memory: Projected working memory, in bytes, beyond Python and its libraries.
        notes: Costs and choices that the numbers do not show.
        seconds: Roughly how long the summary and one fit take, if storage keeps up.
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
    seconds: float = math.nan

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
            f"  time    {_roughly(self.seconds)}",
        ]
        return "\n".join([*lines, *(f"  note    {note}" for note in self.notes)])


def route_for(axis: int, method: Method) -> AnyRoute:
    return next(kind(method) for kind in ROUTES if kind.axis == axis and method in kind.methods)


def choose_route(
    dataset: Dataset,
    options: Options,
    runtime: Runtime,
    axis: int | None = None,
    cohorts: int = 1,
    side: int | None = None,
    given: AnyRoute | None = None,
) -> tuple[AnyRoute, Schedule]:
    """Plan the reduction for `cohorts` patterns of missing responses, or refuse it.

    By default X is read along its long axis. Giving one also rules out turning to an approximation.
    `side` is the axis for an approximation, once an earlier plan has settled it. A model that has
    its own route has it `given`, and leaves nothing to choose.
    """
    local, resources = runtime.local(), runtime.for_pass(dataset.portable)

    def planned(route: AnyRoute, reason: str) -> tuple[AnyRoute, Schedule]:
        route = replace(route, reason=reason, cohorts=cohorts)
        return route.planned(dataset, options, local, resources)

    def approximate(reason: str) -> tuple[AnyRoute, Schedule]:
        if side is None and axis is None:
            best = route_for(_side_for(dataset.x, options, local), "randomized")
            with suppress(BigridgeError):  # the longer vectors may not fit
                return planned(best, reason)
        return planned(route_for(along if side is None else side, "randomized"), reason)

    if given:
        return planned(given, "as the model needs")
    along = dataset.x.long_axis if axis is None else axis
    if options.method == "randomized":
        return approximate("as asked")
    automatic = options.method == "auto"
    exact = replace(route_for(along, "gram" if automatic else options.method), cohorts=cohorts)
    # Tall cohorts share one pass, where the approximation would make dozens for each of them.
    may_approximate = automatic and axis is None and (cohorts == 1 or along == COLUMNS)
    order = exact.order(dataset)
    matrix = f"{order:,} x {order:,} matrix"
    if order > MAX_ORDER:
        if may_approximate:
            return approximate(f"an exact {matrix} is beyond LAPACK")
        n, p = dataset.x.shape
        raise BigridgeError(
            f"X is {n:,} x {p:,}, so its Gram matrix has order {order:,}, and LAPACK stops at "
            f'{MAX_ORDER:,}. Use method="randomized" (--method randomized).'
        )
    needed = exact.solve_bytes(dataset, options, memory=0)
    if may_approximate and needed > local.limit:
        with suppress(BigridgeError):  # the exact route's refusal then says what would do
            return approximate(f"an exact {matrix} needs {format_bytes(needed)}")
    return planned(exact, f"its {matrix} fits" if automatic else "as asked")


def quicker_route(
    exact: AnyRoute, dataset: Dataset, options: Options, runtime: Runtime
) -> tuple[AnyRoute, Schedule] | None:
    """The approximation, if the method is ours to choose and it would save a long wait."""
    if options.method != "auto" or not exact.is_mergeable:
        return None
    if exact.axis == ROWS and patterns_at_hand(dataset) is None:  # each would take its own passes
        return None
    local, resources = runtime.local(), runtime.for_pass(dataset.portable)
    seconds = exact.core_seconds(dataset, options).on(local, resources)
    # A job that has begun goes on as it began, whatever cores it now has.
    begun = saved_identity(runtime.checkpoint).get("method") if runtime.checkpoint else None
    if begun != "randomized" and (begun or seconds < _LONG_SECONDS):
        return None
    reason = f"an exact fit would take {_roughly(seconds)}"
    route = replace(
        route_for(exact.axis, "randomized"), reason=reason, cohorts=exact.cohorts, is_for_speed=True
    )
    with suppress(BigridgeError):
        route, schedule = route.planned(dataset, options, local, resources)
        quick = route.core_seconds(dataset, options).on(local, resources)
        if begun or seconds > _WORTHWHILE_SPEED_UP * quick:
            return route, schedule
    return None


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


def _roughly(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= 2 * size:
            return f"about {float(f'{seconds / size:.2g}'):,.0f} {unit}"
    return "a second or so"


def make_plan(dataset: Dataset, options: Options, runtime: Runtime) -> Plan:
    cohorts = patterns_at_hand(dataset)
    route, schedule = choose_route(dataset, options, runtime, cohorts=cohorts or 1)
    route, schedule = quicker_route(route, dataset, options, runtime) or (route, schedule)
    local, for_pass, notes = runtime.local(), runtime.for_pass(dataset.portable), []
    if may_choose_single(route, dataset, options):
        with suppress(BigridgeError):
            single = replace(options, chose_single=True)
            _, in_single = route.planned(dataset, single, local, for_pass)
            schedule = max(schedule, in_single, key=lambda each: each.peak)
            if not route.packs(dataset.x):
                notes.append("a trial on part of X will decide between single and double precision")
    if note := route.packing_note(dataset.x):
        notes.append(note)
    x, resources = dataset.x, schedule.resources
    (n, p), length = x.shape, schedule.block_length
    if schedule.rechunk:
        cell = (x.calls() or x).dtype.itemsize
        size = format_bytes(x.sparse_bytes(n, p) if x.is_sparse else n * p * cell)
        notes.append(f"chunks of {x.chunks} run against the pass: {size} goes to scratch first")
    screening = route.screens_rows(options) and x.dtype.kind == "f"
    if screening:
        notes.append("a first pass finds the rows that have gaps")
    notes += route.notes(dataset, options, schedule, local.memory)
    later, of_later = route.later_peak(dataset, options, for_pass)
    peak = max(_peak(route, dataset, options, schedule, local), later)
    notes += of_later
    if cohorts is None and route.is_mergeable:
        notes.append(
            "y was not read, so the peak allows for its responses to miss different rows; if they "
            f"do not, it is {format_bytes(peak)}"
        )
        most = route.max_cohorts(dataset, options, schedule, local.memory)
        worst = replace(route, cohorts=most)
        few, many = route.footprint(dataset, options), worst.footprint(dataset, options)
        each = max(most * route.statistics_bytes(dataset, options), many.per_task - few.per_task)
        each += schedule.tile_length * (many.per_tile_line - few.per_tile_line)
        crowded = replace(schedule, peak=schedule.peak + schedule.tasks * each)
        peak = min(_peak(worst, dataset, options, crowded, local), max(peak, resources.memory))
    if resources.client:
        notes.append(f"runs on {resources.processes} workers of {resources.threads} threads")
    elif runtime.active_client():
        notes.append("runs on this process's threads, since workers cannot open this data")
    return Plan(
        route=route.name,
        method=route.method,
        reason=route.reason,
        n_rows=n,
        n_columns=p,
        n_responses=dataset.y.shape[COLUMNS],
        n_blocks=len(planned_blocks(x, schedule)),
        block_shape=(length, p) if route.axis == ROWS else (n, length),
        passes=route.passes(options) + schedule.rechunk + screening,
        tasks=schedule.tasks,
        memory=resources.memory,
        peak_memory=peak,
        notes=tuple(notes),
        seconds=route.core_seconds(dataset, options).on(local, for_pass),
    )


def _peak(
    route: AnyRoute, dataset: Dataset, options: Options, schedule: Schedule, local: Resources
) -> int:
    solve = route.solve_bytes(dataset, options, local.memory)
    return max(projected(schedule.peak, schedule.resources), projected(solve, local))
