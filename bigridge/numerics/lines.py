"""Some rows or columns of a centred matrix, as they are stored, ready for many products.

With b lines as the rows of D and their weights w, each product is Dᵀ diag(w) D times k vectors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigridge.arrays import Block, Floats, Mask, even_spans, spans
from bigridge.numerics.blas import add_outer
from bigridge.numerics.products import CACHED_CELLS, Operand, column_counts, is_sparse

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
        return _sparse_lines(tile, centre, weights, axis)
    values, gaps, in_gaps = tile.values, tile.gaps, fill - centre
    if axis:
        gaps = None if gaps is None else gaps.T
        return _DenseLines(values.T, gaps, centre[:, None], in_gaps[:, None], weights)
    return _DenseLines(values, gaps, centre, in_gaps, weights)


def sparse_width(order: int, count: int) -> int:
    """How many vectors to multiply at once. Entries reach into them at random, so cache counts."""
    return 1 if 8 * order <= _CACHED_BYTES < 8 * order * count else count


def _sparse_lines(tile: Operand, centre: Floats, weights: Floats, axis: int) -> Lines:
    """Full columns are centred at once. A zero keeps any other's mean within √b of its spread."""
    entries, ones = (tile.T if axis else tile).tocsr(), np.ones(tile.shape[0])
    counts = column_counts(tile)
    if (origin := centre * (counts == len(ones))).any():
        entries, centre = entries.copy(), centre - origin
        entries.data -= np.repeat(origin, counts) if axis else origin[entries.indices]
    left, right = (centre, ones) if axis else (ones, centre)
    return _SparseLines(entries, left, right, weights)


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
        windows = even_spans(shape[1], CACHED_CELLS // len(values))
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
        entries, transposed = self.entries, self.entries.T
        along, back = self.right @ vectors, np.empty(vectors.shape[1])
        for some in spans(vectors.shape[1], sparse_width(*vectors.shape)):
            images = entries @ vectors[:, some]
            add_outer(images, self.left, -along[some])
            images *= self.weights[:, None]
            back[some] = self.left @ images
            total[:, some] += transposed @ images
        add_outer(total, self.right, -back)
