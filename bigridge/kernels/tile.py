"""A rectangle of X as it is stored, and the products of its centred values.

Every pass multiplies X through these two classes, so each storage centres and imputes in one place.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Floats, Indices, Mask, spans
from bigridge.numerics.cholesky import lower_times
from bigridge.thresholds import thresholds

LONG_TILE_LENGTH = 2048
"""Long enough that what a product does once for each tile costs little."""


Positions: TypeAlias = slice | Indices


_SAMPLE_ROWS = 31


class Tile(ABC):
    """n rows by b columns. A gap is a cell that has no finite value."""

    shape: tuple[int, int]

    @abstractmethod
    def rows(self, positions: Positions) -> Self:
        """A tile of these rows, which may share this one's memory."""

    @abstractmethod
    def columns(self, positions: Positions) -> Self:
        """A tile of these columns, which may share this one's memory."""

    @classmethod
    @abstractmethod
    def stacked(cls, tiles: Sequence[Self]) -> Self:
        """The tiles, one below another."""

    @abstractmethod
    def to_array(self) -> Floats:
        """A float64 copy (n, b), with NaN for a missing call."""

    @abstractmethod
    def gaps_by_row(self) -> Indices:
        """How many gaps each row has."""

    @abstractmethod
    def gap_sums(self, vectors: Floats) -> Floats:
        """For each column, the sum of the rows of `vectors` (n, k) at its gaps: (b, k)."""

    @abstractmethod
    def gap_products(self, vectors: Floats) -> Floats:
        """For each row, the sum of the rows of `vectors` (b, k) at its gaps: (n, k)."""

    @abstractmethod
    def centred(self, centre: Floats, fill: Floats) -> CentredTile:
        """x - centre, with `fill` for x in the gaps. Both are (b,), and a fill may be NaN."""

    def zero_filled(self) -> CentredTile:
        """The values as they are, with 0 in the gaps."""
        zeros = np.zeros(self.shape[1])
        return self.centred(zeros, zeros)

    def infinite_rows(self) -> Mask:
        """Which rows have a gap that is an infinity."""
        return np.zeros(self.shape[0], bool)

    def where(self, kept: Mask) -> Self:
        """The rows that are `kept`. If that is all of them, nothing is copied."""
        return self if kept.all() else self.rows(np.flatnonzero(kept))

    def typical(self, weights: Floats) -> Floats:
        """One of each column's own values, near its weighted median; NaN if it has none.

        Measured from this, a constant column is exactly 0 and a mean is no larger than the spread.
        """
        ends, count = np.cumsum(weights), min(_SAMPLE_ROWS, len(weights))
        evenly = ends.searchsorted((np.arange(count) + 0.5) / count * ends[-1])
        sample = self.rows(evenly).to_array()
        sample[np.isinf(sample)] = np.nan
        sample.sort(axis=0)
        middle = np.isfinite(sample).sum(axis=0) // 2
        typical: Floats = sample[middle, np.arange(len(middle))]
        for columns in self.batches(np.isnan(typical)):
            typical[columns] = heaviest_values(self.columns(columns).to_array(), weights)
        return typical

    def batches(self, chosen: Mask) -> Iterator[Indices]:
        """The chosen columns, so few at a time that their float64 copies take little memory."""
        columns = np.flatnonzero(chosen)
        length = max(1, min(thresholds.piece_cells // self.shape[0], len(chosen) // 8))
        return (columns[span] for span in spans(len(columns), length))


class Scatter(NamedTuple):
    """What adding a tile's DᵀWD finds on the way.

    Attributes:
        products: Dᵀ times the vectors, (b, k), always in float64.
        errors: What float32 did to DᵀWD, in units of each column's square; None if it is exact.
            They add over tiles, and are for `measured_error` once the columns are scaled.
    """

    products: Floats
    errors: Floats | None = None


class CentredTile(ABC):
    """D, (n, b). With `single`, a product may round its terms to 32 bits."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that keeping it takes."""

    @abstractmethod
    def matmat(self, vectors: Floats, single: bool = False) -> Floats:
        """D times `vectors` (b, k), as a new array (n, k)."""

    @abstractmethod
    def rmatmat(self, vectors: Floats, single: bool = False) -> Floats:
        """Dᵀ times `vectors` (n, k), as a new array (b, k)."""

    @abstractmethod
    def sums(self, vectors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Dᵀ times `vectors` (n, k); and the transpose of its squares times `weights` (n, m)."""

    @abstractmethod
    def to_array(self) -> Floats:
        """A new array (n, b)."""

    @abstractmethod
    def add_row_gram(self, total: Floats, root: Floats, scales: Floats) -> None:
        """Add ZZᵀ to the lower triangle of `total`, for Z = diag(root) D diag(scales).

        A column whose centre is not 0 may be shifted by a constant, for an intercept to take up.
        """

    @abstractmethod
    def add_column_gram(
        self, total: Floats, weights: Floats, vectors: Floats, single: bool
    ) -> Scatter:
        """Add DᵀWD to the lower triangle of `total`, and multiply `vectors` (n, k) by Dᵀ."""

    def add_rounded_row_gram(
        self, total: Floats, root: Floats, scales: Floats, probes: Floats
    ) -> Floats:
        """`add_row_gram` in 32 bits, if this storage has a way. Return the exact ZZᵀ · `probes`."""
        self.add_row_gram(total, root, scales)
        return self._row_gram_times(root, scales, probes)

    def scaled(self, root: Floats, scales: Floats, dtype: DTypeLike = float) -> Block:
        """Z = diag(root) D diag(scales), as a new array."""
        values = self.to_array()
        values *= root[:, None]
        values *= scales
        return values.astype(dtype, copy=False)

    def lower_products(
        self, lower: Block, root: Floats, scales: Floats
    ) -> Iterator[tuple[slice, Block]]:
        """Yield consecutive rows of LZ, for a lower triangular L, and in its precision."""
        yield slice(0, len(lower)), lower_times(lower, self.scaled(root, scales, lower.dtype))

    def _row_gram_times(self, root: Floats, scales: Floats, vectors: Floats) -> Floats:
        images = self.rmatmat(root[:, None] * vectors) * scales[:, None] ** 2
        return root[:, None] * self.matmat(images)


def heaviest_values(values: Floats, weights: Floats) -> Floats:
    """For each column, its value in the heaviest row that has a finite one; NaN if none does."""
    is_present = np.isfinite(values)
    cells = (is_present * weights[:, None]).argmax(axis=0), np.arange(values.shape[1])
    return np.where(is_present[cells], values[cells], np.nan)
