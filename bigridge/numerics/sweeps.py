"""Centre a tile of any dtype a piece at a time, so that its float64 form never leaves the cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Floats, Indices, Mask, even_spans
from bigridge.numerics.blas import add_product
from bigridge.strides import is_column_major, take

PIECE_CELLS = 2**18
"""So many stay in cache, and are enough that Python's share of each sweep is small."""

_ORIGIN_SAMPLE = 15

_Piece: TypeAlias = tuple[slice, slice, Floats]


@dataclass(frozen=True)
class MaskedTile:
    """Values (n, b) as they are stored, by rows or by columns; every result keeps that layout.

    Factors on the left are (k, n), with contiguous rows.

    Attributes:
        gaps: The cells whose values mean nothing; None if there are none.
    """

    values: Block
    gaps: Mask | None = None

    @classmethod
    def of(cls, values: Block, gaps: Mask) -> MaskedTile:
        return cls(values, gaps if gaps.any() else None)

    def rows(self, kept: Mask) -> MaskedTile:
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        values = take(self.values, rows, axis=0)
        if self.gaps is None:
            return MaskedTile(values)
        return MaskedTile.of(values, take(self.gaps, rows, axis=0))

    def columns(self, chosen: Indices) -> MaskedTile:
        gaps = None if self.gaps is None else self.gaps[:, chosen]
        return MaskedTile(self.values[:, chosen], gaps)

    def filled(self, fill: Floats | float) -> Floats:
        """A float64 copy."""
        values = self.values.astype(float)
        if self.gaps is not None:
            np.copyto(values, fill, where=self.gaps)
        return values

    def typical(self) -> Floats:
        """(b,): the median of a few rows, and so one of the column's own values; 0 among gaps."""
        rows = np.linspace(0, len(self.values) - 1, _ORIGIN_SAMPLE).astype(int)
        sample = MaskedTile(self.values[rows], None if self.gaps is None else self.gaps[rows])
        return np.nan_to_num(np.sort(sample.filled(np.nan), axis=0)[_ORIGIN_SAMPLE // 2])

    def products(self, centre: Floats, fill: Floats, left: Floats) -> Floats:
        """`left @ centred`, (k, b)."""
        products = np.zeros((len(left), len(centre)))
        for rows, columns, piece in self._centred_pieces(centre, fill):
            add_product(products[:, columns], left[:, rows], piece)
        return products

    def products_and_squares(
        self, centre: Floats, left: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """`left @ D` and `weights @ D**2` in one sweep, for D = x - centre with 0 in the gaps."""
        products, squares = (np.zeros((len(each), len(centre))) for each in (left, weights))
        for rows, columns, piece in self._centred_pieces(centre, centre):
            add_product(products[:, columns], left[:, rows], piece)
            add_product(squares[:, columns], weights[:, rows], np.square(piece, out=piece))
        return products, squares

    def gap_products(self, left: Floats) -> Floats:
        """`left @ gaps`, (k, b)."""
        products = np.zeros((len(left), self.values.shape[1]))
        if self.gaps is not None:
            for rows, columns, piece in self._pieces():
                piece[:] = self.gaps[rows, columns].view("i1")
                add_product(products[:, columns], left[:, rows], piece)
        return products

    def centred(self, centre: Floats, fill: Floats) -> Floats:
        """x - centre in float64, with `fill` for x in the gaps."""
        tile = np.empty_like(self.values, float)
        for rows, columns in self._windows():
            self._centre(tile[rows, columns], rows, columns, centre, fill - centre)
        return tile

    def scaled(
        self, centre: Floats, fill: Floats, by_row: Floats, by_column: Floats, dtype: DTypeLike
    ) -> Block:
        """diag(by_row) · `centred` · diag(by_column), to the rounding of `dtype`.

        Small integers are worked on in `dtype` itself, and so are measured from the rounded
        centre. That shifts a column by a constant, gaps and all, which an intercept takes up.
        """
        tile = np.empty_like(self.values, dtype)
        is_direct = tile.dtype == float or (
            self.values.dtype.kind in "biu" and np.can_cast(self.values.dtype, dtype)
        )
        working = tile.dtype if is_direct else np.dtype(float)
        centre, is_weighted = centre.astype(working), (by_row != 1).any()
        in_gaps, by_row, by_column = (
            each.astype(working) for each in (fill - centre, by_row, by_column)
        )
        for rows, columns in self._windows():
            target = tile[rows, columns]
            piece: Block = target if is_direct else np.empty_like(target, working)
            self._centre(piece, rows, columns, centre, in_gaps)
            if is_weighted:
                piece *= by_row[rows, None]
            np.multiply(piece, by_column[columns], out=target)
        return tile

    def _centre(
        self, piece: Block, rows: slice, columns: slice, centre: Block, in_gaps: Block
    ) -> None:
        piece[:] = self.values[rows, columns]
        piece -= centre[columns]
        if self.gaps is not None:
            np.copyto(piece, in_gaps[columns], where=self.gaps[rows, columns])

    def _centred_pieces(self, centre: Floats, fill: Floats) -> Iterator[_Piece]:
        for rows, columns, piece in self._pieces():
            self._centre(piece, rows, columns, centre, fill - centre)
            yield rows, columns, piece

    def _pieces(self) -> Iterator[_Piece]:
        """Each window, with as much as it needs of one buffer."""
        windows = self._windows()
        buffer = np.empty_like(self.values[windows[0]], float)
        for rows, columns in windows:
            n, b = self.values[rows, columns].shape
            yield rows, columns, buffer[:n, :b]

    def _windows(self) -> list[tuple[slice, slice]]:
        """Runs of whole rows or of whole columns, whichever lie together in memory."""
        (n, b), whole = self.values.shape, slice(None)
        if is_column_major(self.values):
            return [(whole, columns) for columns in even_spans(b, max(1, PIECE_CELLS // n))]
        return [(rows, whole) for rows in even_spans(n, max(1, PIECE_CELLS // b))]
