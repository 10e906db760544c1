"""The pass over wide data: inner products of rows, summed over blocks of columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Floats, Mask, Record
from bigridge.blocks.dataset import find_gaps
from bigridge.blocks.source import Source
from bigridge.engine.tiles import masked_tiles
from bigridge.numerics.blas import add_gram, add_to_root, single_gram
from bigridge.numerics.products import Operand, Product, choose_product, is_sparse, scale_block
from bigridge.numerics.scaling import check_range, column_sizes, multipliers
from bigridge.numerics.sweeps import MaskedTile
from bigridge.routes.options import Method, Options
from bigridge.routes.wide.moments import CohortRows, Moments, own_moments, sparse_moments

_SINGLE_RANGE = (1e-15, 1e15)  # of a column's norm, so that float32 holds its products


class XMoments(NamedTuple):
    """Weighted moments of some columns of X, in the data's units."""

    positions: NDArray[np.uint32]  # (b,)
    mean: Floats  # (b,)
    variance: Floats  # (b,)
    products: Floats  # (1 + c, b): the cohort's factors times the centred columns


_SAVED_FIELDS = ("positions", "mean", "variance", "witnessed")  # as format 1 names XMoments' own


class WideStatistics:
    """For each cohort, the moments of the columns so far, and their kernel X̃X̃ᵀ.

    The method "gram" keeps the kernel's lower triangle; "tsqr", its root; and None, nothing.
    """

    def __init__(self, cohorts: Sequence[CohortRows], method: Method | None) -> None:
        self.method, self.imputed = method, 0
        orders = [len(rows.weights) for rows in cohorts] if method else []
        self.kernels = [np.zeros((n, n), order=self._layout) for n in orders]
        self.columns = [
            [XMoments(np.empty(0, np.uint32), np.empty(0), np.empty(0), rows.factors[:, :0])]
            for rows in cohorts
        ]

    @classmethod
    def restore(cls, record: Record) -> WideStatistics:
        statistics = cls([], record["method"])
        statistics.imputed = record["imputed"]
        for index in range(len(record["cohorts"])):
            cohort = record["cohorts"][str(index)]
            statistics.kernels.append(np.array(cohort["kernel"], order=statistics._layout))
            statistics.columns.append([XMoments(*(cohort[name] for name in _SAVED_FIELDS))])
        return statistics

    def record(self) -> Record:
        cohorts = {}
        for index, kernel in enumerate(self.kernels):
            moments = dict(zip(_SAVED_FIELDS, self.x_moments(index), strict=True))
            cohorts[str(index)] = {"kernel": kernel, **moments}
        return {"route": "wide", "method": self.method, "imputed": self.imputed, "cohorts": cohorts}

    def add(self, cohort: int, tile: Floats) -> None:
        """Add standardised columns (n, b), which may be overwritten."""
        if self.method == "tsqr":
            add_to_root(self.kernels[cohort], tile.T)
        elif self.method == "gram":
            add_gram(self.kernels[cohort], tile.T)

    def absorb(self, other: WideStatistics, first_column: int = 0) -> None:
        """`first_column` is where the other's columns start, if it counted them from 0."""
        for mine, theirs in zip(self.kernels, other.kernels, strict=True):
            if self.method == "tsqr":
                add_to_root(mine, theirs.copy("F"))
            else:
                mine += theirs
        for tiles, more in zip(self.columns, other.columns, strict=True):
            tiles += [each._replace(positions=each.positions + first_column) for each in more]
        self.imputed += other.imputed

    def append(self, other: WideStatistics) -> None:
        self.absorb(other, sum(len(each.positions) for each in self.columns[0]))

    def x_moments(self, cohort: int) -> XMoments:
        """In the order of X, whatever the order in which they came."""
        tiles = self.columns[cohort]
        if len(tiles) > 1:
            order = np.argsort(np.concatenate([each.positions for each in tiles]), kind="stable")
            fields = (np.concatenate(pieces, axis=-1) for pieces in zip(*tiles, strict=True))
            self.columns[cohort] = [XMoments._make(each[..., order] for each in fields)]
        return self.columns[cohort][0]

    @property
    def _layout(self) -> Literal["C", "F"]:
        return "F" if self.method == "tsqr" else "C"


@dataclass(frozen=True)
class WideJob:
    """Reads, checks, standardises and accumulates a run of column blocks."""

    x: Source
    cohorts: Sequence[CohortRows]
    options: Options
    method: Method | None
    tile_length: int

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column
    def __call__(self, blocks: Iterable[slice]) -> WideStatistics:
        statistics = WideStatistics(self.cohorts, self.method)
        used = np.logical_or.reduce([rows.kept for rows in self.cohorts])
        sparse = self.method != "tsqr"
        for columns, tile in masked_tiles(self.x, blocks, self.tile_length, sparse):
            if not is_sparse(tile):
                statistics.imputed += self._count_gaps(tile, columns, used)
            for index, rows in enumerate(self.cohorts):
                add = self._add_sparse if is_sparse(tile) else self._add_dense
                moments = add(statistics, index, tile, rows, columns)
                positions = np.arange(columns.start, columns.stop, dtype=np.uint32)
                statistics.columns[index].append(XMoments(positions, *moments))
        return statistics

    def _count_gaps(self, tile: MaskedTile, columns: slice, used: Mask) -> int:
        """In the rows that are used, where any that may not be imputed is refused."""
        if tile.gaps is None:
            return 0
        count = int(np.count_nonzero(tile.gaps) - np.count_nonzero(tile.gaps[~used]))
        values, impute = tile.values, self.options.impute
        if count and values.dtype.kind == "f":
            find_gaps(self.x, values, (0, columns.start), impute, used)
        elif count and not impute:
            find_gaps(self.x, tile.filled(np.nan), (0, columns.start), impute, used)
        return count

    def _add_dense(
        self,
        statistics: WideStatistics,
        index: int,
        whole: MaskedTile,
        rows: CohortRows,
        columns: slice,
    ) -> Moments:
        """Measure the tile; then centre, impute, weight and scale it, and multiply."""
        options, tile = self.options, whole.rows(rows.kept)
        mean, variance, _ = moments = self._checked(own_moments(tile, rows), columns)
        if self.method is None or self._add_integers(statistics.kernels[index], tile, rows):
            return moments
        centre = mean if options.intercept else np.zeros_like(mean)
        scales = multipliers(mean, variance, options.intercept, options.standardize)
        factors = np.sqrt(rows.weights), scales
        if self._suits_single(moments, rows, scales):
            single_gram(statistics.kernels[index], tile.scaled(centre, mean, *factors, "f4").T)
        else:
            statistics.add(index, tile.scaled(centre, mean, *factors, float))
        return moments

    def _suits_single(self, moments: Moments, rows: CohortRows, scales: Floats) -> bool:
        if self.method != "gram" or not self.options.single:
            return False
        sizes = column_sizes(moments.mean, moments.variance, self.options.intercept) * scales
        norms = np.sqrt(rows.weights.sum()) * sizes[sizes > 0]
        return bool(((_SINGLE_RANGE[0] < norms) & (norms < _SINGLE_RANGE[1])).all())

    def _add_integers(self, kernel: Floats, tile: MaskedTile, rows: CohortRows) -> bool:
        """Multiply exactly in float32 if the tile allows it, leaving the intercept to centre it."""
        options, x = self.options, tile.values
        if self.method != "gram" or options.single or tile.gaps is not None:
            return False
        unscaled = options.intercept and not options.standardize and bool((rows.weights == 1).all())
        product = choose_product(x, single=False, unscaled=unscaled)
        if not product or (measured := product.measure(x, product.origin(x, rows.weights))) is None:
            return False
        product.add_gram(kernel, measured.T)
        return True

    def _add_sparse(
        self,
        statistics: WideStatistics,
        index: int,
        whole: Operand,
        rows: CohortRows,
        columns: slice,
    ) -> Moments:
        """Leave the centring to the projection of the intercept."""
        options, x = self.options, whole if rows.kept.all() else whole[rows.kept]
        product = cast(Product, choose_product(x, single=False, unscaled=False))
        origin = product.origin(x, rows.weights)
        measured = product.measure(x, origin)
        mean, variance, _ = moments = self._checked(sparse_moments(measured, origin, rows), columns)
        if self.method:
            scales = multipliers(mean, variance, options.intercept, options.standardize)
            root = np.sqrt(rows.weights)
            scaled = scale_block(measured if options.intercept else x, root, scales)
            product.add_gram(statistics.kernels[index], scaled.T)
        return moments

    def _checked(self, moments: Moments, columns: slice) -> Moments:
        def describe(column: int) -> str:
            return self.x.describe_column(columns.start + column)

        check_range(moments.mean, moments.variance, describe)
        return moments
