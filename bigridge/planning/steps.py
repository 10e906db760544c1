"""The memory of each step that follows the summary. One that has no room is refused here."""

from __future__ import annotations

from collections.abc import Sequence

from bigridge.arrays import bytes_in
from bigridge.blocks.names import name_index_bytes
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.regression import Regression
from bigridge.design.wide.statistics import WideStatistics
from bigridge.engine.budget import over_budget, project, require_room, reserving
from bigridge.engine.resources import TRIFLE_BYTES
from bigridge.planning.costs import decomposition_bytes
from bigridge.planning.planner import Planned
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Statistics
from bigridge.thresholds import thresholds

TABLE_BLOCK_BYTES = 1000 * 2**12
"""A block of a table's rows, with the text that it becomes."""

N_MEASURES = 6
"""The numbers that a coefficient's row in a table takes from its marginal posterior."""

_TABLE_ROW_BYTES, _CODE_BYTES, _ASSOCIATION_ROW_BYTES = 65, 16, 170
_CONFORMAL_ROW_BYTES = 96  # for each response: three numbers, and copies of them
_FOLD_MATRICES = 6  # a fold's training problem, its eigenvectors and the solver's workspace
_FOLD_CROSSES = 4  # and its products with the responses, as they are adjusted and rotated


def merging(parts: Sequence[Gathered | Reduction], axis: int, is_summed: bool = False) -> None:
    """The sum of the statistics and its decomposition, beside the parts."""
    first, held = parts[0], sum(part.held_bytes for part in parts)
    total = 0 if is_summed else max(bytes_in(part.statistics) for part in parts)
    n, p = first.layout.shape
    shape = (n, p) if axis == ROWS else (n, sum(part.layout.n_columns for part in parts))
    solvers = max(_solvers_bytes(part.statistics) for part in parts)
    needed = total + decomposition_bytes(first.route, shape, solvers)
    require_room("Merging", needed, first.runtime.local(held))


def coefficients(regression: Regression) -> None:
    """Never a refusal: the summary has left room for them."""
    project("Coefficients", regression.layout.coef_bytes, regression.resources(portable=False))


def for_each_coefficient(regression: Regression, job: str, copies: int, remedy: str = "") -> None:
    regression.require_room(job, copies * regression.layout.coef_bytes, remedy)


def draws(regression: Reduction, size: int, rank: int) -> None:
    """The draws, their part outside V or their copy in y's order, and their coordinates."""
    layout = regression.layout
    copies = 2 if len(regression.sides) == 1 else 3
    needed = 8 * size * (layout.n_responses * (copies * layout.n_columns + 3 * rank) + 3 * rank)
    job = f"Drawing {size:,} times from the posterior of {layout.n_columns:,} coefficients"
    _with_v(regression, job, needed, ", or take fewer draws at a time")


def path(regression: Reduction, count: int, rank: int) -> None:
    """The coefficients at `count` penalties, and with several solvers their copies in y's order."""
    layout = regression.layout
    copies = 1 if len(regression.sides) == 1 else 3
    needed = 8 * count * layout.n_responses * (copies * layout.n_columns + 3 * rank)
    job = f"A path of {layout.n_columns:,} coefficients at {count:,} penalties"
    _with_v(regression, job, needed, ", or pass fewer penalties")


def covariance(regression: Regression, count: int, what: str) -> None:
    layout = regression.layout
    needed = 8 * count * (3 * layout.n_columns + (3 * layout.n_responses + 3) * count)
    job = f"The covariance of {count:,} {what}"
    _with_v(regression, job, needed, ". Ask for fewer to need less")


def table_blocks(regression: Regression, n_mapped: int) -> None:
    """`n_mapped` responses have their measures held for all the columns at once."""
    regression.require_room("The table of coefficients", _table_working(regression, n_mapped))


def whole_table(regression: Regression, n_mapped: int, further_bytes: int) -> bool:
    """Return whether its names must be held compactly. Each row has `further_bytes`."""
    layout = regression.layout
    count = layout.n_columns * layout.n_responses

    def size(compact: bool) -> int:
        row, names = _TABLE_ROW_BYTES, name_index_bytes(layout.column_labels(), compact)
        if not layout.single_response:  # a MultiIndex sorts the names, and gives each row codes
            row, names = row + _CODE_BYTES, 6 * names
        return (row + further_bytes) * count + names + _table_working(regression, n_mapped)

    compact = size(False) > regression.resources(portable=False).limit
    remedy = ", or write it block by block, with table(out=...)"
    regression.require_room(f"A table of {count:,} coefficients", size(compact), remedy)
    return compact


def plain_table(regression: Regression, n_fields: int) -> None:
    names = regression.layout.column_labels()
    needed = 8 * n_fields * len(names) + name_index_bytes(names)
    regression.require_room(f"A table of {len(names):,} coefficients", needed)


def association_table(regression: Regression, n_rows: int) -> None:
    regression.require_room(
        f"A table of {n_rows:,} associations",
        3 * _ASSOCIATION_ROW_BYTES * n_rows,  # its parts, their join, and its index
        ", or write it block by block, with association(out=...)",
    )


def conformal_rows(regression: Regression) -> int:
    """How many training rows a conformal sample has room for."""
    room = regression.resources(portable=False).limit
    return room // (4 * _CONFORMAL_ROW_BYTES * regression.layout.n_responses)


def folds(regression: Regression, n_folds: int, order: int, n_patterns: int) -> None:
    """Wide rows cost nothing to visit again, so only one fold's matrix is then kept at a time."""
    kept = n_folds * n_patterns if regression.route.axis == ROWS else 1
    crosses = (kept // n_patterns + _FOLD_CROSSES) * regression.layout.n_responses
    size = 8 * ((kept + _FOLD_MATRICES) * order + crosses) * order
    job = f"Cross-validation over {n_folds:,} folds"
    regression.require_room(job, size, ', or use penalty="loo"')


def folds_after(planned: Planned, n_folds: int) -> None:
    """`folds`, beside the statistics and the vectors that the pass will leave."""
    costs = planned.plan.costs
    with reserving(2 * costs.n_patterns * 8 * costs.order**2):
        folds(planned, n_folds, costs.order, costs.n_patterns)


def reduced_problem(regression: Regression, model: str, rank: int, copies: int) -> None:
    """Copies of diag(√e)Vᵀ, which for wide data is as large as X."""
    needed = copies * 8 * rank * regression.layout.n_columns
    local, remedy = regression.resources(portable=False), ", or use fewer columns"
    is_wide = regression.route.axis == COLUMNS
    job = f"{model} holds wide data in memory, and so" if is_wide else model
    if is_wide and needed > local.memory:
        raise over_budget(job, needed, local, remedy)
    require_room(job, needed, local, remedy)


def rescaled_solvers(regression: Reduction, job: str, count: int, beside: int = 0) -> None:
    """Require room for `count` exact solvers of a mixed model. A large one works in place."""
    order, statistics = regression.layout.shape[1 - regression.route.axis], regression.statistics
    kernels = statistics.kernels if isinstance(statistics, WideStatistics) else []
    sums_kernels = any(kernel.shape[0] > kernel.shape[1] for kernel in kernels)
    matrices = count + sums_kernels + (3 if order < thresholds.large_order else 0)
    regression.require_room(job, 8 * order**2 * matrices * has_spectrum(regression) + beside)


def _with_v(regression: Regression, job: str, size: int, remedy: str) -> None:
    """A step that multiplies by V, and so on wide data makes a pass beside its own arrays."""
    is_crowded = regression.route.axis == COLUMNS and size > TRIFLE_BYTES
    regression.require_room(job, size + TRIFLE_BYTES if is_crowded else size, remedy)


def _table_working(regression: Regression, n_mapped: int) -> int:
    return TABLE_BLOCK_BYTES + 8 * N_MEASURES * regression.layout.n_columns * n_mapped


def _solvers_bytes(statistics: Statistics | None) -> int:
    """About what is made of them. Each pattern has vectors, though it may share a kernel."""
    members = statistics.members if isinstance(statistics, WideStatistics) else None
    further = 0 if members is None else 8 * (len(members) - 1) * members.shape[1] ** 2
    return bytes_in(statistics) + further
