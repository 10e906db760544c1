"""The pass over wide data: inner products of rows, summed over blocks of columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigridge.arrays import (
    Block,
    Floats,
    Indices,
    Mask,
    even_spans,
    reciprocal,
    shifted,
    span_length,
)
from bigridge.blocks.dataset import find_gaps
from bigridge.blocks.source import Source
from bigridge.engine.executor import read_ahead
from bigridge.numerics.blas import add_gram, add_to_root, single_gram, subtract_row
from bigridge.numerics.moments import heaviest_present
from bigridge.numerics.products import (
    choose_product,
    is_sparse,
    products_and_squares,
    read_compact,
    scale_block,
)
from bigridge.numerics.scaling import check_range, multipliers
from bigridge.routes.options import Options


@dataclass(frozen=True)
class CohortRows:
    """The n rows that one cohort of responses keeps.

    Attributes:
        kept: Which rows of X they are.
        weights: (n,).
        witnesses: (1 + c, n): the fingerprint's probe, then the weighted, centred covariates.
    """

    kept: Mask
    weights: Floats
    witnesses: Floats


class XMoments(NamedTuple):
    """Weighted moments of some columns of X, in the data's units."""

    positions: Indices  # (b,)
    mean: Floats  # (b,)
    variance: Floats  # (b,)
    witnessed: Floats  # (1 + c, b): the witnesses times the centred columns


class WideStatistics:
    """For each cohort, the moments of the columns so far, and their kernel X̃X̃ᵀ.

    "gram" keeps the kernel's lower triangle, "tsqr" its triangular root, and "randomized" nothing.
    """

    def __init__(self, cohorts: Sequence[CohortRows], method: str) -> None:
        self.method, self.imputed = method, 0
        orders = (len(rows.weights) * (method != "randomized") for rows in cohorts)
        self.kernels = [np.zeros((n, n), order="F" if method == "tsqr" else "C") for n in orders]
        self.columns = [
            [XMoments(np.empty(0, np.intp), np.empty(0), np.empty(0), rows.witnesses[:, :0])]
            for rows in cohorts
        ]

    def add(self, cohort: int, tile: Floats) -> None:
        """Add standardised columns (n, b), which may be overwritten."""
        if self.method != "randomized":
            (add_to_root if self.method == "tsqr" else add_gram)(self.kernels[cohort], tile.T)

    def absorb(self, other: WideStatistics, first_column: int = 0) -> None:
        """`first_column` is where the other's columns start, if it counted them from 0."""
        for index, kernel in enumerate(other.kernels):
            if self.method == "tsqr":
                add_to_root(self.kernels[index], kernel.copy("F"))
            else:
                self.kernels[index] += kernel
            self.columns[index] += [
                each._replace(positions=each.positions + first_column)
                for each in other.columns[index]
            ]
        self.imputed += other.imputed

    def column_moments(self, cohort: int) -> XMoments:
        """In the order of X, whatever the order in which they came."""
        if len(self.columns[cohort]) > 1:
            fields = [
                np.concatenate(pieces, axis=-1)
                for pieces in zip(*self.columns[cohort], strict=True)
            ]
            order = np.argsort(fields[0], kind="stable")
            self.columns[cohort] = [XMoments(*(field[..., order] for field in fields))]
        return self.columns[cohort][0]


@dataclass(frozen=True)
class WideJob:
    """Reads, checks, standardises and accumulates a run of column blocks."""

    x: Source
    cohorts: Sequence[CohortRows]
    options: Options
    method: str
    tile_length: int

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column
    def __call__(self, blocks: Iterable[slice]) -> WideStatistics:
        statistics = WideStatistics(self.cohorts, self.method)
        used = np.logical_or.reduce([rows.kept for rows in self.cohorts])
        for columns, whole in column_tiles(
            self.x, blocks, self.tile_length, sparse=self.method != "tsqr"
        ):
            all_gaps = (
                None
                if is_sparse(whole)
                else find_gaps(self.x, whole, (0, columns.start), self.options.impute, used)
            )
            statistics.imputed += 0 if all_gaps is None else int(all_gaps[used].sum())
            for index, rows in enumerate(self.cohorts):
                x, gaps = whole, all_gaps
                if not rows.kept.all():
                    x, gaps = x[rows.kept], None if gaps is None else gaps[rows.kept]
                moments = (
                    self._add_uncentred(statistics.kernels[index], x, rows, columns)
                    if gaps is None
                    else None
                )
                statistics.columns[index].append(
                    moments or self._add(statistics, index, x, gaps, columns)
                )
        return statistics

    def _add(
        self, statistics: WideStatistics, index: int, x: Block, gaps: Mask | None, columns: slice
    ) -> XMoments:
        """Centre, impute, weight and scale the tile, and then multiply."""
        rows = self.cohorts[index]
        tile, mean = centre_columns(x, rows.weights, gaps)
        witnessed, root = rows.witnesses @ tile, np.sqrt(rows.weights)[:, None]
        if (root != 1).any():
            tile *= root
        moments = self._moments(
            columns, mean, np.einsum("ij,ij->j", tile, tile) / rows.weights.sum(), witnessed
        )
        if not self.options.intercept:
            tile += root * mean
        tile *= multipliers(mean, moments.variance, self.options)
        if self.options.single and self.method == "gram" and self.options.standardize:
            single_gram(statistics.kernels[index], tile.astype("f4").T)
        else:
            statistics.add(index, tile)
        return moments

    def _add_uncentred(
        self, kernel: Floats, x: Any, rows: CohortRows, columns: slice
    ) -> XMoments | None:
        """Multiply without centring: projecting out the intercept does that for all at the end."""
        options, weights, root = self.options, rows.weights, np.sqrt(rows.weights)
        unscaled = not options.standardize and bool((weights == 1).all())
        wanted = is_sparse(x) or (self.method == "gram" and options.intercept)
        product = choose_product(x, options.single, unscaled) if wanted else None
        if (
            product is None
            or (measured := product.measure(x, origin := product.origin(x, weights))) is None
        ):
            return None
        products, squares = products_and_squares(
            np.vstack([weights / weights.sum(), rows.witnesses]), measured
        )
        offset = products[0]
        variance = squares - offset**2
        witnessed = products[1:] - np.outer(rows.witnesses.sum(axis=1), offset)
        moments = self._moments(columns, origin + offset, variance, witnessed)
        if self.method == "randomized":
            return moments
        if options.single and not is_sparse(x):
            subtract_row(measured, offset)  # in float32, what the projection removes costs digits
        scaled = scale_block(
            measured if options.intercept else x, root, multipliers(moments.mean, variance, options)
        )
        product.add_gram(kernel, scaled.T)
        return moments

    def _moments(
        self, columns: slice, mean: Floats, variance: Floats, witnessed: Floats
    ) -> XMoments:
        check_range(mean, variance, lambda column: self.x.describe_column(columns.start + column))
        return XMoments(np.arange(columns.start, columns.stop), mean, variance, witnessed)


def centre_columns(x: Block, weights: Floats, gaps: Mask | None = None) -> tuple[Floats, Floats]:
    """`x` in float64 minus its weighted column means, with 0 in the gaps; and those means."""
    # Measuring from a value of the column first makes a constant column exactly zero.
    if gaps is None:
        origin, present = x[weights.argmax()].astype(float), np.full(x.shape[1], weights.sum())
    else:
        origin, present = np.nan_to_num(heaviest_present(x, weights, gaps)), weights @ ~gaps
    tile = subtract_row(x.astype(float), origin)
    if gaps is not None:
        np.copyto(tile, 0.0, where=gaps)
    offset = weights @ tile * reciprocal(present)
    subtract_row(tile, offset)
    if gaps is not None:
        np.copyto(tile, 0.0, where=gaps)
    return tile, origin + offset


def column_tiles(
    x: Source, blocks: Iterable[slice], tile_length: int, sparse: bool = False
) -> Iterator[tuple[slice, Block]]:
    """Yield each tile's columns and its part of X. `sparse` is as in `row_tiles`."""
    read = partial(partial(read_compact, x) if sparse else x.read, slice(0, x.shape[0]))
    for columns, block in read_ahead(read, blocks):
        for tile in even_spans(
            span_length(columns), span_length(columns) if is_sparse(block) else tile_length
        ):
            yield shifted(tile, columns.start), block[:, tile]
