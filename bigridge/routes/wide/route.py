"""The wide route: its memory, and the way from its pass to its basis."""

from collections.abc import Iterator
from typing import ClassVar

from bigridge.arrays import Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.engine.schedule import Footprint, Schedule, tile_line_bytes
from bigridge.numerics.blas import blas_threads
from bigridge.routes.basis import Basis
from bigridge.routes.options import Method, Options
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route
from bigridge.routes.wide.basis import WideBasis
from bigridge.routes.wide.decomposition import wide_basis
from bigridge.routes.wide.held import cohorts_of, held_columns
from bigridge.routes.wide.statistics import WideJob, WideStatistics


class WideRoute(Route[WideStatistics]):
    name, axis = "wide", COLUMNS
    basis: ClassVar[type[Basis]] = WideBasis

    def order(self, dataset: Dataset) -> int:
        return dataset.x.shape[ROWS]

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        n = self.order(dataset)
        # Exact products of integers need nothing that scales or weights them.
        integers = dataset.x.holds_integers and dataset.weights is None and not options.standardize
        in_single = self.method == "gram" and (options.single or integers)
        product = self.statistics_bytes(dataset, options) // 2 if in_single else 0
        # They are read before the pass, so only they and their centred copies count.
        row_values = 24 * n * (dataset.y.shape[COLUMNS] + self.cohorts * (dataset.n_covariates + 1))
        return Footprint(
            shared=row_values + self._column_bytes(dataset) // 2,
            per_task=8 * n * n * self.cohorts + product,
            per_tile_line=tile_line_bytes(n, options.impute),
            best_tile=self._best_tile(by_product=in_single),
        )

    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        n, q = dataset.y.shape
        return 8 * n * (n + q)

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        matrices = self._solve_matrices() * self.statistics_bytes(dataset, options)
        return matrices + self._column_bytes(dataset)

    def count_cohorts(self, dataset: Dataset, regression: Regression) -> int:
        return len(cohorts_of(regression))

    def job(self, regression: Regression, dataset: Dataset, schedule: Schedule) -> WideJob:
        rows = [held.rows for held in held_columns(regression)]
        return WideJob(dataset.x, rows, regression.options, self._kernel, schedule.tile_length)

    def restore(self, record: Record) -> WideStatistics:
        return WideStatistics.restore(record)

    def rows_used(self, regression: Regression, statistics: WideStatistics) -> int:
        return int(regression.training.row_values().used.sum())

    def decompose(
        self, regression: Regression, statistics: WideStatistics, penalty: float
    ) -> Iterator[Basis]:
        eps = self.eps(regression.options)
        for index, held in enumerate(held_columns(regression)):
            design, y = held.standardised(regression, statistics.x_moments(index), eps)
            kernel, is_root = statistics.kernels[index], self.method == "tsqr"
            with blas_threads(regression.runtime.local().threads):
                basis = wide_basis(held.responses, design, y, kernel, is_root, eps)
            yield basis

    @property
    def _kernel(self) -> Method | None:
        """How the pass keeps X̃X̃ᵀ."""
        return self.method

    def _largest_need(self, dataset: Dataset, options: Options) -> tuple[str, str]:
        if 2 * self._column_bytes(dataset) < self.solve_bytes(dataset, options, memory=0):
            return super()._largest_need(dataset, options)
        columns = f"{dataset.x.shape[COLUMNS]:,} columns of {dataset.x.label}"
        return f"Keeping a mean, a scale and a coefficient for each of the {columns}", "columns"

    def _column_bytes(self, dataset: Dataset) -> int:
        """What is kept for each column: moments, the frame, coefficients, a name."""
        numbers = 2 * (5 + dataset.n_covariates) * self.cohorts + 2 * dataset.y.shape[COLUMNS]
        return 8 * dataset.x.shape[COLUMNS] * numbers + held_name_bytes(dataset.x.column_names)
