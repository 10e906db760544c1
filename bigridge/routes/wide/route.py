"""The wide route: its memory, and the way from its pass to its basis."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from bigridge.arrays import Floats, Record, spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.engine.footprint import SPARSE_LINE_BYTES, Footprint, tile_line_bytes, with_tiles
from bigridge.engine.schedule import Schedule
from bigridge.errors import BigridgeError
from bigridge.formats.genotypes.variants import VARIANT_BYTES
from bigridge.kernels.sparse import CENTRING_COPIES, sparse_gram_bytes
from bigridge.numerics.cholesky import squared_norm
from bigridge.numerics.rounding import measured_error
from bigridge.routes.basis import Basis
from bigridge.routes.factored.system import System
from bigridge.routes.options import Method, Options
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route, Trial
from bigridge.routes.wide.basis import WideBasis
from bigridge.routes.wide.decomposition import WideSystem, basis_from_root
from bigridge.routes.wide.held import cohorts_of, held_columns
from bigridge.routes.wide.job import WideJob
from bigridge.routes.wide.sharing import kernel_for, may_share, shared_rows
from bigridge.routes.wide.statistics import WideStatistics

_TRIAL_LENGTH, _BULK_ROWS = 1024, 256


class WideRoute(Route[WideStatistics]):
    name, axis = "wide", COLUMNS
    basis: ClassVar[type[Basis]] = WideBasis

    def order(self, dataset: Dataset) -> int:
        return dataset.x.shape[ROWS]

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        n, x, form = self.order(dataset), dataset.x, self.form(dataset.x)
        # They are read before the pass, so only they and their centred copies count.
        row_values = 24 * n * (dataset.y.shape[COLUMNS] + self.cohorts * (dataset.n_covariates + 1))
        # The names are held already, but half of the numbers come only after the pass.
        columns = (self._column_bytes(dataset) + _name_bytes(x)) // 2
        sweep = self._sweep_bytes(dataset)
        footprint = Footprint(
            shared=row_values + columns + n * sweep,
            per_task=8 * n * n * self._n_kernels(dataset, options),
            per_tile_line=2 * sweep,
            form=form,
            n_vectors=sweep // 8,
        )
        if form == "sparse":
            working = n * (SPARSE_LINE_BYTES + sweep) + sparse_gram_bytes(n) * bool(self._kernel)
            return replace(
                footprint,
                per_task=footprint.per_task + working,
                per_tile_line=footprint.per_tile_line + SPARSE_LINE_BYTES,
                sparse_copies=CENTRING_COPIES + 2,
            )
        # Exact products of integers need nothing that scales or weights them.
        integers = x.holds_integers and dataset.weights is None and not options.standardize
        in_single = self.method == "gram" and (options.single or integers) and not self.packs(x)
        # Adding each float32 product to the kernel costs as much as 100 more columns would.
        best_tile = self._best_tile(by_product=in_single)
        best_tile *= 2 if in_single and options.single else 1
        product = self.statistics_bytes(dataset, options) // 2 if in_single else 0
        footprint = replace(footprint, per_task=footprint.per_task + product, best_tile=best_tile)
        dense_line = tile_line_bytes(n, options.impute and not x.calls())
        return with_tiles(footprint, x, COLUMNS, dense_line)

    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        n, q = dataset.y.shape
        return 8 * n * (n + q)

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        matrix, columns = self.statistics_bytes(dataset, options), self._column_bytes(dataset)
        spared = (self.cohorts - self._n_kernels(dataset, options)) * matrix
        return columns + self._matrices_bytes(dataset, matrix, memory - columns + spared) - spared

    def bases_bytes(self, statistics: WideStatistics) -> int:
        """Each cohort has vectors of its own, though it may have no kernel."""
        members = statistics.members
        further = 0 if members is None else 8 * (len(members) - 1) * members.shape[1] ** 2
        return super().bases_bytes(statistics) + further

    def count_cohorts(self, dataset: Dataset, regression: Regression) -> int:
        return len(cohorts_of(regression))

    def check(self, options: Options) -> None:
        if options.shared_scaling and options.missing == "drop":
            raise BigridgeError(
                "shared_scaling (--shared-scaling) scales by the rows that lack a response too, "
                'and cannot tell them from those that missing="drop" leaves out. Use '
                'missing="mean", or give the rows to leave out a weight of 0.'
            )

    def job(self, regression: Regression, dataset: Dataset, schedule: Schedule) -> WideJob:
        rows = [held.rows for held in held_columns(regression)]
        x, shared = dataset.x, shared_rows(regression, dataset.x, rows)
        return WideJob(
            x, rows, shared, regression.options, self._kernel, schedule.tile_length, schedule.form
        )

    def restore(self, record: Record) -> WideStatistics:
        return WideStatistics.restore(record)

    def cohorts_in(self, regression: Regression, statistics: WideStatistics) -> int:
        return len(cohorts_of(regression))

    def rows_used(self, regression: Regression, statistics: WideStatistics) -> int:
        return int(regression.training.row_values().used.sum())

    def systems(self, regression: Regression, statistics: WideStatistics) -> Iterator[System]:
        eps = self.eps(regression.options)
        for index, held in enumerate(held_columns(regression)):
            design, y = held.standardised(regression, statistics, index)
            kernel, rows = kernel_for(regression, statistics, index, design)
            measured = statistics.measured_error(index)
            yield WideSystem(held.responses, design.frame, eps, measured, design, y, kernel, rows)

    def bases_from_roots(
        self, regression: Regression, statistics: WideStatistics
    ) -> Iterator[Basis]:
        for index, held in enumerate(held_columns(regression)):
            design, y = held.standardised(regression, statistics, index)
            root, rows = kernel_for(regression, statistics, index, design)
            root = root if rows is None else root[:, rows]
            yield basis_from_root(held.responses, design, y, root)

    def trial_length(self, dataset: Dataset, options: Options) -> int:
        """Integers that are not scaled, other than calls, are multiplied exactly and as quickly."""
        x = dataset.x
        is_exact = x.holds_integers and not options.standardize and not self.packs(x)
        return 0 if is_exact else min(_TRIAL_LENGTH, x.shape[COLUMNS] // 10)

    def foreseen_error(self, trial: Trial) -> float:
        """Each column has a scale of its own, so their errors are independent, and average out."""
        regression, sample, schedule, share, penalty = trial
        blocks = spans(sample.x.shape[COLUMNS], schedule.block_length)
        statistics = self.job(regression, sample, schedule)(blocks)
        pairs = zip(statistics.errors or (), statistics.kernels, strict=True)
        return math.sqrt(share) * max(
            measured_error(errors) / _least(kernel, share * penalty) * _flatness(kernel, trial)
            for errors, kernel in pairs
        )

    @property
    def _kernel(self) -> Method | None:
        """How the pass keeps X̃X̃ᵀ."""
        return self.method

    def _n_kernels(self, dataset: Dataset, options: Options) -> int:
        """Cohorts that could share one, and do not, have less than one between them."""
        return 1 if may_share(dataset.x, options) else self.cohorts

    def _sweep_bytes(self, dataset: Dataset) -> int:
        """For each row, of the vectors that multiply a tile; or for each column, of the results."""
        return 8 * self.cohorts * (3 + dataset.n_covariates)

    def _largest_need(self, dataset: Dataset, options: Options) -> tuple[str, str]:
        if 2 * self._column_bytes(dataset) < self.solve_bytes(dataset, options, memory=0):
            return super()._largest_need(dataset, options)
        columns = f"{dataset.x.shape[COLUMNS]:,} columns of {dataset.x.label}"
        return f"Keeping a mean, a scale and a coefficient for each of the {columns}", "columns"

    def _column_bytes(self, dataset: Dataset) -> int:
        """What is kept for each column: moments, the frame, coefficients, a name."""
        numbers = 2 * (5 + dataset.n_covariates) * self.cohorts + 2 * dataset.y.shape[COLUMNS]
        return 8 * dataset.x.shape[COLUMNS] * numbers + _name_bytes(dataset.x)


def _least(kernel: Floats, penalty: float) -> float:
    """About the least of e + λ. A tuned penalty is the mean e at a heritability of a half."""
    some = slice(None, None, math.ceil(len(kernel) / _BULK_ROWS))
    bulk = np.median(np.linalg.eigvalsh(kernel[some, some])) if penalty < math.inf else 0.0
    return float(min(kernel.diagonal().mean(), penalty + max(0, bulk) / 2)) or 1.0


def _flatness(kernel: Floats, trial: Trial) -> float:
    """By how much tuning will magnify the errors, at a heritability of a half; at least 1.

    The guard's formula then comes to √(72 / n) over the eigenvalues' relative variance, of which
    chance alone gives n / p.
    """
    n, sampled, trace = len(kernel), trial.sample.x.shape[COLUMNS], kernel.trace()
    if trial.penalty < math.inf or not trace:
        return 1.0
    by_chance = n / sampled
    beyond_chance = max(0, n * squared_norm(kernel) / trace**2 - 1 - by_chance - 1 / n)
    return max(1, math.sqrt(72 / n) / (beyond_chance + trial.share * by_chance))


def _name_bytes(x: Source) -> int:
    """A variant has its alleles and its place as well."""
    return held_name_bytes(x.column_names) + (VARIANT_BYTES * x.shape[COLUMNS] if x.calls() else 0)
