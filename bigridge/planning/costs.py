"""What a route takes in memory and in time, as a pure function of the shapes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from bigridge.arrays import Indices
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.options import Options, Route
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import Schedule, leanest_peak
from bigridge.engine.tiles import gram_form, is_sure_to_pack, product_form
from bigridge.planning import timing
from bigridge.solvers.cholesky.estimate import factoring_bytes
from bigridge.thresholds import thresholds

# Square matrices alive at once: the statistics, the matrix, and the solver's copy and workspace.
_SOLVE_MATRICES = {"gram": 5, "tsqr": 9}
_TSQR_TILE_LENGTH = 1024
_STANDARDISING_BYTES = 48  # for each column, while its scale is worked out
_SEARCH_COPIES = 8  # of a number for each pair of groups, and for each group and row


@dataclass(frozen=True, eq=False)
class Costs(ABC):
    """The first pass of one route over some data, and the solve that follows it.

    Attributes:
        n_patterns: How many patterns of missing responses there are.
        groups: Each column's group, (p,), if each group is to have a penalty of its own.
    """

    dataset: Dataset
    options: Options
    route: Route
    n_patterns: int = 1
    groups: Indices | None = None

    @property
    def order(self) -> int:
        """The order of the Gram matrix."""
        return self.dataset.x.shape[1 - self.route.axis]

    @property
    def n_responses(self) -> int:
        return self.dataset.y.shape[COLUMNS]

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else int(self.groups.max()) + 1

    @property
    def form(self) -> Form:
        """The kind of tile in which the pass reads X."""
        if self.route.method == "tsqr":
            return "dense"
        return (gram_form if self.route.method == "gram" else product_form)(self.dataset.x)

    @property
    def packs(self) -> bool:
        """Whether the pass is sure to multiply X as packed calls."""
        return is_sure_to_pack(self.dataset.x, self.form)

    @property
    def screens_rows(self) -> bool:
        """Whether a pass must first find the rows to drop. One that reads whole rows need not."""
        return self.options.missing == "drop" and self.route.axis != ROWS

    @abstractmethod
    def footprint(self) -> Footprint:
        """The memory of the first pass."""

    @abstractmethod
    def statistics_bytes(self) -> int:
        """The size of one pattern's statistics."""

    @abstractmethod
    def solve_bytes(self, memory: int) -> int:
        """What the calling process needs after the pass, given that it has `memory`."""

    def least_pass_bytes(self, resources: Resources) -> int:
        """The peak of its most demanding pass, on the leanest schedule."""
        return leanest_peak(self.dataset.x, self.route.axis, self.footprint(), resources)

    def largest_need(self) -> tuple[str, str]:
        """The words of a refusal: what takes the memory, and of what there are too many."""
        order, label = self.order, self.dataset.x.label
        job = f"The {order:,} x {order:,} Gram matrix of {label}, with its eigensolve,"
        return job, "columns" if self.route.axis == ROWS else "rows"

    def max_patterns(self, schedule: Schedule, memory: int) -> int:
        """How many there is room for. Each adds an accumulator to every task, and then a solver."""
        in_tasks = (schedule.resources.memory - schedule.peak) // schedule.tasks
        afterwards = (memory - self.solve_bytes(memory)) // 2
        room = min(in_tasks, afterwards) // max(1, self.statistics_bytes())
        planned = self.n_patterns if self.n_patterns > 1 else 0  # a lone one has no accumulator
        return max(1, min(self.n_responses, planned + max(0, room)))

    def core_seconds(self) -> timing.CoreSeconds:
        """The time for the summary, and for one fit with its coefficients."""
        x, method, is_wide = self.dataset.x, self.route.method, self.route.axis == COLUMNS
        products = timing.gram(x, self.order, method) * (self.n_patterns if is_wide else 1)
        solving = self.n_patterns * timing.solve(self.order, method)
        return timing.CoreSeconds(timing.reading(x) * (1 + is_wide) + products, solving)

    def _matrices_bytes(self, matrix: int, memory: int) -> int:
        """The statistics and their solve. At a large order that can do with less `memory`."""
        order, method = self.order, self.route.method
        fastest = (_SOLVE_MATRICES[method] + 2 * (self.n_patterns - 1)) * matrix
        has_lean_way = method == "gram" and order >= thresholds.large_order and self.n_patterns == 1
        if not has_lean_way or fastest <= memory:
            return fastest
        beside = matrix - 8 * order**2  # a number for each response, in each row of the matrix
        return matrix + factoring_bytes(order) + (_SOLVE_MATRICES[method] - 1) * beside

    def _search_bytes(self) -> int:
        """The small arrays of the search for the groups' penalties."""
        count = self.n_groups + 1
        search = 8 * _SEARCH_COPIES * count * (count + self.order)
        return search + 16 * self.n_responses * (self.order + 4 * count)

    def _best_tile(self, by_product: bool) -> int:
        """`by_product` says that each tile's product has a fixed cost, and so wants it long."""
        if self.route.method == "tsqr":
            return _TSQR_TILE_LENGTH
        return thresholds.gram_tile_length if by_product else 0


def decomposition_bytes(route: Route, shape: tuple[int, int], solvers_bytes: int) -> int:
    """What decomposing takes beside the statistics, where there is no dataset to plan from."""
    order = shape[1 - route.axis]
    matrices = (_SOLVE_MATRICES[route.method] - 2) * 8 * order**2
    if route.method == "gram" and order >= thresholds.large_order:
        is_alone = solvers_bytes < 16 * order**2
        matrices = factoring_bytes(order) - 8 * order**2 if is_alone else 8 * order**2
    return matrices + solvers_bytes + _STANDARDISING_BYTES * shape[COLUMNS]
