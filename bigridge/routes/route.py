"""What a route must answer: its memory, its pass, its decomposition and its accuracy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from bigridge.arrays import EPS, SINGLE_EPS, Record, bytes_in
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.design.design import changed_source
from bigridge.engine.budget import over_budget
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.engine.executor import Job
from bigridge.engine.footprint import Footprint, Form
from bigridge.engine.ledger import Recordable
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import Schedule, leanest_peak, schedule_pass
from bigridge.engine.tiles import gram_form, is_sure_to_pack
from bigridge.kernels.tile import LONG_TILE_LENGTH
from bigridge.routes import timing
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.deferred import DeferredBases, diagonalised
from bigridge.routes.factored.krylov import solve_bytes
from bigridge.routes.factored.system import LARGE_ORDER, System
from bigridge.routes.options import Method, Options
from bigridge.routes.regression import Regression
from bigridge.routes.rounding import fit_error
from bigridge.spectrum.choice import Penalty
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.spectrum import PerResponse

# Square matrices alive at once: the statistics, the matrix, and the solver's copy and workspace.
_SOLVE_MATRICES = {"gram": 5, "tsqr": 9}
_TSQR_TILE_LENGTH = 1024
_FRAME_BYTES = 48  # for each column, while its scale is worked out


class Statistics(Recordable, Protocol):
    """What a pass gathers. `absorb` adds that of other blocks of the same data."""

    imputed: int

    def append(self, other: Self) -> None:
        """Add that of further data, which comes after ours along the route's axis."""


class Trial(NamedTuple):
    """Some lines of X, to be multiplied in float32.

    Attributes:
        sample: Those lines.
        share: Of all the lines.
        penalty: The least that will be asked for; ∞ if it is to be tuned, or is not known.
    """

    regression: Regression
    sample: Dataset
    schedule: Schedule
    share: float
    penalty: float


S = TypeVar("S", bound=Statistics)


@dataclass(frozen=True)
class Route(ABC, Generic[S]):
    """A way from the data to a basis for each cohort. The defaults here suit an exact one.

    Its memory is a pure function of the shapes, so that a plan does not read X.

    Attributes:
        method: One of `methods`.
        reason: Why the plan picked it.
        cohorts: How many patterns of missing responses it was planned for.
        is_for_speed: Whether it was picked over an exact one that fits.
        name: As a plan shows it.
        axis: The one along which its passes read X.
        basis: What `decompose` makes.
        is_mergeable: Whether the statistics are all that it needs of X, and so are worth keeping.
    """

    method: Method
    reason: str = "as asked"
    cohorts: int = 1
    is_for_speed: bool = False

    name: ClassVar[str]
    axis: ClassVar[int]
    basis: ClassVar[type[Basis]]
    methods: ClassVar[tuple[Method, ...]] = ("gram", "tsqr")
    is_mergeable: ClassVar[bool] = True

    # Memory

    @abstractmethod
    def order(self, dataset: Dataset) -> int:
        """Of the matrix whose spectrum it finds."""

    def form(self, x: Source) -> Form:
        """That in which its pass reads X."""
        return gram_form(x) if self.method == "gram" else "dense"

    def packs(self, x: Source) -> bool:
        """Whether its pass is sure to multiply X as packed calls."""
        return is_sure_to_pack(x, self.form(x))

    def packing_note(self, x: Source) -> str | None:
        """For a plan and the log, if its pass reads X packed."""
        if self.form(x) != "packed":
            return None
        what = "calls" if x.calls() else "blocks that hold only 0, 1 and 2"
        return f"{what} are packed at 2 bits each, and multiplied by lookup tables"

    @abstractmethod
    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        """Of its pass."""

    @abstractmethod
    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        """For one cohort."""

    @abstractmethod
    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        """What the calling process needs after the pass, given that it has `memory`."""

    def gathered_bytes(self, dataset: Dataset, options: Options) -> int:
        """What a checkpoint writes for one cohort."""
        return self.statistics_bytes(dataset, options)

    def bases_bytes(self, statistics: S) -> int:
        """About what is made of these statistics."""
        return bytes_in(statistics.record())

    def decomposition_bytes(self, shape: tuple[int, int], bases_bytes: int) -> int:
        """Beside the statistics of X of this shape, where there is no dataset to plan from."""
        order = shape[1 - self.axis]
        matrices = (_SOLVE_MATRICES[self.method] - 2) * 8 * order**2
        if self.method == "gram" and order >= LARGE_ORDER:
            is_alone = bases_bytes < 16 * order**2
            matrices = solve_bytes(order) - 8 * order**2 if is_alone else 8 * order**2
        return matrices + bases_bytes + _FRAME_BYTES * shape[COLUMNS]

    def planned(
        self, dataset: Dataset, options: Options, local: Resources, resources: Resources
    ) -> tuple[Self, Schedule]:
        """This route and its pass, within the budgets of this process and of those that read."""
        self.check(options)
        footprint = self.footprint(dataset, options)
        solve = self.solve_bytes(dataset, options, local.memory)
        if solve <= local.limit:
            return self, schedule_pass(dataset.x, self.axis, footprint, resources)
        needed = max(solve, leanest_peak(dataset.x, self.axis, footprint, resources))
        job, fewer = self._largest_need(dataset, options)
        if self.cohorts > 1:
            job += f" for {self.cohorts:,} patterns of missing responses,"
            fewer = "responses that miss different rows"
        raise over_budget(job, needed, local, f", or use fewer {fewer}")

    def check(self, options: Options) -> None:
        """Refuse options that it cannot honour."""

    def max_cohorts(
        self, dataset: Dataset, options: Options, schedule: Schedule, memory: int
    ) -> int:
        """Each adds an accumulator to every task, and later a basis to the summary."""
        in_tasks = (schedule.resources.memory - schedule.peak) // schedule.tasks
        afterwards = (memory - self.solve_bytes(dataset, options, memory)) // 2
        room = min(in_tasks, afterwards) // max(1, self.statistics_bytes(dataset, options))
        planned = self.cohorts if self.cohorts > 1 else 0  # a lone one has no accumulator
        return max(1, min(dataset.y.shape[COLUMNS], planned + max(0, room)))

    def screens_rows(self, options: Options) -> bool:
        """Whether a pass must first find the rows to drop. One that reads whole rows need not."""
        return options.missing == "drop" and self.axis != ROWS

    def passes(self, options: Options) -> int:
        """Over X, for the summary, at most."""
        return 1

    def later_peak(
        self, dataset: Dataset, options: Options, resources: Resources
    ) -> tuple[int, list[str]]:
        """The projected peak of any passes after the first, and what a plan should say of them."""
        return 0, []

    def core_seconds(self, dataset: Dataset, options: Options) -> timing.CoreSeconds:
        """For the summary, and one fit with its coefficients."""
        x, order = dataset.x, self.order(dataset)
        reading = timing.reading(x) * (1 + self.basis.column_passes)
        products = timing.gram(x, order, self.method) * (1 if self.axis == ROWS else self.cohorts)
        solving = self.cohorts * timing.solve(order, self.method)
        return timing.CoreSeconds(reading + products, solving)

    def notes(
        self, dataset: Dataset, options: Options, schedule: Schedule, memory: int
    ) -> list[str]:
        """For a plan: costs and choices that its numbers do not show."""
        if dataset.y.shape[COLUMNS] == 1:
            return []
        room = self.max_cohorts(dataset, options, schedule, memory)
        found = f", and y has {self.cohorts:,}" if self.cohorts > 1 else ""
        return [f"there is room for {room:,} patterns of missing responses{found}"]

    # The pass and the decomposition

    @abstractmethod
    def count_cohorts(self, dataset: Dataset, regression: Regression) -> int:
        """How many to plan for. A pass that finds them as it goes may find more."""

    def identity(self) -> Record:
        """What its statistics depend on, besides the data, the options and the method."""
        return {}

    def announce(self, options: Options, is_shard: bool) -> None:
        """Warn or refuse before the pass."""

    @abstractmethod
    def job(
        self, regression: Regression, dataset: Dataset, schedule: Schedule
    ) -> Job[slice, S]: ...

    @abstractmethod
    def restore(self, record: Record) -> S:
        """The statistics whose record this is."""

    @abstractmethod
    def cohorts_in(self, regression: Regression, statistics: S) -> int: ...

    @abstractmethod
    def rows_used(self, regression: Regression, statistics: S) -> int: ...

    @abstractmethod
    def systems(self, regression: Regression, statistics: S) -> Iterator[System]:
        """Each cohort's, from the statistics of "gram"."""

    @abstractmethod
    def bases_from_roots(self, regression: Regression, statistics: S) -> Iterator[Basis]:
        """Each cohort's, from those of "tsqr"."""

    def decompose(
        self,
        regression: Regression,
        statistics: S,
        penalty: float,
        checkpoint: CheckpointFiles | None = None,
    ) -> Iterable[Basis]:
        """A basis for each cohort. The statistics stay as they are, so that more can be merged.

        `penalty` is one that will be asked for, besides the best; ∞ if none is known. `checkpoint`
        is the first pass's, for a route that makes more.
        """
        if self.method == "tsqr":
            with regression.on_all_threads():
                return list(self.bases_from_roots(regression, statistics))
        held, systems = bytes_in(statistics.record()), self.systems(regression, statistics)
        layout = regression.layout
        # Each response needs factors of its own, where one eigensolve serves all of a cohort's.
        is_large = layout.shape[1 - self.axis] >= LARGE_ORDER
        if is_large and self.cohorts_in(regression, statistics) == layout.n_responses:
            return DeferredBases(systems, regression.runtime, held)
        return diagonalised(systems, regression.runtime.local(held))

    # Accuracy

    def serves(self, penalty: Penalty) -> bool:
        """Whether a fit at this penalty, or by this rule, needs nothing that its basis lacks."""
        return True

    def eps(self, options: Options) -> float:
        """The unit roundoff of its products."""
        return SINGLE_EPS if options.single and self.method == "gram" else EPS

    def trial_length(self, dataset: Dataset, options: Options) -> int:
        """The lines that `foreseen_error` needs; 0 if float32 is not worth considering."""
        return 0

    def foreseen_error(self, trial: Trial) -> float:
        """About what `rounding_error` will be, if the whole pass is made as the trial is."""
        return math.inf

    def rounding_error(self, cohort: Cohort, posterior: Posterior, y_squares: PerResponse) -> float:
        """About the most that rounding has changed any response's coefficients or σ²."""
        squared, by_rows = self.method == "gram", self.axis == ROWS
        return fit_error(cohort, posterior, y_squares, squared=squared, by_rows=by_rows)

    def remedy(self, options: Options) -> str:
        """What to use when that is too much."""
        if self.method == "gram":
            return 'precision="double"' if options.single else 'method="tsqr"'
        return "a larger penalty" + ("" if options.standardize else ", or standardize=True")

    def finer(self, options: Options) -> Options | None:
        """The next more exact way: double precision after single, and TSQR after that."""
        if self.method != "gram":
            return None
        method: Method = "gram" if options.single else "tsqr"
        return replace(options, precision="double", chose_single=False, method=method)

    def require_same_data(
        self, options: Options, before: Sequence[Basis], after: Sequence[Basis]
    ) -> None:
        """Refuse a second decomposition unless it is of the data that this route read."""
        tolerance = 1e-4 if options.single else 1e-8
        pairs = zip(before, after, strict=False)
        same = all(_same_sums(old.cohort, new.cohort, tolerance) for old, new in pairs)
        if len(before) != len(after) or not same:
            raise changed_source("its sums of squares and products differ")

    def _largest_need(self, dataset: Dataset, options: Options) -> tuple[str, str]:
        """For a refusal: what takes the memory, and of what there are too many."""
        order = self.order(dataset)
        job = f"The {order:,} x {order:,} Gram matrix of {dataset.x.label}, with its eigensolve,"
        return job, "columns" if self.axis == ROWS else "rows"

    def _matrices_bytes(self, dataset: Dataset, matrix: int, memory: int) -> int:
        """For the statistics and their solve. At a large order that can do with less `memory`."""
        order = self.order(dataset)
        fastest = (_SOLVE_MATRICES[self.method] + 2 * (self.cohorts - 1)) * matrix
        has_lean_way = self.method == "gram" and order >= LARGE_ORDER and self.cohorts == 1
        if not has_lean_way or fastest <= memory:
            return fastest
        beside = matrix - 8 * order**2  # a number for each response, in each row of the matrix
        return matrix + solve_bytes(order) + (_SOLVE_MATRICES[self.method] - 1) * beside

    def _best_tile(self, by_product: bool) -> int:
        """`by_product` says that each tile's product has a fixed cost, and so wants it long."""
        if self.method == "tsqr":
            return _TSQR_TILE_LENGTH
        return LONG_TILE_LENGTH if by_product else 0


AnyRoute: TypeAlias = Route[Any]


def _same_sums(old: Cohort, new: Cohort, tolerance: float) -> bool:
    before = [old.frame.n_rows, old.eigenvalues.sum(), *old.frame.y_squares]
    after = [new.frame.n_rows, new.eigenvalues.sum(), *new.frame.y_squares]
    if len(before) != len(after) or not np.allclose(before, after, tolerance, 0):
        return False
    change = old.z**2 @ old.eigenvalues - new.z**2 @ new.eigenvalues  # in ‖X̃ᵀỹ‖²
    return bool((np.abs(change) <= tolerance * old.eigenvalues.sum() * old.frame.y_squares).all())
