"""The tall route: its memory, and the way from its pass to its basis."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from bigridge.arrays import TOLERANCE, Floats, Indices, Record, even_spans, reciprocal, spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.frame import Frame
from bigridge.design.gram import GramMoments, gap_working_bytes
from bigridge.design.moments import Moments
from bigridge.design.tsqr import QrMoments
from bigridge.engine.footprint import Footprint, tile_line_bytes, with_tiles
from bigridge.engine.schedule import Schedule
from bigridge.errors import BigridgeError
from bigridge.kernels.sparse import CENTRING_COPIES, sparse_gram_bytes
from bigridge.numerics.rounding import growth_of_errors
from bigridge.numerics.scaling import column_sizes
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.deferred import diagonalised
from bigridge.routes.options import Options
from bigridge.routes.patterns import patterns_at_hand
from bigridge.routes.regression import Regression
from bigridge.routes.route import Route, Trial
from bigridge.routes.tall.basis import TallBasis
from bigridge.routes.tall.decomposition import TallSystem, basis_from_root, stretch_of
from bigridge.routes.tall.sharing import LEAST_SHARING
from bigridge.routes.tall.statistics import TallJob, TallStatistics

# The gaps' own accumulators, and the copies and temporaries of a merge.
_IMPUTING_MATRICES = {"gram": 8, "tsqr": 12}
_GRADED_SOLVE_MATRICES = 10  # of the solve that copes with columns of very unequal size
_SHARING_ACCUMULATORS = 3  # a batch's total, the rows that one cohort lacks, and their difference
_MOST_BATCH_TILES = 8  # so that what each cohort lacks of a batch makes a deep product
_BATCH_VALUE_BYTES = 24  # a response that waits, its copy while it is joined or centred, and masks
_VALUE_BYTES = 64  # a response or a covariate beside a sparse or a packed row, centred and weighted
_LEAST_SAMPLE = 4096
_SAMPLE_ROWS_PER_COLUMN = 8  # chance alone then gives a condition number of 4.4
_SAMPLE_SHARE = 1 / 8


class TallRoute(Route[TallStatistics]):
    name, axis, basis = "tall", ROWS, TallBasis

    def order(self, dataset: Dataset) -> int:
        return dataset.x.shape[COLUMNS] + dataset.n_covariates

    def footprint(self, dataset: Dataset, options: Options) -> Footprint:
        order, q = self.order(dataset), dataset.y.shape[COLUMNS]
        matrix = self._matrix_bytes(dataset)
        per_task = self._accumulators(options) * matrix + 8 * order * q
        per_task += self._own_bytes(dataset, options)
        footprint = Footprint(
            shared=dataset.row_values_bytes(0)[0],
            per_task=per_task,
            per_block=lambda length: 2 * dataset.row_values_bytes(length)[1],
            form=self.form(dataset.x),
            n_vectors=order,
        )
        if footprint.form != "dense" and options.impute:  # a dense tile's lines allow for this
            per_task += gap_working_bytes(*dataset.x.shape)
        beside_line = _VALUE_BYTES * (q + dataset.n_covariates + 1)
        if footprint.form == "sparse":
            return replace(
                footprint,
                per_task=per_task + sparse_gram_bytes(order),
                per_tile_line=beside_line,
                sparse_copies=CENTRING_COPIES + 1,
            )
        # Exact products of integers need nothing that weights them.
        integers = dataset.x.holds_integers and dataset.weights is None
        per_tile_line = 0
        if self.packs(dataset.x):
            per_tile_line += beside_line
        elif self.method == "gram" and (options.single or integers):
            per_task += matrix // 2  # a tile's product in float32
        if self._plans_sharing:
            per_task += _SHARING_ACCUMULATORS * self.statistics_bytes(dataset, options)
            per_tile_line += self._batch_line_bytes(dataset, options)
        best_tile = self._best_tile(by_product=True)
        footprint = replace(
            footprint, per_task=per_task, per_tile_line=per_tile_line, best_tile=best_tile
        )
        return with_tiles(footprint, dataset.x, ROWS, tile_line_bytes(order + q, options.impute))

    def statistics_bytes(self, dataset: Dataset, options: Options) -> int:
        return self._matrix_bytes(dataset) * min(self._accumulators(options), 4)

    def solve_bytes(self, dataset: Dataset, options: Options, memory: int) -> int:
        matrix = self._matrix_bytes(dataset)
        gaps = (self._accumulators(options) - 1) * matrix // 2
        gaps += max(0, self._own_bytes(dataset, options) - self.cohorts * matrix)
        plain = gaps + self._matrices_bytes(dataset, matrix, memory - gaps)
        graded = _GRADED_SOLVE_MATRICES * matrix
        return max(plain, graded) if not options.standardize and graded <= memory else plain

    def count_cohorts(self, dataset: Dataset, regression: Regression) -> int:
        return patterns_at_hand(dataset) or 1

    def check(self, options: Options) -> None:
        if options.shared_scaling:
            raise BigridgeError(
                "shared_scaling (--shared-scaling) is for data with more columns than rows. With "
                "more rows, responses share their pass without it. Leave it out."
            )

    def job(self, regression: Regression, dataset: Dataset, schedule: Schedule) -> TallJob:
        options, memory = regression.options, regression.runtime.local().memory
        return TallJob(
            dataset.preloaded(),
            options,
            moments=QrMoments if self.method == "tsqr" else GramMoments,
            tile_length=schedule.tile_length,
            batch_length=schedule.tile_length * self._batch_tiles(dataset),
            max_cohorts=self.max_cohorts(dataset, options, schedule, memory),
            max_sharing=self._max_sharing(dataset, options, schedule, memory),
            form=schedule.form,
        )

    def restore(self, record: Record) -> TallStatistics:
        return TallStatistics.restore(record)

    def cohorts_in(self, regression: Regression, statistics: TallStatistics) -> int:
        return max(1, len(statistics.partial))

    def rows_used(self, regression: Regression, statistics: TallStatistics) -> int:
        return statistics.rows_used

    def systems(self, regression: Regression, statistics: TallStatistics) -> Iterator[TallSystem]:
        eps = self.eps(regression.options)
        for responses, moments, frame, stretch in _framed(regression, statistics):
            yield TallSystem(responses, frame, eps, cast(GramMoments, moments), stretch)

    def bases_from_roots(
        self, regression: Regression, statistics: TallStatistics
    ) -> Iterator[Basis]:
        for responses, moments, frame, stretch in _framed(regression, statistics):
            yield basis_from_root(responses, cast(QrMoments, moments), frame, stretch)

    def trial_length(self, dataset: Dataset, options: Options) -> int:
        length = max(_LEAST_SAMPLE, _SAMPLE_ROWS_PER_COLUMN * self.order(dataset))
        is_exact = dataset.x.holds_integers and dataset.weights is None and not options.impute
        is_short = _SAMPLE_SHARE * dataset.x.shape[ROWS] < length
        return 0 if is_exact or self.packs(dataset.x) or is_short else length

    def foreseen_error(self, trial: Trial) -> float:
        """From least squares on the sample, which is as badly conditioned as any fit."""
        regression, sample, schedule, share, _ = trial
        job, length = self.job(regression, sample, schedule), sample.x.shape[ROWS]
        statistics, rest = (
            job(spans(half.stop, schedule.block_length, half.start))
            for half in even_spans(length, math.ceil(length / 2))
        )
        growth = growth_of_errors(_relative_errors(statistics), _relative_errors(rest), share)
        statistics.absorb(rest)
        if statistics.partial:
            # Every cohort has the complete rows. If they are enough, that spares its eigensolve.
            with suppress(BigridgeError):  # they may be too few
                complete = TallStatistics(statistics.complete)
                if (error := self._sample_error(regression, complete, growth)) <= TOLERANCE:
                    return error
        return self._sample_error(regression, statistics, growth)

    def _sample_error(
        self, regression: Regression, statistics: TallStatistics, growth: float
    ) -> float:
        """The worst of the cohorts', or the first that is too much."""
        worst = 0.0
        for basis in diagonalised(self.systems(regression, statistics), regression.runtime.local()):
            if (worst := max(growth * _least_squares_error(basis.cohort), worst)) > TOLERANCE:
                break
        return worst

    @property
    def _plans_sharing(self) -> bool:
        return self.method == "gram" and self.cohorts >= LEAST_SHARING

    def _max_sharing(
        self, dataset: Dataset, options: Options, schedule: Schedule, memory: int
    ) -> int:
        """Cohorts that were not foreseen share their products while they leave room for that."""
        if self.method != "gram" or schedule.form == "sparse":
            return 0
        if not self._plans_sharing:
            needed = _SHARING_ACCUMULATORS * self.statistics_bytes(dataset, options)
            needed += schedule.tile_length * self._batch_line_bytes(dataset, options)
            schedule = replace(schedule, peak=schedule.peak + schedule.tasks * needed)
        return self.max_cohorts(dataset, options, schedule, memory)

    def _batch_tiles(self, dataset: Dataset) -> int:
        tiles = math.ceil(dataset.x.shape[ROWS] / self._best_tile(by_product=True))
        return min(tiles, _MOST_BATCH_TILES)

    def _batch_line_bytes(self, dataset: Dataset, options: Options) -> int:
        """What a batch of incomplete rows holds, for each row of a tile."""
        x = dataset.x
        cell = 1 if self.packs(x) else 2 * x.dtype.itemsize + options.impute  # as they are joined
        x_bytes = x.shape[COLUMNS] * cell
        n_values = dataset.y.shape[COLUMNS] + dataset.n_covariates + 1
        return self._batch_tiles(dataset) * (x_bytes + _BATCH_VALUE_BYTES * n_values)

    def _own_bytes(self, dataset: Dataset, options: Options) -> int:
        """The cohorts' own accumulators, beside that of the rows which they all have."""
        return self.cohorts * self.statistics_bytes(dataset, options) if self.cohorts > 1 else 0

    def _matrix_bytes(self, dataset: Dataset) -> int:
        order, q = self.order(dataset), dataset.y.shape[COLUMNS]
        height = order + q if self.method == "tsqr" else order
        return 8 * height * (order + q)

    def _accumulators(self, options: Options) -> int:
        return _IMPUTING_MATRICES[self.method] if options.impute else 1


def _framed(
    regression: Regression, statistics: TallStatistics
) -> Iterator[tuple[Indices, Moments, Frame, Floats | None]]:
    """Each cohort's responses, moments and frame; and its stretch, where there is room for one."""
    p = regression.layout.n_columns
    for responses, moments in statistics.cohorts():
        regression.require_rows(responses, moments.count, int(regression.options.intercept))
        columns = moments.column_moments(p)
        frame = regression.frame(responses, columns)
        yield responses, moments, frame, affordable_stretch(regression, frame, columns.variance[:p])


def affordable_stretch(regression: Regression, frame: Frame, variance: Floats) -> Floats | None:
    """`stretch_of` the columns that have this `variance` (p,), if its solve has room."""
    if _GRADED_SOLVE_MATRICES * 8 * len(variance) ** 2 > regression.runtime.local().memory:
        return None
    sizes = column_sizes(frame.x_mean, variance, frame.intercept)
    return stretch_of((sizes * frame.multiplier * np.sqrt(frame.weight))[frame.varying])


def _relative_errors(statistics: TallStatistics) -> Floats:
    """Those of the first cohort's products, as shares of the columns' sums of squares."""
    moments = cast(GramMoments, next(statistics.cohorts())[1])
    return cast(Floats, moments.errors) * reciprocal(moments.scatter.diagonal())[:, None]


def _least_squares_error(cohort: Cohort) -> float:
    """Relative, of the coefficients or of any response's σ²."""
    resolution = cohort.resolution
    if resolution.deficient or not (cohort.rank and cohort.rho.all()):
        return math.inf
    of_sigma2 = resolution.floor * (cohort.z**2 @ (1 / cohort.eigenvalues) / cohort.rho).max()
    # Chance lowers a sample's least eigenvalue: by the square of this if the spectrum is flat
    # (Marchenko and Pastur 1967), and by about this if it falls as 1/k.
    by_chance = 1 - math.sqrt(cohort.rank / cohort.frame.n_rows)
    return max(by_chance * resolution.solve_error(0.0), float(of_sigma2))
