"""Numbers and categories side by side, each category as an indicator for each of its levels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import Block, Floats, Indices, span_length
from bigridge.blocks.source import ROWS, Address, Key, Source
from bigridge.blocks.views import View

if TYPE_CHECKING:
    from scipy.sparse import sparray

NO_LEVEL, GAP = -1, -2
"""The codes of a value that is none of the levels, and of one that reads as NaN."""


class Category(NamedTuple):
    """`codes` has each row's place among the `n_levels`."""

    codes: NDArray[np.signedinteger]
    n_levels: int


class Coded(View):
    """Only the codes are held, so the indicators cost their non-zeros.

    Args:
        columns: In order, each category, and None for the next of the `numbers`.
    """

    def __init__(
        self, numbers: Source, columns: Sequence[Category | None], address: Address | None
    ) -> None:
        edges = np.cumsum([0, *(each.n_levels if each else 1 for each in columns)])
        shape = numbers.shape[ROWS], edges[-1]
        super().__init__([numbers], shape, np.dtype(float), (numbers.chunks[ROWS], 1))
        self._numbers_at = edges[:-1][[each is None for each in columns]]
        self._categories = [
            (int(at), each) for at, each in zip(edges, columns, strict=False) if each
        ]
        self._address, self.holds_integers = address, False
        entries = len(self._categories) + numbers.density * len(self._numbers_at)
        self.density, self.compressed_axis = entries / self.shape[1], numbers.compressed_axis

    def _read(self, key: Key) -> Block:
        rows, columns = key
        block = np.zeros((span_length(rows), span_length(columns)))
        places, wanted = self._numbers(columns)
        if len(places):
            block[:, places] = self.parts[0].read(rows, wanted)
        for row, column, value in self._indicators(rows, columns):
            block[row, column] = value
        return block

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        from scipy.sparse import coo_array

        places, wanted = self._numbers(columns)
        cells = list(self._indicators(rows, columns))
        if len(places):
            numbers = self.parts[0].read_sparse(rows, wanted).tocoo()
            cells.append((numbers.row, places[numbers.col], numbers.data.astype(float)))
        row, column, value = map(np.concatenate, zip(*cells, strict=True))
        return coo_array((value, (row, column)), (span_length(rows), span_length(columns))).tocsr()

    def _numbers(self, columns: slice) -> tuple[Indices, slice]:
        """Where they go in the block, and which of the numbers they are."""
        wanted = slice(*np.searchsorted(self._numbers_at, [columns.start, columns.stop]).tolist())
        return self._numbers_at[wanted] - columns.start, wanted

    def _indicators(self, rows: slice, columns: slice) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Each category's cells that are not 0. A gap is a NaN at its first level."""
        for start, category in self._categories:
            if start < columns.stop and columns.start < start + category.n_levels:
                codes = category.codes[rows].astype(np.intp)
                column = start - columns.start + np.maximum(codes, 0)
                inside = (codes != NO_LEVEL) & (column >= 0) & (column < span_length(columns))
                row = np.flatnonzero(inside)
                yield row, column[row], np.where(codes[row] == GAP, np.nan, 1.0)

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(axis, length) if axis == ROWS else super().cut(axis, length)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        numbers = self.parts[0].read_bytes(n_rows, min(n_columns, len(self._numbers_at)))
        return numbers + 8 * max(n_rows, self.chunks[ROWS]) * (n_columns + 5)

    def line_sizes(self, axis: int) -> Indices:
        if axis == ROWS:
            return self.parts[0].line_sizes(axis) + len(self._categories)
        sizes = np.empty(self.shape[axis], np.intp)
        sizes[self._numbers_at] = self.parts[0].line_sizes(axis)
        for start, (codes, n_levels) in self._categories:
            levels = np.maximum(codes[codes != NO_LEVEL], 0)
            sizes[start : start + n_levels] = np.bincount(levels, minlength=n_levels)
        return sizes

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        numbers = self.parts[0]
        # A block is cut by its entries, so it has room for only so many full columns.
        room = n_columns if numbers.density < 1 else math.ceil(self.density * n_columns)
        reading = numbers.sparse_read_bytes(n_rows, min(len(self._numbers_at), room))
        return reading + 40 * n_rows + 6 * self.sparse_bytes(n_rows, n_columns)

    def describe_cell(self, row: int, column: int) -> str:
        if column in self._numbers_at:
            return self.parts[0].describe_cell(row, int(np.searchsorted(self._numbers_at, column)))
        return super().describe_cell(row, column)
