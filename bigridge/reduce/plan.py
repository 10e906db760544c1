"""Choose the route and project its cost, from shapes and chunks alone."""

from __future__ import annotations

from dataclasses import dataclass

from bigridge.errors import BigridgeError
from bigridge.reduce.blas import MAX_ORDER
from bigridge.reduce.options import Options
from bigridge.reduce.resources import Resources, Runtime, format_bytes
from bigridge.reduce.schedule import (
    Footprint,
    Schedule,
    leanest_peak,
    over_budget,
    planned_blocks,
    schedule_pass,
    tile_line_bytes,
)
from bigridge.sources.base import COLUMNS, ROWS
from bigridge.sources.dataset import Dataset

# Square matrices alive at once: the statistics, the matrix, and the solver's copy and workspace.
_EIGENSOLVE_MATRICES = 5
_GRADED_SOLVE_MATRICES = 10
# Two more accumulators for the gaps; merging copies all three and makes temporaries.
_IMPUTING_MATRICES = 8


@dataclass(frozen=True)
class Plan:
    """How a summary will be computed.

    Attributes:
        route: "tall" (a p x p matrix, summed over rows) or "wide" (n x n, over columns).
        method: How that matrix is formed.
        n_blocks: How many blocks are read.
        block_shape: The largest of them.
        passes: Passes over X for the summary. Wide data takes one more for the coefficients.
        tasks: Blocks in progress at once in each process.
        memory: The budget of each process, in bytes.
        peak_memory: Projected working memory, in bytes, beyond Python and its libraries.
        notes: Costs and choices that the numbers do not show.
    """

    route: str
    method: str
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
        order = self.n_columns if self.route == "tall" else self.n_rows
        later = "" if self.route == "tall" else ", 1 for the coefficients, 1 for standard errors"
        lines = [
            f"Plan for {self.n_rows:,} rows x {self.n_columns:,} columns",
            f"  route   {self.route}, {self.method} ({order:,} x {order:,})",
            f"  blocks  {self.n_blocks:,} of {self.block_shape[0]:,} x {self.block_shape[1]:,}, "
            f"{self.tasks} at a time",
            f"  passes  {self.passes} for the summary{later}",
            f"  memory  {format_bytes(self.peak_memory)} projected peak, "
            f"of a {format_bytes(self.memory)} budget",
        ]
        return "\n".join([*lines, *(f"  note    {note}" for note in self.notes)])


@dataclass(frozen=True)
class Strategy:
    """A plan, with what the engine needs to carry it out.

    Attributes:
        max_cohorts: How many patterns of missing responses fit the budget.
        graded_solve: Whether there is room for the solve that copes with unequal column scales.
    """

    plan: Plan
    schedule: Schedule
    resources: Resources
    max_cohorts: int
    graded_solve: bool


def make_strategy(
    dataset: Dataset, options: Options, runtime: Runtime, cohorts: int = 1
) -> Strategy:
    """Plan the reduction for `cohorts` patterns of missing responses, or refuse it."""
    (n, p), q, c = dataset.x.shape, dataset.y.shape[COLUMNS], dataset.n_covariates
    tall = n >= p
    order = p + c if tall else n
    if order > MAX_ORDER:
        raise BigridgeError(
            f"X is {n:,} x {p:,}, so its Gram matrix has order {order:,}, and LAPACK stops at "
            f"{MAX_ORDER:,}. Use fewer {'columns' if tall else 'rows'}."
        )
    local, resources = runtime.local(), runtime.for_pass(dataset.portable)
    matrix = 8 * order * (order + q)
    column_vectors = 0 if tall else 8 * p * (2 * (4 + c) * cohorts + 2 * q)
    solve = (_EIGENSOLVE_MATRICES + cohorts - 1) * matrix + column_vectors
    footprint = (
        _tall_footprint(dataset, options) if tall else _wide_footprint(dataset, options, cohorts)
    )
    axis = ROWS if tall else COLUMNS
    if solve > local.memory:
        needed = max(solve, leanest_peak(dataset.x, axis, footprint, resources))
        job = f"The {order:,} x {order:,} Gram matrix of {dataset.x.label}, with its eigensolve,"
        fewer = (
            "responses that miss different rows" if cohorts > 1 else "columns" if tall else "rows"
        )
        raise over_budget(job, needed, local, f", or use fewer {fewer}")
    schedule = schedule_pass(dataset.x, axis, footprint, resources)

    graded_bytes = _GRADED_SOLVE_MATRICES * matrix
    graded = tall and not options.standardize and graded_bytes <= local.memory
    solve = max(solve, graded_bytes if graded else 0)
    # Each cohort adds an accumulator to every task, and later a basis to the summary.
    cohort_bytes = 8 * order * order * (3 if options.impute else 1)
    room = min((resources.memory - schedule.peak) // schedule.tasks, local.memory - solve)
    max_cohorts = max(cohorts, min(q, room // cohort_bytes))

    notes = []
    if schedule.rechunk:
        size = format_bytes(n * p * dataset.x.dtype.itemsize)
        notes.append(
            f"chunks of {dataset.x.chunks} run against the pass: {size} goes to scratch first"
        )
    if q > 1:
        notes.append(f"there is room for {max_cohorts:,} patterns of missing responses")
    if resources.client:
        notes.append(f"runs on {resources.processes} workers of {resources.threads} threads")
    elif runtime.active_client():
        notes.append("runs on this process's threads, since workers cannot open this data")
    plan = Plan(
        route="tall" if tall else "wide",
        method="gram",
        n_rows=n,
        n_columns=p,
        n_responses=q,
        n_blocks=len(planned_blocks(dataset.x, schedule)),
        block_shape=(schedule.block_length, p) if tall else (n, schedule.block_length),
        passes=1 + schedule.rechunk,
        tasks=schedule.tasks,
        memory=resources.memory,
        peak_memory=max(schedule.peak, solve),
        notes=tuple(notes),
    )
    return Strategy(plan, schedule, resources, max_cohorts, graded)


def _tall_footprint(dataset: Dataset, options: Options) -> Footprint:
    design, q = dataset.x.shape[COLUMNS] + dataset.n_covariates, dataset.y.shape[COLUMNS]
    matrices = _IMPUTING_MATRICES if options.impute else 1
    return Footprint(
        shared=dataset.row_values_bytes(0)[0],
        per_task=8 * design * (matrices * (design + q) + q),
        per_tile_line=tile_line_bytes(design + q, options.impute),
        per_block=lambda length: 2 * dataset.row_values_bytes(length)[1],
    )


def _wide_footprint(dataset: Dataset, options: Options, cohorts: int) -> Footprint:
    (n, p), c = dataset.x.shape, dataset.n_covariates
    return Footprint(
        shared=sum(dataset.row_values_bytes(n)) + 8 * p * (3 + c) * cohorts,
        per_task=8 * n * n * cohorts,
        per_tile_line=tile_line_bytes(n, options.impute),
    )
