"""Cheaper ways to multiply a block: sparse, exact in float32, rounded to it, or just uncentred.

These blocks are multiplied before they are centred. That loses no digits, because each column is
first measured from a typical value of its own, so that its mean is no larger than its spread.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, spans
from bigridge.numerics.blas import add_gram, single_gram, subtract_row

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.sparse.linalg import LinearOperator

LONG_TILE_LENGTH = 2048
"""Long enough that what a product does once for each tile costs little."""

CACHED_CELLS = 2**17
"""So many float64 cells stay in cache from casting to multiplying."""

SINGLE_RANGE = (1e-15, 1e15)
"""Of a column's norm, so that float32 holds its products."""

CENTRING_COPIES = 6
"""Of a sparse block, to fill its gaps and measure it, were all its columns just over half full."""

_EXACT_LIMIT = 2**24  # float32 holds every integer up to here
_LEAST_EXACT_DEPTH = 512
_ORIGIN_SAMPLE = 31
_MOST_SWEEPS = 4  # for so few rows, packing the block costs more than sweeping it for each
_MOST_MIRRORED = 1024
_BANDS, _LEAST_BAND_CELLS = 64, 2**16
_BAND_CELL_BYTES = 48  # a sparse product, its coordinates, and the cells that it adds to


Operand: TypeAlias = Any
"""A block, dense or sparse. SciPy's arrays have no types to check against."""


class Product(Protocol):
    piece_length: int
    """How many rows to measure and multiply at once."""

    def origin(self, x: Operand, weights: Floats) -> Floats:
        """A typical value of each column."""

    def measure(self, x: Operand, origin: Floats) -> Operand:
        """x - origin in this product's form, or None if the values do not suit it."""

    def add_gram(self, total: Floats, block: Operand) -> None:
        """Add `block.T @ block` to the lower triangle of `total`."""


def choose_product(x: Operand, single: bool, unscaled: bool) -> Product | None:
    """`unscaled` says that neither weights nor scales will multiply the block."""
    if is_sparse(x):
        return SparseProduct()
    if unscaled and x.dtype.kind in "biu":
        return _IntegerProduct(fallback=single)
    return _SingleProduct() if single else None


def is_sparse(block: object) -> bool:
    return hasattr(block, "nnz")


def kept_rows(tile: Operand, kept: Mask) -> Operand:
    """Of a sparse block or a `MaskedTile`, which is copied only if some are left out."""
    if is_sparse(tile):
        return tile if kept.all() else tile[kept]
    return tile.rows(kept)


def centred_operator(x: sparray, centre: Floats) -> LinearOperator:
    """x - centre for a sparse block, as an operator that never forms it.

    Only columns that are mostly filled are centred before the product. The mean of any other is
    no larger than its spread.
    """
    from scipy.sparse.linalg import LinearOperator

    origin = centre * (2 * column_counts(x) > x.shape[0])
    measured, rest = SparseProduct().measure(x, origin), centre - origin

    def times(vectors: Floats) -> Floats:
        products: Floats = measured @ vectors
        products -= rest @ vectors
        return products

    def transposed_times(vectors: Floats) -> Floats:
        products: Floats = measured.T @ vectors
        products -= np.multiply.outer(rest, vectors.sum(axis=0))
        return products

    return LinearOperator(
        x.shape, times, transposed_times, matmat=times, rmatmat=transposed_times, dtype=float
    )


def sparse_gram_bytes(order: int) -> int:
    """What adding a sparse block's product to a matrix takes, beside copies of the block."""
    return _BAND_CELL_BYTES * order * min(order, _band_length(order))


def _band_length(order: int) -> int:
    return max(1, order // _BANDS, _LEAST_BAND_CELLS // order)


def column_counts(x: sparray) -> Block:
    if x.format == "csc":
        return np.diff(x.indptr).astype(np.intp)
    return np.bincount(x.tocsr().indices, minlength=x.shape[1])


def exact_products(left: Floats, block: Operand) -> Floats:
    """`left @ block` in float64."""
    products = np.zeros((len(left), block.shape[1]))
    for rows, piece in _in_double(block):
        if len(left) <= _MOST_SWEEPS and not is_sparse(piece):
            products += (left[:, None, rows] @ piece)[:, 0]
        else:
            products += left[:, rows] @ piece
    return products


def products_and_squares(left: Floats, block: Operand) -> tuple[Floats, Floats]:
    """`left @ block` and `left[0] @ block**2` in float64, in one sweep."""
    products, squares = np.zeros((len(left), block.shape[1])), np.zeros(block.shape[1])
    for rows, piece in _in_double(block):
        products += left[:, rows] @ piece
        squared = piece.power(2) if is_sparse(piece) else np.square(piece, out=piece)
        squares += left[0, rows] @ squared
    return products, squares


def _in_double(block: Operand) -> Iterator[tuple[slice, Operand]]:
    """Cast no more of a float32 block at once than stays in cache."""
    if block.dtype == np.float64:
        yield slice(None), block
        return
    for rows in spans(len(block), max(1, CACHED_CELLS // block.shape[1])):
        yield rows, block[rows].astype(float)


class SparseProduct:
    piece_length = sys.maxsize

    def origin(self, x: Operand, weights: Floats) -> Floats:
        origin = np.zeros(x.shape[1])
        if len(filled := np.flatnonzero(weights @ (x != 0) > weights.sum() / 2)):
            sample = x[_even_rows(weights)][:, filled].toarray()
            origin[filled] = np.sort(sample, axis=0)[_ORIGIN_SAMPLE // 2]
        return origin

    def measure(self, x: sparray, origin: Floats) -> sparray:
        from scipy.sparse import csc_array, csr_array

        if not origin.any():
            return x
        layout = csc_array if x.format == "csc" else csr_array
        return x - layout(np.ones((x.shape[0], 1))) @ layout(origin[None])

    def add_gram(self, total: Floats, block: Operand) -> None:
        by_rows, by_columns = block.tocsr(), block.T.tocsr()
        for band in spans(len(total), _band_length(len(total))):
            product = (by_columns[band] @ by_rows).tocoo()
            total[band][product.row, product.col] += product.data


class _SingleProduct:
    piece_length = sys.maxsize

    def origin(self, x: Block, weights: Floats) -> Floats:
        return _median(x, weights)

    def measure(self, x: Block, origin: Floats) -> Block | None:
        if np.can_cast(x.dtype, "f4") and (origin.astype("f4") == origin).all():
            measured = subtract_row(x.astype("f4"), origin)
        else:
            measured = np.subtract(x, origin, out=np.empty_like(x, "f4"), casting="unsafe")
        return measured if x.dtype.kind != "f" or self._squares_fit(x, measured, origin) else None

    def add_gram(self, total: Floats, block: Block) -> None:
        # NumPy has OpenBLAS fill the other triangle. For a narrow block with contiguous rows that
        # is a fifth quicker, even after NumPy has mirrored it.
        if block.flags.c_contiguous and len(total) <= _MOST_MIRRORED:
            total += block.T @ block
        else:
            single_gram(total, block)

    def _squares_fit(self, x: Block, measured: Block, origin: Floats) -> bool:
        squares = np.einsum("ij,ij->j", measured, measured)
        tiny = squares < SINGLE_RANGE[0] ** 2
        return bool((squares < SINGLE_RANGE[1] ** 2).all() and (x[:, tiny] == origin[tiny]).all())


class DoubleProduct:
    """Plain float64, which spares the sweeps that centre each tile exactly."""

    piece_length = 256  # so many rows stay in cache
    least_length = 1024  # a shorter block gains nothing

    def origin(self, x: Block, weights: Floats) -> Floats:
        return _median(x, weights)

    def measure(self, x: Block, origin: Floats) -> Block:
        return subtract_row(x.astype(float), origin)

    def add_gram(self, total: Floats, block: Block) -> None:
        add_gram(total, block)


def _median(x: Block, weights: Floats) -> Floats:
    """Of a sample of rows. Each is one of the column's own values."""
    return np.asarray(np.sort(x[_even_rows(weights)], axis=0)[_ORIGIN_SAMPLE // 2], dtype=float)


def _even_rows(weights: Floats) -> Indices:
    """Evenly spaced by weight."""
    ends = np.cumsum(weights)
    return ends.searchsorted((np.arange(_ORIGIN_SAMPLE) + 0.5) / _ORIGIN_SAMPLE * ends[-1])


class _IntegerProduct(_SingleProduct):
    """Sums of products of integers are exact in float32 while they stay within 2²⁴."""

    def __init__(self, fallback: bool) -> None:
        self._fallback, self._depth = fallback, LONG_TILE_LENGTH

    def measure(self, x: Block, origin: Floats) -> Block | None:
        largest = max(1.0, int(x.max()) - origin.min(), origin.max() - int(x.min()))
        depth = int(_EXACT_LIMIT // largest**2)
        if depth >= _LEAST_EXACT_DEPTH and (origin == origin.round()).all():
            self._depth = depth
        elif not self._fallback:
            return None
        return super().measure(x, origin)

    def add_gram(self, total: Floats, block: Block) -> None:
        for rows in spans(len(block), self._depth):
            super().add_gram(total, block[rows])


def scale_block(block: Operand, by_row: Floats, by_column: Floats | None = None) -> Operand:
    """Multiply a measured block's rows and columns, in place if it is dense."""
    for factors in (by_row[:, None], by_column):
        if factors is None or (factors == 1).all():
            continue
        if is_sparse(block):
            block = (block * factors).asformat(block.format)
        else:
            block *= factors.astype(block.dtype)
    return block
