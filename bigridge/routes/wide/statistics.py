"""The pass over wide data: inner products of rows, summed over blocks of columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Block, Floats, Mask, Record
from bigridge.blocks.dataset import find_gaps
from bigridge.blocks.source import Source
from bigridge.engine.tiles import column_tiles
from bigridge.numerics.blas import add_gram, add_to_root, single_gram, subtract_row
from bigridge.numerics.moments import centre_columns
from bigridge.numerics.products import (
    Operand,
    choose_product,
    is_sparse,
    products_and_squares,
    scale_block,
)
from bigridge.numerics.scaling import check_range, multipliers
from bigridge.routes.options import Method, Options


@dataclass(frozen=True)
class CohortRows:
    """The n rows that one cohort of responses keeps.

    Attributes:
        kept: Which rows of X they are.
        weights: (n,).
        factors: (1 + c, n), by which each centred column is multiplied: the fingerprint's probe,
            then the weighted, centred covariates.
    """

    kept: Mask
    weights: Floats
    factors: Floats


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
        for columns, whole in column_tiles(self.x, blocks, self.tile_length, sparse):
            all_gaps = None
            if not is_sparse(whole):
                all_gaps = find_gaps(self.x, whole, (0, columns.start), self.options.impute, used)
            statistics.imputed += 0 if all_gaps is None else int(all_gaps[used].sum())
            for index, rows in enumerate(self.cohorts):
                x, gaps, moments = whole, all_gaps, None
                if not rows.kept.all():
                    x, gaps = x[rows.kept], None if gaps is None else gaps[rows.kept]
                if gaps is None:
                    moments = self._add_uncentred(statistics, index, x, columns)
                if moments is None:
                    moments = self._add_centred(statistics, index, x, gaps, columns)
                statistics.columns[index].append(moments)
        return statistics

    def _add_centred(
        self, statistics: WideStatistics, index: int, x: Block, gaps: Mask | None, columns: slice
    ) -> XMoments:
        """Centre, impute, weight and scale the tile, and then multiply."""
        rows, options = self.cohorts[index], self.options
        tile, mean = centre_columns(x, rows.weights, gaps)
        products, root = rows.factors @ tile, np.sqrt(rows.weights)[:, None]
        if (root != 1).any():
            tile *= root
        variance = np.einsum("ij,ij->j", tile, tile) / rows.weights.sum()
        moments = self._checked(columns, mean, variance, products)
        if not options.intercept:
            tile += root * mean
        tile *= multipliers(mean, variance, options.intercept, options.standardize)
        if self.method == "gram" and options.single and options.standardize:
            single_gram(statistics.kernels[index], tile.astype("f4").T)
        else:
            statistics.add(index, tile)
        return moments

    def _add_uncentred(
        self, statistics: WideStatistics, index: int, x: Operand, columns: slice
    ) -> XMoments | None:
        """Leave the centring to the projection of the intercept; None if the tile does not suit."""
        rows, options = self.cohorts[index], self.options
        if not (is_sparse(x) or (self.method == "gram" and options.intercept)):
            return None
        unscaled = not options.standardize and bool((rows.weights == 1).all())
        if (product := choose_product(x, options.single, unscaled)) is None:
            return None
        origin = product.origin(x, rows.weights)
        if (measured := product.measure(x, origin)) is None:
            return None
        left = np.vstack([rows.weights / rows.weights.sum(), rows.factors])
        sums, squares = products_and_squares(left, measured)
        offset = sums[0]
        mean, variance = origin + offset, squares - offset**2
        products = sums[1:] - np.outer(rows.factors.sum(axis=1), offset)
        moments = self._checked(columns, mean, variance, products)
        if self.method is None:
            return moments
        if options.single and not is_sparse(x):
            subtract_row(measured, offset)  # in float32, what the projection removes costs digits
        scales = multipliers(mean, variance, options.intercept, options.standardize)
        scaled = scale_block(measured if options.intercept else x, np.sqrt(rows.weights), scales)
        product.add_gram(statistics.kernels[index], scaled.T)
        return moments

    def _checked(
        self, columns: slice, mean: Floats, variance: Floats, products: Floats
    ) -> XMoments:
        check_range(mean, variance, lambda column: self.x.describe_column(columns.start + column))
        positions = np.arange(columns.start, columns.stop, dtype=np.uint32)
        return XMoments(positions, mean, variance, products)
