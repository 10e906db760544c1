"""The pass over wide data: inner products of rows, summed over blocks of columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Block, Floats
from bigridge.blocks.source import COLUMNS, Source
from bigridge.engine.footprint import Form
from bigridge.engine.tiles import checked_gaps, tiles_along
from bigridge.kernels.moments import ColumnSums, column_sums, subset_sums
from bigridge.kernels.tile import CentredTile, Tile
from bigridge.numerics.cholesky import symmetric_times
from bigridge.numerics.rounding import rounding_probes
from bigridge.numerics.scaling import check_range, multipliers
from bigridge.routes.options import Method, Options
from bigridge.routes.wide.rows import CohortRows, SharedRows
from bigridge.routes.wide.statistics import WideStatistics, XMoments, add_columns


class RoundedSum:
    """Adds to one kernel in 32 bits, and keeps its exact product with a few probes."""

    def __init__(self, weights: Floats) -> None:
        self._root = np.sqrt(weights)
        self._unit = self._root[:, None] / np.linalg.norm(self._root)
        self._probes = self._without_constant(rounding_probes(len(weights)))
        self._images = np.zeros_like(self._probes)

    def add(self, kernel: Floats, tile: CentredTile, scales: Floats) -> None:
        self._images += tile.add_rounded_row_gram(kernel, self._root, scales, self._probes)

    def errors_of(self, kernel: Floats) -> Floats:
        return self._without_constant(symmetric_times(kernel, self._probes) - self._images)

    def _without_constant(self, vectors: Floats) -> Floats:
        """A kernel may be of shifted columns, which is no error."""
        return vectors - self._unit @ (self._unit.T @ vectors)


@dataclass(frozen=True)
class WideJob:
    """Reads, checks, standardises and accumulates a run of column blocks.

    Attributes:
        shared: The rows of the only kernel, if the cohorts do not each have their own.
    """

    x: Source
    cohorts: Sequence[CohortRows]
    shared: SharedRows | None
    options: Options
    method: Method | None
    tile_length: int
    form: Form

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column
    def __call__(self, blocks: Iterable[slice]) -> WideStatistics:
        shared, statistics, options = self.shared, self._empty(), self.options
        owners = [shared.rows] if shared else self.cohorts
        used = np.logical_or.reduce([rows.kept for rows in self.cohorts])
        read = shared.rows.kept if shared else used
        is_rounded = options.single and self.method == "gram"
        sums = [RoundedSum(rows.weights) if is_rounded else None for rows in owners]
        for columns, whole in tiles_along(self.x, COLUMNS, blocks, self.tile_length, self.form):
            gaps = checked_gaps(self.x, whole, (0, columns.start), options.impute, read)
            statistics.imputed += int(gaps[used].sum())
            found = []
            for index, rows in enumerate(owners):
                tile = whole.where(rows.kept)
                found.append(moments := self._measured(tile, rows, columns))
                if self.method:
                    self._add(statistics.kernels[index], tile, moments, rows, sums[index])
            if shared:
                for_scales = [moments] if options.shared_scaling else []
                found = self._of_cohorts(tile, shared, moments) + for_scales
            statistics.add_moments(found)
        if is_rounded and statistics.errors:
            pairs = zip(filter(None, sums), statistics.kernels, strict=True)
            statistics.errors = [each.errors_of(kernel) for each, kernel in pairs]
        return statistics

    def _empty(self) -> WideStatistics:
        is_scaled = self.options.shared_scaling
        return WideStatistics.empty(self.method, self.cohorts, self.shared, is_scaled)

    def _measured(self, tile: Tile, rows: CohortRows, columns: slice) -> XMoments:
        positions = np.arange(columns.start, columns.stop, dtype=np.uint32)
        moments = _moments(positions, column_sums(tile, rows.weights, rows.factors), rows)
        check_range(
            moments.mean, moments.variance, lambda at: self.x.describe_column(columns.start + at)
        )
        return moments

    def _of_cohorts(self, tile: Tile, shared: SharedRows, overall: XMoments) -> list[XMoments]:
        """Each cohort's moments, with the mean of all the shared rows in the gaps."""
        sums = subset_sums(tile, overall.mean, shared.members, shared.vectors)
        return [_moments(overall.positions, *each) for each in zip(sums, self.cohorts, strict=True)]

    def _add(
        self,
        kernel: Floats,
        tile: Tile,
        moments: XMoments,
        rows: CohortRows,
        rounded: RoundedSum | None,
    ) -> None:
        """Centre, impute, weight and scale a tile, and add its product to the kernel."""
        options, mean = self.options, moments.mean
        centred = tile.centred(mean if options.intercept else np.zeros_like(mean), mean)
        scales = multipliers(mean, moments.variance, options.intercept, options.standardize)
        if rounded:
            rounded.add(kernel, centred, scales)
        else:
            add_columns(self.method, kernel, centred, np.sqrt(rows.weights), scales)


def _moments(positions: Block, sums: ColumnSums, rows: CohortRows) -> XMoments:
    return XMoments(positions, sums.mean, sums.scatter / rows.weights.sum(), sums.cross)
