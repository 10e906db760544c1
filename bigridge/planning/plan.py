"""A plan as users see it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import ROWS
from bigridge.design.options import Options
from bigridge.engine.budget import projected
from bigridge.engine.resources import Resources, Runtime, format_bytes
from bigridge.engine.schedule import Schedule, planned_blocks
from bigridge.errors import BigridgeError
from bigridge.planning import timing
from bigridge.planning.costs import Costs
from bigridge.planning.krylov import TYPICAL_PASSES, KrylovCosts
from bigridge.planning.planner import Machine, begun_method, plan_pass, quicker_plan, trial_length
from bigridge.solvers.krylov.passes import RandomVectors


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
            f"  time    {timing.roughly(self.seconds)}",
        ]
        return "\n".join([*lines, *(f"  note    {note}" for note in self.notes)])


def make_plan(dataset: Dataset, options: Options, runtime: Runtime, n_patterns: int | None) -> Plan:
    """`n_patterns` is the count of patterns of missing responses, unless y was not read."""
    machine, begun = Machine.of(runtime, dataset), begun_method(runtime)
    chosen = plan_pass(dataset, options, machine, n_patterns or 1)
    chosen = quicker_plan(chosen, machine, n_patterns is not None, begun) or chosen
    costs, schedule, notes = chosen.costs, chosen.schedule, []
    if trial_length(costs):
        with suppress(BigridgeError):
            in_single = chosen.in_single(machine).schedule
            schedule = max(schedule, in_single, key=lambda each: each.peak)
            if not costs.packs:
                notes.append("a trial on part of X will decide between single and double precision")
    x, route, resources = dataset.x, costs.route, schedule.resources
    (n, p), length = x.shape, schedule.block_length
    notes += filter(None, [packing_note(costs)])
    if schedule.rechunk:
        cell = (x.calls() or x).dtype.itemsize
        size = format_bytes(x.sparse_bytes(n, p) if x.is_sparse else n * p * cell)
        notes.append(f"chunks of {x.chunks} run against the pass: {size} goes to scratch first")
    screening = costs.screens_rows and x.dtype.kind == "f"
    if screening:
        notes.append("a first pass finds the rows that have gaps")
    peak, passes = _peak(costs, schedule, machine.local), 1
    if isinstance(costs, KrylovCosts):
        later, of_later = costs.later_peak(machine.workers)
        peak, passes = max(peak, later), 1 + (options.max_passes - 1) * costs.n_batches
        notes += [*_approximation_notes(costs.vectors), *of_later]
    elif costs.n_responses > 1:
        room = costs.max_patterns(schedule, machine.local.memory)
        found = f", and y has {costs.n_patterns:,}" if costs.n_patterns > 1 else ""
        notes.append(f"there is room for {room:,} patterns of missing responses{found}")
        if n_patterns is None:
            notes.append(
                "y was not read, so the peak allows for its responses to miss different rows; if "
                f"they do not, it is {format_bytes(peak)}"
            )
            crowded = _crowded_peak(costs, schedule, machine.local, room)
            peak = min(crowded, max(peak, resources.memory))
    if resources.client:
        notes.append(f"runs on {resources.processes} workers of {resources.threads} threads")
    elif runtime.active_client():
        notes.append("runs on this process's threads, since workers cannot open this data")
    return Plan(
        route=route.side,
        method=route.method,
        reason=chosen.reason,
        n_rows=n,
        n_columns=p,
        n_responses=costs.n_responses,
        n_blocks=len(planned_blocks(x, schedule)),
        block_shape=(length, p) if route.axis == ROWS else (n, length),
        passes=passes + schedule.rechunk + screening,
        tasks=schedule.tasks,
        memory=resources.memory,
        peak_memory=peak,
        notes=tuple(notes),
        seconds=costs.core_seconds().on(*machine),
    )


def packing_note(costs: Costs) -> str | None:
    """A note for the plan and the log if the pass reads X packed, and else None."""
    if costs.form != "packed":
        return None
    what = "calls" if costs.dataset.x.calls() else "blocks that hold only 0, 1 and 2"
    return f"{what} are packed at 2 bits each, and multiplied by lookup tables"


def _approximation_notes(vectors: RandomVectors) -> list[str]:
    more = f" (or up to {vectors.most_probes})" if vectors.most_probes > vectors.probes else ""
    return [
        f"the fit is approximate, from {vectors.probes} probes{more}, and reports its error",
        f"the time is for {TYPICAL_PASSES} passes; a steep spectrum takes more",
    ]


def _peak(costs: Costs, schedule: Schedule, local: Resources) -> int:
    solve = projected(costs.solve_bytes(local.memory), local)
    return max(projected(schedule.peak, schedule.resources), solve)


def _crowded_peak(costs: Costs, schedule: Schedule, local: Resources, n_patterns: int) -> int:
    """The peak if a pass that was planned for one pattern finds so many."""
    worst = replace(costs, n_patterns=n_patterns)
    few, many = costs.footprint(), worst.footprint()
    each = max(n_patterns * costs.statistics_bytes(), many.per_task - few.per_task)
    each += schedule.tile_length * (many.per_tile_line - few.per_tile_line)
    return _peak(worst, replace(schedule, peak=schedule.peak + schedule.tasks * each), local)
