"""Some rows or columns of a centred matrix, as they are stored, ready for many products.

With b lines as the rows of D and their weights w, each product is Dᵀ diag(w) D times k vectors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from bigridge.arrays import Block, Floats, Mask, even_spans, spans
from bigridge.numerics.products import Operand, Product, choose_product, is_sparse

PIECE_CELLS = 2**17
"""So many stay in cache from casting to multiplying."""

_PIECE_LINES = 384
_CACHED_BYTES = 4 * 2**20


class Lines(Protocol):
    @property
    def nbytes(self) -> int: ...

    def add_product(self, total: Floats, vectors: Block) -> None:
        """Both are (order, k). Dense lines are multiplied in the dtype of the vectors."""


def lines_of(tile: Operand, centre: Floats, fill: Floats, weights: Floats, axis: int) -> Lines:
    """The rows (axis 0) or the columns (axis 1) of tile - centre, with `fill` in its gaps.

    Args:
        tile: A `MaskedTile`; or a float64 CSR or CSC array, with its gaps filled already.
        centre, fill: For each column.
        weights: For each line.
    """
    if is_sparse(tile):
        ones = np.ones(tile.shape[0])
        measured, origin = measured_sparse(tile, ones)
        rest = centre - origin
        if axis:
            return _SparseLines(measured.T.tocsr(), rest, ones, weights)
        return _SparseLines(measured.tocsr(), ones, rest, weights)
    values, gaps, in_gaps = tile.values, tile.gaps, fill - centre
    if axis:
        gaps = None if gaps is None else gaps.T
        return _DenseLines(values.T, gaps, centre[:, None], in_gaps[:, None], weights)
    return _DenseLines(values, gaps, centre, in_gaps, weights)


def sparse_width(order: int, count: int) -> int:
    """How many vectors to multiply at once. Entries reach into them at random, so cache counts."""
    return 1 if 8 * order <= _CACHED_BYTES < 8 * order * count else count


def measured_sparse(tile: Operand, weights: Floats) -> tuple[Operand, Floats]:
    """Less a typical value of each column that is mostly filled; and those values."""
    if tile.shape[0] == 0:
        return tile, np.zeros(tile.shape[1])
    product = cast(Product, choose_product(tile, single=False, unscaled=False))
    origin = product.origin(tile, weights)
    return product.measure(tile, origin), origin


@dataclass(frozen=True)
class _DenseLines:
    """`centre` and `in_gaps` broadcast against the values, (b, order)."""

    values: Block
    gaps: Mask | None
    centre: Floats
    in_gaps: Floats
    weights: Floats

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.gaps is None else self.gaps.nbytes)

    def add_product(self, total: Floats, vectors: Block) -> None:
        for lines in even_spans(len(self.values), _PIECE_LINES):
            weights = self.weights[lines, None]
            images = np.zeros((len(weights), vectors.shape[1]))
            for across, piece in self._pieces(lines, vectors.dtype):
                images += piece @ vectors[across]
            weighted = (images * weights).astype(vectors.dtype)
            # Casting each piece again costs less than keeping them all out of cache.
            for across, piece in self._pieces(lines, vectors.dtype):
                total[across] += piece.T @ weighted

    def _pieces(self, lines: slice, dtype: np.dtype[np.generic]) -> Iterator[tuple[slice, Block]]:
        values, shape = self.values[lines], self.values.shape
        is_exact = np.can_cast(values.dtype, dtype)
        centre = np.broadcast_to(self.centre.astype(dtype if is_exact else float), shape)[lines]
        in_gaps = np.broadcast_to(self.in_gaps.astype(dtype), shape)[lines]
        windows = even_spans(shape[1], PIECE_CELLS // len(values))
        buffer = np.empty_like(values[:, windows[0]], dtype)
        for across in windows:
            piece: Block = buffer[:, : across.stop - across.start]
            if is_exact:
                piece[:] = values[:, across]
                piece -= centre[:, across]
            else:
                np.subtract(values[:, across], centre[:, across], out=piece, casting="unsafe")
            if self.gaps is not None:
                np.copyto(piece, in_gaps[:, across], where=self.gaps[lines, across])
            yield across, piece


@dataclass(frozen=True)
class _SparseLines:
    """D = entries - left rightᵀ, so that centring fills nothing in."""

    entries: Operand
    left: Floats
    right: Floats
    weights: Floats

    @property
    def nbytes(self) -> int:
        entries = self.entries
        arrays = entries.data, entries.indices, entries.indptr, self.left, self.right, self.weights
        return sum(array.nbytes for array in arrays)

    def add_product(self, total: Floats, vectors: Block) -> None:
        for some in spans(vectors.shape[1], sparse_width(*vectors.shape)):
            part = np.ascontiguousarray(vectors[:, some])
            images = self.entries @ part
            images -= np.outer(self.left, self.right @ part)
            images *= self.weights[:, None]
            products = self.entries.T @ images
            products -= np.outer(self.right, self.left @ images)
            total[:, some] += products
