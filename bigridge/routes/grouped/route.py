"""Their memory and their pass: the usual Gram matrix if tall, a kernel for each group if wide."""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from bigridge.arrays import Floats, Indices, Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.engine.footprint import Footprint
from bigridge.engine.schedule import Schedule
from bigridge.errors import BigridgeError
from bigridge.kernels.tile import Tile
from bigridge.numerics.blas import MAX_ORDER
from bigridge.routes.factored.system import LARGE_ORDER
from bigridge.routes.options import Options
from bigridge.routes.regression import Regression
from bigridge.routes.route import AnyRoute, Route, S
from bigridge.routes.tall.route import TallRoute
from bigridge.routes.tall.statistics import TallStatistics
from bigridge.routes.wide.job import RoundedSum, WideJob
from bigridge.routes.wide.route import WideRoute
from bigridge.routes.wide.rows import CohortRows
from bigridge.routes.wide.statistics import WideStatistics, XMoments

_DEEP_PRODUCT = 128  # columns; with fewer, the kernel's trip through memory takes most of the time
_SEARCH_COPIES = 8  # of a number for each pair of groups, and for each group and row


@dataclass(frozen=True)
class _Grouped(Route[S]):
    """`groups` has each column's group, (p,), counted from 0."""

    groups: Indices = field(kw_only=True, compare=False)

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        order, count = self.order(dataset), self.n_groups + 1
        search = 8 * _SEARCH_COPIES * count * (count + order)
        estimates = 16 * dataset.y.shape[COLUMNS] * (order + 4 * count)
        return self._held_and_working_bytes(dataset, options, memory) + search + estimates

    @abstractmethod
    def _held_and_working_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        """The statistics, and the matrices of one cohort's eigensolve or search."""


class GroupedTallRoute(_Grouped[TallStatistics], TallRoute):
    def _held_and_working_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        """The search takes no more than the fastest eigensolve, and has no leaner way."""
        fastest = TallRoute.solve_bytes(self, dataset, options, memory=2**62)
        if fastest <= memory:
            return fastest
        return TallRoute.solve_bytes(self, dataset, replace(options, standardize=True), 2**62)


class GroupedWideRoute(_Grouped[WideStatistics], WideRoute):
    """Each kernel of its statistics is a stack: that of each group, one below another."""

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        plain, n = super().footprint(dataset, options), self.order(dataset)
        further = 8 * n * n * self._n_kernels(dataset, options) * (self.n_groups - 1)
        runs = 1 + int(np.count_nonzero(np.diff(self.groups)))
        is_interleaved = runs > max(self.n_groups, len(self.groups) // _DEEP_PRODUCT)
        own_columns = 0 if plain.form == "sparse" else n // 4 if self.packs(dataset.x) else 9 * n
        return replace(
            plain,
            per_task=plain.per_task + further,
            per_tile_line=plain.per_tile_line + own_columns,
            best_tile=max(plain.best_tile, _DEEP_PRODUCT * self.n_groups * is_interleaved),
            sparse_copies=plain.sparse_copies + 2,
        )

    def gathered_bytes(self, dataset: Dataset, options: Options) -> int:
        return self.n_groups * self.statistics_bytes(dataset, options)

    def identity(self) -> Record:
        return {"groups": hashlib.sha256(self.groups.astype(np.int64).data).hexdigest()}

    def job(self, regression: Regression, dataset: Dataset, schedule: Schedule) -> WideJob:
        return _GroupedJob(**vars(super().job(regression, dataset, schedule)), groups=self.groups)

    def _held_and_working_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        order, kernels = self.order(dataset), self._n_kernels(dataset, options)
        is_cut = kernels < self.cohorts or options.shared_scaling  # from one that is shared
        row_values = 48 * order * (dataset.y.shape[COLUMNS] + dataset.n_covariates)
        columns = self._column_bytes(dataset) + 24 * len(self.groups)
        held = 8 * order**2 * self.n_groups * (kernels + is_cut) + row_values + columns
        # The pooled kernel and its fastest eigensolve; or its vectors, a projector and a factor.
        fastest, leanest = (held + 8 * order**2 * count for count in (5, 3))
        return fastest if order < LARGE_ORDER or fastest <= memory else leanest

    def _largest_need(self, dataset: Dataset, options: Options) -> tuple[str, str]:
        order = self.order(dataset)
        if 2 * self._column_bytes(dataset) >= self.solve_bytes(dataset, options, memory=0):
            return super()._largest_need(dataset, options)
        kernel = f"a {order:,} x {order:,} kernel"
        return f"Keeping {kernel} for each of {self.n_groups:,} groups", "groups or rows"


def unstacked(stack: Floats) -> Floats:
    """A view (groups, n, n)."""
    return stack.reshape(-1, stack.shape[1], stack.shape[1])


def grouped_route(x: Source, groups: Indices) -> AnyRoute:
    if (order := min(x.shape)) > MAX_ORDER:
        raise BigridgeError(
            f"Grouped ridge needs a matrix of order {order:,}, and LAPACK stops at {MAX_ORDER:,}. "
            "Use fewer rows or fewer columns."
        )
    kind = GroupedTallRoute if x.long_axis == ROWS else GroupedWideRoute
    return kind("gram", groups=groups)


@dataclass(frozen=True)
class _GroupedJob(WideJob):
    groups: Indices

    def _empty(self) -> WideStatistics:
        statistics, count = super()._empty(), int(self.groups.max()) + 1
        statistics.kernels = [np.zeros((count * len(k), len(k))) for k in statistics.kernels]
        statistics.errors = None  # those of their sum would not hold once the groups are weighted
        return statistics

    def _add(
        self,
        kernel: Floats,
        tile: Tile,
        moments: XMoments,
        rows: CohortRows,
        rounded: RoundedSum | None,
    ) -> None:
        groups = self.groups[moments.positions]
        for group in np.unique(groups).tolist():
            own = np.flatnonzero(groups == group)
            part = tile if len(own) == len(groups) else tile.columns(own)
            its_moments = XMoments._make(each[..., own] for each in moments)
            super()._add(unstacked(kernel)[group], part, its_moments, rows, rounded)
