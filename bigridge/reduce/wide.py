"""The pass over wide data: inner products of rows, summed over blocks of columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, Mask, reciprocal, shifted, span_length, spans
from bigridge.reduce.blas import add_gram, subtract_row
from bigridge.reduce.executor import read_ahead
from bigridge.reduce.moments import heaviest_present
from bigridge.reduce.options import Options
from bigridge.reduce.scaling import check_range, multipliers
from bigridge.reduce.sparse import (
    add_sparse_gram,
    is_sparse,
    measured_from,
    read_compact,
    sparse_origin,
)
from bigridge.sources.base import Source
from bigridge.sources.dataset import find_gaps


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


class ColumnMoments(NamedTuple):
    """Weighted moments of some columns of X, in the data's units."""

    mean: Floats  # (b,)
    variance: Floats  # (b,)
    witnessed: Floats  # (1 + c, b): the witnesses times the centred columns


class WideStatistics:
    """For each cohort, the lower triangle of the kernel and the moments of the columns so far."""

    def __init__(self, cohorts: Sequence[CohortRows]) -> None:
        self.kernels = [np.zeros((len(rows.weights),) * 2) for rows in cohorts]
        self.columns: list[list[ColumnMoments]] = [[] for _ in cohorts]
        self.imputed = 0

    def absorb(self, other: WideStatistics) -> None:
        for index, kernel in enumerate(other.kernels):
            self.kernels[index] += kernel
            self.columns[index] += other.columns[index]
        self.imputed += other.imputed

    def column_moments(self, cohort: int) -> ColumnMoments:
        fields = zip(*self.columns[cohort], strict=True)
        return ColumnMoments(*(np.concatenate(pieces, axis=-1) for pieces in fields))


@dataclass(frozen=True)
class WideJob:
    """Reads, checks, standardises and accumulates a run of column blocks."""

    x: Source
    cohorts: Sequence[CohortRows]
    options: Options
    tile_length: int

    def __call__(self, blocks: Iterable[slice]) -> WideStatistics:
        statistics = WideStatistics(self.cohorts)
        used = np.any([rows.kept for rows in self.cohorts], axis=0)
        for columns, x in column_tiles(self.x, blocks, self.tile_length, sparse=True):
            if is_sparse(x):
                for kernel, moments, rows in zip(
                    statistics.kernels, statistics.columns, self.cohorts, strict=True
                ):
                    moments.append(self._add_sparse(kernel, x[rows.kept], rows, columns.start))
                continue
            gaps = find_gaps(self.x, x, (0, columns.start), self.options.impute, used)
            statistics.imputed += 0 if gaps is None else int(gaps[used].sum())
            for index, rows in enumerate(self.cohorts):
                tile, found = self._standardise(x, gaps, rows, columns.start)
                add_gram(statistics.kernels[index], tile.T)
                statistics.columns[index].append(found)
        return statistics

    @np.errstate(over="ignore", invalid="ignore")
    def _add_sparse(
        self, kernel: Floats, x: Any, rows: CohortRows, first_column: int
    ) -> ColumnMoments:
        """With S the scaled block, c its centre and u = √w, add (S - ucᵀ)(S - ucᵀ)ᵀ."""
        origin, total, root = (
            sparse_origin(x, rows.weights),
            rows.weights.sum(),
            np.sqrt(rows.weights),
        )
        shifted_x = measured_from(x, origin)
        offset = rows.weights @ shifted_x / total
        mean, variance = origin + offset, rows.weights @ shifted_x.power(2) / total - offset**2
        check_range(mean, variance, lambda column: self.x.describe_column(first_column + column))
        multiplier = multipliers(mean, variance, self.options)
        scaled = ((shifted_x if self.options.intercept else x) * multiplier * root[:, None]).tocsr()
        add_sparse_gram(kernel, scaled.T)
        if self.options.intercept and (size := float(np.linalg.norm(offset * multiplier))):
            along = scaled @ (offset * multiplier / size)
            add_gram(kernel, along[None], -1)
            add_gram(kernel, (along - size * root)[None])
        witnessed = rows.witnesses @ shifted_x - np.outer(rows.witnesses.sum(axis=1), offset)
        return ColumnMoments(mean, variance, witnessed)

    def _standardise(
        self, x: Block, gaps: Mask | None, rows: CohortRows, first_column: int
    ) -> tuple[Floats, ColumnMoments]:
        """The (n, b) tile centred, imputed, scaled and weighted, and its columns' moments."""
        if not rows.kept.all():
            x, gaps = x[rows.kept], None if gaps is None else gaps[rows.kept]
        total, weighted = rows.weights.sum(), (rows.weights != 1).any()
        with np.errstate(over="ignore", invalid="ignore"):
            tile, mean = centre_columns(x, rows.weights, gaps)
            witnessed = rows.witnesses @ tile
            root = np.sqrt(rows.weights)[:, None]
            if weighted:
                tile *= root
            variance = np.einsum("ij,ij->j", tile, tile) / total
        check_range(mean, variance, lambda column: self.x.describe_column(first_column + column))
        if not self.options.intercept:
            tile += root * mean
        tile *= multipliers(mean, variance, self.options)
        return tile, ColumnMoments(mean, variance, witnessed)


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
        for tile in spans(
            span_length(columns), span_length(columns) if is_sparse(block) else tile_length
        ):
            yield shifted(tile, columns.start), block[:, tile]
