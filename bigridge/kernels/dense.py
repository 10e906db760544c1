"""Tiles of any dtype, centred a piece at a time so that their float64 form stays in cache."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Floats, Indices, Mask, even_spans, reciprocal, spans
from bigridge.blocks.source import MISSING_CALL, oriented
from bigridge.kernels.tile import CentredTile, Positions, Scatter, Tile
from bigridge.numerics.blas import (
    add_gram,
    add_lower,
    add_product,
    for_blas,
    single_gram,
    subtract_row,
)
from bigridge.numerics.cholesky import symmetric_times
from bigridge.numerics.rounding import N_PROBES, rounding_probes
from bigridge.strides import is_column_major, take
from bigridge.thresholds import thresholds

if TYPE_CHECKING:
    from scipy.sparse import sparray

_Window: TypeAlias = tuple[slice, slice]

_LEAST_LISTED, _SPARSE_GAP_SHARE = 32, 0.05
_EXACT_LIMIT = 2**24  # float32 holds every integer up to here
_LEAST_EXACT_DEPTH = 512
_SINGLE_RANGE = 1e-30, 1e30  # of a sum of squares, so that float32 holds all its terms that count


class DenseTile(Tile):
    """Values as they are stored, by rows or by columns.

    Args:
        are_calls: Whether `MISSING_CALL` marks a gap, as what is not finite does among floats.
    """

    def __init__(self, values: Block, are_calls: bool = False) -> None:
        self.values, self.shape, self._are_calls = values, values.shape, are_calls
        self._is_unsearched = are_calls or values.dtype.kind == "f"
        self._gaps: Mask | None = None
        self._listed_gaps: sparray | None = None

    @property
    def gaps(self) -> Mask | None:
        """None if there are none. They are sought on first use, when the tile is in cache."""
        if self._is_unsearched:
            is_present = (
                self.values != MISSING_CALL if self._are_calls else np.isfinite(self.values)
            )
            self._gaps, self._is_unsearched = None if is_present.all() else ~is_present, False
        return self._gaps

    def rows(self, positions: Positions) -> Self:
        return self._part(positions, axis=0)

    def columns(self, positions: Positions) -> Self:
        return self._part(positions, axis=1)

    @classmethod
    def stacked(cls, tiles: Sequence[Self]) -> Self:
        return cls(np.concatenate([tile.values for tile in tiles]), tiles[0]._are_calls)

    def to_array(self) -> Floats:
        values = self.values.astype(float)
        if self._are_calls:
            values[values == MISSING_CALL] = np.nan
        return values

    def gaps_by_row(self) -> Indices:
        if self.gaps is None:
            return np.zeros(self.shape[0], np.intp)
        return np.count_nonzero(self.gaps, axis=1)

    def infinite_rows(self) -> Mask:
        return np.logical_or.reduce(np.isinf(self.values), axis=1)

    def gap_sums(self, vectors: Floats) -> Floats:
        gaps, n_columns = self.gaps, self.shape[1]
        if gaps is None:
            return np.zeros((n_columns, vectors.shape[1]))
        # Listing the gaps costs more than a sweep does, and so is only for many vectors.
        if (
            vectors.shape[1] > _LEAST_LISTED
            and np.count_nonzero(gaps) < _SPARSE_GAP_SHARE * gaps.size
        ):
            from scipy.sparse import csr_array

            if self._listed_gaps is None:
                self._listed_gaps = csr_array(gaps.T)
            return self._listed_gaps @ vectors
        return DenseTile(gaps.view("i1")).zero_filled().rmatmat(vectors)

    def gap_products(self, vectors: Floats) -> Floats:
        if self.gaps is None:
            return np.zeros((self.shape[0], vectors.shape[1]))
        return DenseTile(self.gaps.view("i1")).zero_filled().matmat(vectors)

    def centred(self, centre: Floats, fill: Floats) -> CentredDense:
        return CentredDense(self.values, self.gaps, centre, fill - centre)

    def _part(self, positions: Positions, axis: int) -> Self:
        if isinstance(positions, slice):
            values = self.values[:, positions] if axis else self.values[positions]
        else:
            values = take(self.values, positions, axis)
        part = type(self)(values, self._are_calls)
        part._is_unsearched = self._is_unsearched or self._gaps is not None
        return part


@dataclass(frozen=True)
class CentredDense(CentredTile):
    """`values` less `centre`, except at the `gaps`, where a column has its `in_gaps`."""

    values: Block
    gaps: Mask | None
    centre: Floats
    in_gaps: Floats

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.gaps is None else self.gaps.nbytes)

    def matmat(self, vectors: Floats, single: bool = False) -> Floats:
        total = np.zeros((len(self.values), vectors.shape[1]))
        for rows, columns, piece in self._pieces("f4" if single else float):
            _add_product(total[rows], piece, vectors[columns])
        return total

    def rmatmat(self, vectors: Floats, single: bool = False) -> Floats:
        total = np.zeros((len(self.centre), vectors.shape[1]))
        for rows, columns, piece in self._pieces("f4" if single else float):
            _add_product(total[columns], piece.T, vectors[rows])
        return total

    def sums(self, vectors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        sums, squares = (np.zeros((len(self.centre), each.shape[1])) for each in (vectors, weights))
        for rows, columns, piece in self._pieces(float):
            _add_product(sums[columns], piece.T, vectors[rows])
            _add_product(squares[columns], np.square(piece, out=piece).T, weights[rows])
        return sums, squares

    def to_array(self, dtype: DTypeLike = float) -> Block:
        values = np.empty_like(self.values, dtype)
        for rows, columns in self._windows():
            self._write(values[rows, columns], rows, columns)
        return values

    def scaled(self, root: Floats, scales: Floats, dtype: DTypeLike = float) -> Block:
        is_weighted = (root != 1).any()
        if not is_weighted and (scales == 1).all():
            return self.to_array(dtype)
        values = np.empty_like(self.values, dtype)
        for rows, columns, piece in self._pieces(float):  # whose range holds any units
            if is_weighted:
                piece *= root[rows, None]
            np.multiply(piece, scales[columns], out=values[rows, columns], casting="same_kind")
        return values

    def add_row_gram(self, total: Floats, root: Floats, scales: Floats) -> None:
        if self.gaps is None and (root == 1).all() and np.isin(scales, (0, 1)).all():
            whole = CentredDense(self.values, None, np.round(self.centre), self.in_gaps)
            if whole._add_integers(total, scales, axis=1):
                return
        add_gram(total, self.scaled(root, scales).T)

    def add_rounded_row_gram(
        self, total: Floats, root: Floats, scales: Floats, probes: Floats
    ) -> Floats:
        """The diagonal is summed in float64: its terms do not cancel, so it would round worst."""
        rounded, images = np.empty_like(self.values, "f4"), np.zeros(probes.shape)
        diagonal = total.diagonal().copy()
        for _, columns, piece in self._pieces(float, self._whole_lines(1, thresholds.piece_cells)):
            if (root != 1).any():
                piece *= root[:, None]
            rounded[:, columns] = np.multiply(piece, scales[columns], out=piece)
            add_product(along := np.zeros((piece.shape[1], probes.shape[1])), piece.T, probes)
            add_product(images, piece, along)
            diagonal += np.einsum("ij,ij->i", piece, piece)
        product = single_gram(rounded.T)
        del rounded
        if _is_in_range(product.diagonal()).all():
            add_lower(total, product)
            np.fill_diagonal(total, diagonal)
        else:
            self.add_row_gram(total, root, scales)
        return images

    def add_column_gram(
        self, total: Floats, weights: Floats, vectors: Floats, single: bool
    ) -> Scatter:
        ones, root = np.ones(len(self.centre)), np.sqrt(weights)
        if (weights == 1).all() and self._add_integers(total, ones, axis=0):
            return Scatter(self.rmatmat(vectors))
        if single:
            product = single_gram(self.scaled(root, ones, "f4"))
            if self._is_zero(~_is_in_range(product.diagonal())):
                add_lower(total, product)
                return self._measured(product, weights, vectors)
        products = np.zeros((len(ones), vectors.shape[1]))
        cells = max(thresholds.piece_cells, thresholds.least_product_depth * len(ones))
        for rows, _, piece in self._pieces(float, self._whole_lines(0, cells)):
            _add_product(products, piece.T, vectors[rows])
            if (root[rows] != 1).any():
                piece *= root[rows, None]
            add_gram(total, piece)
        return Scatter(products)

    def _measured(self, product: Block, weights: Floats, vectors: Floats) -> Scatter:
        """Compare a float32 DᵀWD with the exact one, along probes on the scale of the columns."""
        norms, k = np.sqrt(product.diagonal().astype(float))[:, None], vectors.shape[1]
        probes = rounding_probes(len(norms)) * reciprocal(norms)
        sums = np.zeros((k + N_PROBES, len(norms)))
        for rows, _, piece in self._pieces(float, self._whole_lines(0, 2 * thresholds.piece_cells)):
            sums += np.vstack([vectors[rows].T, (piece @ probes).T * weights[rows]]) @ piece
        return Scatter(sums[:k].T, (symmetric_times(product, probes) - sums[k:].T) * norms)

    def _add_integers(self, total: Floats, scales: Floats, axis: int) -> bool:
        """Sum over `axis` in float32 if that is exact, as for small integers. Say whether it is."""
        constants = np.append(self.centre, self.in_gaps)
        if self.values.dtype.kind == "f" or (constants != np.round(constants)).any():
            return False
        values = self.scaled(np.ones(len(self.values)), scales, "f4").swapaxes(0, axis)
        depth = int(_EXACT_LIMIT // max(1.0, float(values.max()), -float(values.min())) ** 2)
        if depth < _LEAST_EXACT_DEPTH:
            return False
        for lines in spans(len(values), depth):
            add_lower(total, single_gram(values[lines]))
        return True

    def _is_zero(self, columns: Mask) -> bool:
        """Whether these columns are exactly 0."""
        is_zero = self.values[:, columns] == self.centre[columns]
        if self.gaps is not None:
            is_zero = np.where(self.gaps[:, columns], self.in_gaps[columns] == 0, is_zero)
        return bool(is_zero.all())

    def _pieces(
        self, dtype: DTypeLike, windows: list[_Window] | None = None
    ) -> Iterator[tuple[slice, slice, Block]]:
        """Yield each window and its values, all in one buffer."""
        windows = windows or self._windows()
        if windows:
            buffer = np.empty_like(self.values[windows[0]], dtype)
        for rows, columns in windows:
            n, b = self.values[rows, columns].shape
            yield rows, columns, self._write(buffer[:n, :b], rows, columns)

    def _whole_lines(self, axis: int, cells: int) -> list[_Window]:
        """Runs of whole rows (axis 0) or whole columns (axis 1), of up to so many `cells`."""
        length, breadth = oriented(axis, *self.values.shape)
        runs = even_spans(length, max(1, cells // max(1, breadth)))
        return [oriented(axis, run, slice(None)) for run in runs]

    def _windows(self) -> list[_Window]:
        """Rectangles that stay in cache, as long as they can be the way that the values lie."""
        by_columns = is_column_major(self.values)
        across, along = self.values.T.shape if by_columns else self.values.shape
        runs = even_spans(
            along,
            math.ceil(thresholds.piece_cells / max(1, min(across, thresholds.least_product_depth))),
        )
        bands = even_spans(across, max(1, thresholds.piece_cells // runs[0].stop)) if runs else []
        return [(run, band) if by_columns else (band, run) for band in bands for run in runs]

    @np.errstate(over="ignore", invalid="ignore")  # at gaps, and beyond float32's range
    def _write(self, piece: Block, rows: slice, columns: slice) -> Block:
        """Put this window of D in `piece`, with no more than the rounding of each result."""
        values, centre = self.values[rows, columns], self.centre[columns]
        if piece.dtype == float or np.can_cast(values.dtype, piece.dtype):
            piece[:] = values
            subtract_row(piece, rounded := centre.astype(piece.dtype))
            if (rest := centre - rounded).any():
                subtract_row(piece, rest)
        else:
            np.subtract(values, centre, out=piece, casting="unsafe")
        if self.gaps is not None:
            np.copyto(
                piece, self.in_gaps[columns].astype(piece.dtype), where=self.gaps[rows, columns]
            )
        return piece


def _add_product(total: Floats, piece: Block, vectors: Floats) -> None:
    """`total += piece @ vectors`, multiplied in the piece's precision."""
    vectors = for_blas(vectors, piece.dtype)
    if piece.dtype == total.dtype:
        add_product(total, piece, vectors)
    else:
        add_product(product := np.zeros_like(total, piece.dtype), piece, vectors)
        total += product


def _is_in_range(squares: Block) -> Mask:
    return (_SINGLE_RANGE[0] < squares) & (squares < _SINGLE_RANGE[1])
