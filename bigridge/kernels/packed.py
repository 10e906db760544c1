"""Tiles of hard calls at two bits each, multiplied by the tables of `lookup.py`.

A table is built for four lines of the dimension that a product sums over. If those are variants it
holds their centred values, and a missing call is just a fourth code. If they are samples, all the
variants must share it. Each variant is then measured from the count nearest its centre, and the
rest of its centring, and its missing calls, are added afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Floats, Indices, round_up, spans
from bigridge.blocks.source import PackedCalls
from bigridge.kernels import bits, lookup
from bigridge.kernels.bits import CALLS_IN_WORD, COUNTS, OFFSETS
from bigridge.kernels.tile import CentredTile, Positions, Scatter, Tile
from bigridge.kernels.vectors import VECTOR_BYTES
from bigridge.numerics.blas import add_outer
from bigridge.numerics.threads import share_out
from bigridge.strides import is_column_major
from bigridge.thresholds import thresholds

_SUMMED_LINES = lookup.SUMMED_WORDS * CALLS_IN_WORD
_LARGEST_SUM = 2**31 - _SUMMED_LINES  # in int32, with room for each term's rounding


class PackedTile(Tile):
    """`words` (⌈n / 32⌉, b) has the samples as its lines. The bits beyond the last one are 0."""

    def __init__(self, words: Block, n_rows: int) -> None:
        self.words, self.shape = words, (n_rows, words.shape[1])

    @classmethod
    def of(cls, calls: Block) -> Self | None:
        """From int8 counts (n, b), with `MISSING_CALL`; None if there is any other value."""
        by_columns = is_column_major(calls)
        places = np.ascontiguousarray(calls.T if by_columns else calls, "i1")
        words = np.empty((_n_words(places.shape[1]), len(places)), np.uint64)
        if not bits.pack(places, words):
            return None
        return cls(words if by_columns else _transposed(words, calls.shape[1]), len(calls))

    @classmethod
    def side_by_side(cls, pieces: Iterable[PackedCalls], shape: tuple[int, int]) -> Self:
        """From the pieces of a source that is packed already."""
        words, start = np.empty((_n_words(shape[0]), shape[1]), np.uint64), 0
        for codes, rows in pieces:
            padded = np.zeros((len(codes), round_up(codes.shape[1], 8)), "u1")
            padded[:, : codes.shape[1]] = codes
            piece = cls(padded.view("<u8").T, 4 * codes.shape[1]).rows(rows)
            words[:, start : start + len(codes)] = piece.words
            start += len(codes)
        return cls(words, shape[0])

    def rows(self, positions: Positions) -> Self:
        rows = np.arange(self.shape[0])[positions]
        if len(rows) and rows[0] % CALLS_IN_WORD == 0 and (np.diff(rows) == 1).all():
            words = self.words[rows[0] // CALLS_IN_WORD :][: _n_words(len(rows))]
            words = np.array(words, np.uint64, order="C")
            words[-1] &= np.uint64(2**64 - 1 >> 2 * (-len(rows) % CALLS_IN_WORD))
        else:
            words = _transposed(self.turned().take(rows, axis=1), self.shape[1])
        return type(self)(words, len(rows))

    def columns(self, positions: Positions) -> Self:
        return type(self)(np.ascontiguousarray(self.words[:, positions]), self.shape[0])

    @classmethod
    def stacked(cls, tiles: Sequence[Self]) -> Self:
        turned = np.hstack([tile.turned() for tile in tiles])
        return cls(_transposed(turned, tiles[0].shape[1]), turned.shape[1])

    def turned(self) -> Block:
        """Words (⌈b / 32⌉, n) that have the variants as their lines."""
        return _transposed(self.words, self.shape[0])

    def to_array(self) -> Floats:
        return self.centred(np.zeros(self.shape[1]), np.full(self.shape[1], np.nan)).to_array()

    def gaps_by_row(self) -> Indices:
        turned = self.turned()
        turned &= ~(turned >> np.uint64(1)) & bits.LOW_BITS
        return np.bitwise_count(turned).sum(axis=0, dtype=np.intp)

    def gap_sums(self, vectors: Floats) -> Floats:
        _require(len(vectors) == self.shape[0])
        totals = np.zeros((self.shape[1], vectors.shape[1]))
        bits.add_at_gaps(self.words, _own(vectors, float), totals)
        return totals

    def gap_products(self, vectors: Floats) -> Floats:
        """Calls are small, so this difference of two products loses no digits that matter."""
        one_filled = self.centred(np.zeros(self.shape[1]), np.ones(self.shape[1]))
        return one_filled.matmat(vectors) - self.zero_filled().matmat(vectors)

    def centred(self, centre: Floats, fill: Floats) -> CentredPacked:
        return CentredPacked(self, centre, fill)


@dataclass(frozen=True)
class CentredPacked(CentredTile):
    """The calls stay as they are, and each product works out what their codes mean."""

    tile: PackedTile
    centre: Floats
    fill: Floats

    @property
    def nbytes(self) -> int:
        return self.tile.words.nbytes

    def matmat(self, vectors: Floats, single: bool = False) -> Floats:
        return _product(self.tile.turned(), self._meanings(), vectors, single)

    def rmatmat(self, vectors: Floats, single: bool = False) -> Floats:
        return _Offsets.of(self).rmatmat(vectors, single)

    def sums(self, vectors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        offsets = _Offsets.of(self)
        return offsets.rmatmat(vectors, single=False), offsets.squares(weights)

    def to_array(self) -> Floats:
        values = np.empty(self.tile.shape)
        bits.unpack(self.tile.words, _own(self._meanings().T, float), values)
        return values

    def add_row_gram(self, total: Floats, root: Floats, scales: Floats) -> None:
        _add_gram(self.tile.turned(), self._products(scales), root, total)

    def add_rounded_row_gram(
        self, total: Floats, root: Floats, scales: Floats, probes: Floats
    ) -> Floats:
        """Each term is rounded to a multiple of a unit, and those are summed exactly in int32.

        Unlike that of float32, this error does not grow with the largest eigenvalue.
        """
        turned, products, units = self.tile.turned(), self._products(scales), []
        for lines in spans(len(products), _SUMMED_LINES):
            # By Cauchy-Schwarz no sum exceeds the largest on the diagonal. So they all fit in the
            # end, and it does no harm if some wrap round on the way.
            words = turned[lines.start // CALLS_IN_WORD :]
            squares = products[lines].diagonal(axis1=1, axis2=2)
            diagonal = _product(words, squares, np.ones((len(squares), 1)), single=False)
            units.append(diagonal.max() / _LARGEST_SUM or 1.0)
            products[lines] /= units[-1]
        multiples = np.rint(products).clip(-_LARGEST_SUM, _LARGEST_SUM).astype(np.int32)
        _add_gram(turned, multiples, root, total, np.array(units))
        return self._row_gram_times(root, scales, probes)

    def add_column_gram(
        self, total: Floats, weights: Floats, vectors: Floats, single: bool
    ) -> Scatter:
        """It is exact: the offsets are multiplied in int32 if there are no weights, or in float64.

        The rest of D is R = shift + in_gaps at each gap. It adds RᵀWH + HᵀWR, for H = D - R/2.
        """
        tile, offsets = self.tile, _Offsets.of(self)
        products = weights[:, None, None] * np.outer(OFFSETS, OFFSETS)
        exact = products.astype(np.int32) if (weights == 1).all() else products
        _add_gram(offsets.words, exact, offsets.sign, total)
        shift, in_gaps = offsets.shift, offsets.in_gaps
        if shift.any() or in_gaps.any():
            for strip in spans(len(total), thresholds.packed_strip):
                centre, fill = (self.centre + shift / 2)[strip], (self.fill - in_gaps / 2)[strip]
                half = tile.columns(strip).centred(centre, fill).to_array()
                half *= weights[:, None]
                rest = in_gaps[:, None] * tile.gap_sums(half)
                add_outer(rest, shift, half.sum(axis=0))
                total[strip.start :, strip] += rest[strip.start :]
                total[strip, : strip.stop] += rest[: strip.stop].T
        return Scatter(offsets.rmatmat(vectors, single=False))

    def lower_products(
        self, lower: Block, root: Floats, scales: Floats
    ) -> Iterator[tuple[slice, Block]]:
        offsets, single = _Offsets.of(self), lower.dtype == np.float32
        for band in spans(len(lower), thresholds.packed_strip):
            products = offsets.rmatmat(lower[band, : band.stop].T, single, root[: band.stop])
            products *= scales[:, None]
            yield band, products.T

    def _meanings(self) -> Floats:
        """The value of D for each column and code, (b, 4)."""
        return np.where(np.isnan(COUNTS), self.fill[:, None], COUNTS) - self.centre[:, None]

    def _products(self, scales: Floats) -> Floats:
        """What each column adds to ZZᵀ for two rows that have these codes, (b, 4, 4)."""
        values = self._meanings() * scales[:, None]
        return values[:, :, None] * values[:, None, :]


@dataclass(frozen=True)
class _Offsets:
    """D = sign · offset + shift, and `in_gaps` more at each gap. All three are (b,).

    A variant's commonest calls have the offset 0, so a rare one loses no digits to its centring.
    """

    tile: PackedTile
    words: Block
    sign: Floats
    shift: Floats
    in_gaps: Floats

    @classmethod
    def of(cls, centred: CentredPacked) -> Self:
        tile, typical = centred.tile, np.rint(centred.centre).clip(0, 2)
        has_gaps = bits.recode(tile.words, typical, words := np.empty_like(tile.words))
        sign = np.where(typical == 2, -1.0, 1.0)
        in_gaps = np.where(has_gaps, centred.fill - typical, 0)
        return cls(tile, words, sign, typical - centred.centre, in_gaps)

    def rmatmat(self, vectors: Block, single: bool, root: Floats | None = None) -> Floats:
        """Dᵀ times diag(root) · `vectors`, which may be for only the first rows."""
        root = np.ones(len(vectors)) if root is None else root
        gaps = (self.tile.words, self.sign * self.in_gaps) if self.in_gaps.any() else None
        products = _product(self.words, OFFSETS, vectors, single, root, gaps)
        products *= self.sign[:, None]
        if self.shift.any():
            add_outer(products, self.shift, root @ vectors)
        return products

    def squares(self, weights: Floats) -> Floats:
        """The transpose of D's squares, times `weights` (n, m)."""
        sign, shift, in_gaps = (each[:, None] for each in (self.sign, self.shift, self.in_gaps))
        squares = _product(self.words, OFFSETS**2, weights, single=False)
        if self.shift.any():
            squares += 2 * sign * shift * _product(self.words, OFFSETS, weights, single=False)
            squares += shift**2 * weights.sum(axis=0)
        if self.in_gaps.any():
            squares += in_gaps * (in_gaps + 2 * shift) * self.tile.gap_sums(weights)
        return squares


def _product(
    words: Block,
    meanings: Floats,
    vectors: Block,
    single: bool,
    root: Floats | None = None,
    gaps: tuple[Block, Floats] | None = None,
) -> Floats:
    """`lookup.add_product` as a new array. `meanings` may be the same four for every line."""
    (n_lines, k), dtype = vectors.shape, np.dtype("f4" if single else float)
    meanings = _own(np.broadcast_to(meanings, (n_lines, 4)), dtype)
    root = np.ones(n_lines) if root is None else _own(root, float)
    _require(len(root) == n_lines <= CALLS_IN_WORD * len(words))
    totals = np.zeros((words.shape[1], round_up(k, VECTOR_BYTES // dtype.itemsize)))
    gaps = gaps or (words[:0], np.empty(0))
    share_out(partial(lookup.add_product, words, meanings, vectors, root, *gaps, totals))
    return totals[:, :k]


def _add_gram(
    words: Block, products: Block, root: Floats, total: Floats, units: Floats | None = None
) -> None:
    """`lookup.add_gram`, for `products` that may stop short of the end of the last word."""
    _require(total.shape == (words.shape[1], len(root)) == total.T.shape)
    padded = np.pad(products, [(0, CALLS_IN_WORD * len(words) - len(products)), (0, 0), (0, 0)])
    units = np.ones(len(words)) if units is None else units
    share_out(partial(lookup.add_gram, words, padded, units, _own(root, float), total))


def _require(fits: bool) -> None:
    """The kernels check no index, so a wrong shape would corrupt memory."""
    if not fits:
        raise ValueError("the shapes do not make a product")


def _transposed(words: Block, n_lines: int) -> Block:
    turned = np.empty((_n_words(words.shape[1]), n_lines), np.uint64)
    bits.transpose(_own(words, np.uint64), turned)
    return turned


def _own(array: Block, dtype: DTypeLike) -> Block:
    """In the one layout that the kernels are compiled for."""
    return np.require(array, dtype, ["C", "W", "A", "E"])


def _n_words(n_lines: int) -> int:
    return math.ceil(n_lines / CALLS_IN_WORD)
