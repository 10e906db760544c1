"""Tiles as compressed arrays, which are centred without being filled in.

Only columns that are mostly entries are centred before a product. The mean of any other is no
larger than its spread, so subtracting it afterwards loses no digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, spans
from bigridge.blocks.compressed import cells_of, in_double, rows_with, stacked, with_values
from bigridge.kernels.tile import CentredTile, Positions, Scatter, Tile
from bigridge.numerics.blas import add_outer

if TYPE_CHECKING:
    from scipy.sparse import sparray

CENTRING_COPIES = 6
"""Of a sparse block, to fill its gaps and centre it, were all its columns just over half full."""

_BANDS, _LEAST_BAND_CELLS = 64, 2**16
_BAND_CELL_BYTES = 48  # a sparse product, its coordinates, and the cells that it adds to
_CACHED_BYTES = 4 * 2**20


class SparseTile(Tile):
    """A CSR or CSC array, with each cell once. Any gaps are among its entries."""

    def __init__(self, entries: sparray) -> None:
        self._entries, self.shape = in_double(entries), entries.shape

    def rows(self, positions: Positions) -> Self:
        return type(self)(self._entries[positions])

    def columns(self, positions: Positions) -> Self:
        return type(self)(self._entries[:, positions])

    @classmethod
    def stacked(cls, tiles: Sequence[Self]) -> Self:
        return cls(stacked([tile._entries for tile in tiles], axis=0))

    def to_array(self) -> Floats:
        return self._entries.toarray()

    def gaps_by_row(self) -> Indices:
        return np.bincount(cells_of(self._entries, self._is_gap)[0], minlength=self.shape[0])

    def infinite_rows(self) -> Mask:
        return rows_with(self._entries, np.isinf(self._entries.data))

    def gap_sums(self, vectors: Floats) -> Floats:
        if not self._is_gap.any():
            return np.zeros((self.shape[1], vectors.shape[1]))
        return self._gap_indicators().T @ vectors

    def gap_products(self, vectors: Floats) -> Floats:
        return self._gap_indicators() @ vectors

    def _gap_indicators(self) -> sparray:
        gaps = with_values(self._entries, self._is_gap.astype(float)).copy()
        gaps.eliminate_zeros()
        return gaps

    def typical(self, weights: Floats) -> Floats:
        typical = np.zeros(self.shape[1])
        if len(full := np.flatnonzero(_is_mostly_entries(self._entries, weights))):
            typical[full] = Tile.typical(self.columns(full), weights)
        return typical

    def filled(self, fill: Floats) -> SparseTile:
        """With its column's `fill` in each gap."""
        if not (is_gap := self._is_gap).any():
            return self
        values = self._entries.data.copy()
        values[is_gap] = fill[cells_of(self._entries, is_gap)[1]]
        return SparseTile(with_values(self._entries, values))

    def centred(self, centre: Floats, fill: Floats) -> CentredSparse:
        whole = CentredSparse(self.filled(fill)._entries, centre)
        return whole.centred_first(_is_mostly_entries(whole.entries))

    @property
    def _is_gap(self) -> Mask:
        return ~np.isfinite(self._entries.data)


@dataclass(frozen=True)
class CentredSparse(CentredTile):
    """`entries` less `centre`. It is always multiplied in float64."""

    entries: sparray
    centre: Floats

    @property
    def nbytes(self) -> int:
        arrays = self.entries.data, self.entries.indices, self.entries.indptr, self.centre
        return sum(array.nbytes for array in arrays)

    def centred_first(self, columns: Mask) -> CentredSparse:
        """The same matrix, with the centres of these columns taken into its entries."""
        from scipy.sparse import csc_array, csr_array

        if not (taken := self.centre * columns).any():
            return self
        layout = csc_array if self.entries.format == "csc" else csr_array
        ones = layout(np.ones((self.entries.shape[0], 1)))
        return CentredSparse(self.entries - ones @ layout(taken[None]), self.centre - taken)

    def matmat(self, vectors: Floats, single: bool = False) -> Floats:
        products: Floats = self.entries @ vectors
        add_outer(products, np.ones(len(products)), -(self.centre @ vectors))
        return products

    def rmatmat(self, vectors: Floats, single: bool = False) -> Floats:
        products: Floats = self.entries.T @ vectors
        add_outer(products, self.centre, -(np.ones(len(vectors)) @ vectors))
        return products

    def sums(self, vectors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """It fills in each column whose centre is not 0, so that should be a typical value."""
        entries = self.centred_first(self.centre != 0).entries
        return entries.T @ vectors, with_values(entries, entries.data**2).T @ weights

    def to_array(self) -> Floats:
        return self.entries.toarray() - self.centre

    def add_row_gram(self, total: Floats, root: Floats, scales: Floats) -> None:
        entries = self.centred_first(_is_mostly_entries(self.entries, root**2)).entries
        _add_gram(total, _scaled(entries, root[:, None], scales).T)

    def add_column_gram(
        self, total: Floats, weights: Floats, vectors: Floats, single: bool
    ) -> Scatter:
        """It fills in each column whose centre is not 0, so that should be a typical value."""
        entries = self.centred_first(self.centre != 0).entries
        _add_gram(total, _scaled(entries, np.sqrt(weights)[:, None]))
        return Scatter(entries.T @ vectors)


def sparse_gram_bytes(order: int) -> int:
    """What adding a sparse tile's product to a matrix takes, beside copies of the tile."""
    return _BAND_CELL_BYTES * order * min(order, _band_length(order))


def sparse_width(order: int, count: int) -> int:
    """How many vectors to multiply at once. Entries reach into them at random, so cache counts."""
    return 1 if 8 * order <= _CACHED_BYTES < 8 * order * count else count


def _is_mostly_entries(entries: sparray, weights: Floats | None = None) -> Mask:
    """Which columns have entries in more than half of the rows, by count or by weight."""
    if weights is not None:
        return 2 * (weights @ with_values(entries, np.ones(entries.nnz))) > weights.sum()
    if entries.format == "csc":
        return np.diff(entries.indptr) > entries.shape[0] / 2
    return np.bincount(entries.indices, minlength=entries.shape[1]) > entries.shape[0] / 2


def _scaled(entries: sparray, *factors: Floats) -> sparray:
    for each in factors:
        if (each != 1).any():
            entries = (entries * each).asformat(entries.format)
    return entries


def _add_gram(total: Floats, entries: sparray) -> None:
    by_rows, by_columns = entries.tocsr(), entries.T.tocsr()
    for band in spans(len(total), _band_length(len(total))):
        product = (by_columns[band] @ by_rows).tocoo()
        total[band][product.row, product.col] += product.data


def _band_length(order: int) -> int:
    return max(1, order // _BANDS, _LEAST_BAND_CELLS // order)
