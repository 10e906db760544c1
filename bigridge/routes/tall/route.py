"""The tall route: its memory, and the way from its pass to its basis."""

from collections.abc import Iterator

import numpy as np

from bigridge.arrays import Record
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.engine.schedule import Footprint, Schedule, tile_line_bytes
from bigridge.numerics.blas import blas_threads
from bigridge.numerics.gram import GramMoments
from bigridge.numerics.scaling import column_sizes
from bigridge.numerics.tsqr import QrMoments
from bigridge.routes.basis import Basis
from bigridge.routes.options import Options
from bigridge.routes.patterns import patterns_at_hand
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route
from bigridge.routes.tall.basis import TallBasis
from bigridge.routes.tall.decomposition import tall_basis
from bigridge.routes.tall.statistics import TallJob, TallStatistics

# The gaps' own accumulators, and the copies and temporaries of a merge.
_IMPUTING_MATRICES = {"gram": 8, "tsqr": 12}
_GRADED_SOLVE_MATRICES = 10  # of the solve that copes with columns of very unequal size


class TallRoute(Route[TallStatistics]):
    name, axis, basis = "tall", ROWS, TallBasis

    def order(self, dataset: Dataset) -> int:
        return dataset.x.shape[COLUMNS] + dataset.n_covariates

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        order, q = self.order(dataset), dataset.y.shape[COLUMNS]
        matrix = self._matrix_bytes(dataset)
        per_task = self._accumulators(options) * matrix + 8 * order * q
        per_task += self._own_bytes(dataset, options)
        # Exact products of integers need nothing that weights them.
        integers = dataset.x.holds_integers and dataset.weights is None
        if self.method == "gram" and (options.single or integers):
            per_task += matrix // 2  # a tile's product in float32
        return Footprint(
            shared=dataset.row_values_bytes(0)[0],
            per_task=per_task,
            per_tile_line=tile_line_bytes(order + q, options.impute),
            per_block=lambda length: 2 * dataset.row_values_bytes(length)[1],
            best_tile=self._best_tile(by_product=True),
        )

    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        return self._matrix_bytes(dataset) * min(self._accumulators(options), 4)

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        matrix = self._matrix_bytes(dataset)
        plain = self._solve_matrices() * matrix + (self._accumulators(options) - 1) * matrix // 2
        plain += max(0, self._own_bytes(dataset, options) - self.cohorts * matrix)  # for the gaps
        graded = _GRADED_SOLVE_MATRICES * matrix
        return max(plain, graded) if not options.standardize and graded <= memory else plain

    def count_cohorts(self, dataset: Dataset, regression: Regression) -> int:
        return patterns_at_hand(dataset) or 1

    def job(self, regression: Regression, dataset: Dataset, schedule: Schedule) -> TallJob:
        options, memory = regression.options, regression.runtime.local().memory
        return TallJob(
            dataset.preloaded(),
            options,
            moments=QrMoments if self.method == "tsqr" else GramMoments,
            tile_length=schedule.tile_length,
            max_cohorts=self.max_cohorts(dataset, options, schedule, memory),
        )

    def restore(self, record: Record) -> TallStatistics:
        return TallStatistics.restore(record)

    def rows_used(self, regression: Regression, statistics: TallStatistics) -> int:
        return statistics.rows_used

    def decompose(
        self, regression: Regression, statistics: TallStatistics, penalty: float
    ) -> Iterator[Basis]:
        p, options = regression.layout.n_columns, regression.options
        local = regression.runtime.local()
        may_grade = _GRADED_SOLVE_MATRICES * 8 * p * p <= local.memory
        for responses, moments in statistics.cohorts():
            regression.require_rows(responses, moments.count, int(options.intercept))
            columns = moments.column_moments(p)
            frame = regression.frame(responses, columns)
            sizes = column_sizes(columns.mean[:p], columns.variance[:p], frame.intercept)
            norms = sizes * frame.multiplier * np.sqrt(frame.weight)
            with blas_threads(local.threads):
                basis = tall_basis(responses, moments, frame, norms, may_grade, self.eps(options))
            yield basis

    def _own_bytes(self, dataset: Dataset, options: Options) -> int:
        """The cohorts' own accumulators, beside that of the rows which they all have."""
        return self.cohorts * self.statistics_bytes(dataset, options) if self.cohorts > 1 else 0

    def _matrix_bytes(self, dataset: Dataset) -> int:
        order, q = self.order(dataset), dataset.y.shape[COLUMNS]
        height = order + q if self.method == "tsqr" else order
        return 8 * height * (order + q)

    def _accumulators(self, options: Options) -> int:
        return _IMPUTING_MATRICES[self.method] if options.impute else 1
