"""The pass over wide data: inner products of rows, summed over blocks of columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Block, Floats, Indices, reciprocal
from bigridge.blocks.source import COLUMNS, Source
from bigridge.design.options import Method, Options
from bigridge.design.repeats import combinations
from bigridge.design.scaling import Scaling
from bigridge.design.wide.statistics import (
    PatternRows,
    SharedRows,
    WideStatistics,
    XMoments,
    add_columns,
    unstacked,
)
from bigridge.engine.footprint import Form
from bigridge.engine.tiles import checked_gaps, tiles_along
from bigridge.kernels.moments import ColumnSums, column_sums, subset_sums
from bigridge.kernels.tile import CentredTile, Tile
from bigridge.numerics.cholesky import symmetric_times
from bigridge.numerics.rounding import rounding_probes
from bigridge.numerics.scaling import check_range, column_sizes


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
        shared: The rows of the only kernel, if the patterns do not each have their own.
        method: How it keeps the kernel; None for the randomized method, which has none.
        groups: Each column's group, (p,), if each group is to have a kernel of its own.
    """

    x: Source
    patterns: Sequence[PatternRows]
    shared: SharedRows | None
    options: Options
    scaling: Scaling
    method: Method | None
    tile_length: int
    form: Form
    single: bool = False
    groups: Indices | None = None

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column
    def __call__(self, blocks: Iterable[slice]) -> WideStatistics:
        shared, statistics, options = self.shared, self._empty(), self.options
        owners = [shared.rows] if shared else self.patterns
        used = np.logical_or.reduce([rows.kept for rows in self.patterns])
        read = shared.rows.kept if shared else used
        sums = [RoundedSum(rows.weights) if self.single else None for rows in owners]
        for columns, whole in tiles_along(self.x, COLUMNS, blocks, self.tile_length, self.form):
            gaps = checked_gaps(self.x, whole, (0, columns.start), options.impute, read)
            statistics.imputed += int(gaps[used].sum())
            statistics.add_gaps(np.where(used, gaps, 0.0))
            found = []
            for index, rows in enumerate(owners):
                tile = whole.where(rows.kept)
                found.append(moments := self._measured(tile, rows, columns))
                if self.method:
                    self._add_by_group(statistics.kernels[index], tile, moments, rows, sums[index])
                else:
                    statistics.kernels[index] += _sketched(tile, moments)
            if shared:
                for_scales = [moments] if options.shared_scaling else []
                found = self._of_patterns(tile, shared, moments) + for_scales
            statistics.add_moments(found)
        if self.single and statistics.errors:
            pairs = zip(filter(None, sums), statistics.kernels, strict=True)
            statistics.errors = [each.errors_of(kernel) for each, kernel in pairs]
        return statistics

    def _empty(self) -> WideStatistics:
        is_scaled = self.options.shared_scaling
        statistics = WideStatistics.empty(self.method, self.patterns, self.shared, is_scaled)
        if self.groups is not None:
            count = int(self.groups.max()) + 1
            statistics.kernels = [np.zeros((count * len(k), len(k))) for k in statistics.kernels]
            statistics.errors = None  # those of their sum do not hold once the groups are weighted
        return statistics

    def _measured(self, tile: Tile, rows: PatternRows, columns: slice) -> XMoments:
        positions = np.arange(columns.start, columns.stop, dtype=np.uint32)
        moments = _moments(positions, column_sums(tile, rows.weights, rows.factors), rows)
        check_range(
            moments.mean, moments.variance, lambda at: self.x.describe_column(columns.start + at)
        )
        return moments

    def _of_patterns(self, tile: Tile, shared: SharedRows, overall: XMoments) -> list[XMoments]:
        """Each pattern's moments, with the mean of all the shared rows in the gaps."""
        sums = subset_sums(tile, overall.mean, shared.members, shared.vectors)
        return [
            _moments(overall.positions, *each) for each in zip(sums, self.patterns, strict=True)
        ]

    def _add_by_group(
        self,
        kernel: Floats,
        tile: Tile,
        moments: XMoments,
        rows: PatternRows,
        rounded: RoundedSum | None,
    ) -> None:
        if self.groups is None:
            self._add(kernel, tile, moments, rows, rounded)
            return
        groups = self.groups[moments.positions]
        for group in np.unique(groups).tolist():
            own = np.flatnonzero(groups == group)
            part = tile if len(own) == len(groups) else tile.columns(own)
            its_moments = XMoments._make(each[..., own] for each in moments)
            self._add(unstacked(kernel)[group], part, its_moments, rows, rounded)

    def _add(
        self,
        kernel: Floats,
        tile: Tile,
        moments: XMoments,
        rows: PatternRows,
        rounded: RoundedSum | None,
    ) -> None:
        """Centre, impute, weight and scale a tile, and add its product to the kernel."""
        options, mean = self.options, moments.mean
        centred = tile.centred(mean if options.intercept else np.zeros_like(mean), mean)
        columns = moments.positions.astype(np.intp)
        scales = self.scaling.multipliers(mean, moments.variance, options.intercept, columns)
        if rounded:
            rounded.add(kernel, centred, scales)
        else:
            add_columns(self.method, kernel, centred, np.sqrt(rows.weights), scales)


def _sketched(tile: Tile, moments: XMoments) -> Floats:
    """Random combinations (n, N_SKETCHES) of a tile's columns, each at unit variance."""
    scales = reciprocal(column_sizes(moments.mean, moments.variance, intercept=True))
    weights = combinations(int(moments.positions[0]), len(scales)) * scales[:, None]
    return tile.centred(moments.mean, moments.mean).matmat(weights)


def _moments(positions: Block, sums: ColumnSums, rows: PatternRows) -> XMoments:
    return XMoments(positions, sums.mean, sums.scatter / rows.weights.sum(), sums.cross)
