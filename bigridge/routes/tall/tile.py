"""Rows of a regression, on their way into an accumulator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Indices, Mask, spans
from bigridge.blocks.compressed import rows_with
from bigridge.blocks.dataset import RowValues
from bigridge.numerics.moments import Moments
from bigridge.numerics.products import Operand, is_sparse


class RowTile(NamedTuple):
    """b rows of X, the other values of those rows, and the gaps in X, if there are any."""

    x: Operand
    values: RowValues
    gaps: Mask | None

    def take(self, rows: Indices) -> RowTile:
        """These ascending rows. If that is all of them, nothing is copied."""
        return self if len(rows) == self.x.shape[0] else self.part(rows)

    def part(self, rows: Indices | slice) -> RowTile:
        gaps = None if self.gaps is None else self.gaps[rows]
        return RowTile(self.x[rows], self.values.take(rows), gaps)

    def with_dense_gaps(self, length: int) -> Iterator[RowTile]:
        """Only dense rows can be imputed, so a sparse tile's rows with gaps come apart, as such."""
        if self.gaps is None or not is_sparse(self.x):
            yield self
            return
        has_gaps, whole = rows_with(self.x, self.gaps), self._replace(gaps=None)
        yield whole.part(np.flatnonzero(~has_gaps))
        rows = np.flatnonzero(has_gaps)
        for span in spans(len(rows), length):
            x = self.x[rows[span]].toarray()
            yield RowTile(x, self.values.take(rows[span]), np.isnan(x))

    def add_to(self, moments: Moments, responses: Indices | slice, single: bool) -> None:
        parts = self.x, self.values.covariates, self.values.responses[:, responses]
        gaps = self.gaps if self.gaps is not None and self.gaps.any() else None
        moments.add(parts, self.values.weights, gaps, single)


class Batch:
    """Copies of up to `capacity` rows from dense tiles, all with the dtype of the first."""

    def __init__(self, first: RowTile, capacity: int) -> None:
        self._x = np.empty((capacity, first.x.shape[1]), first.x.dtype)
        self._values: list[RowValues] = []
        self._length = 0
        self._has_gaps = False

    def has_room(self, tile: RowTile, rows: Indices) -> bool:
        return tile.x.dtype == self._x.dtype and self._length + len(rows) <= len(self._x)

    def append(self, tile: RowTile, rows: Indices) -> None:
        start, self._length = self._length, self._length + len(rows)
        self._x[start : self._length] = tile.x[rows]
        self._values.append(tile.values.take(rows))
        self._has_gaps |= tile.gaps is not None

    def joined(self) -> RowTile:
        """Its responses are a copy, which the caller may change."""
        x = self._x[: self._length]
        values = RowValues._make(map(np.concatenate, zip(*self._values, strict=True)))
        return RowTile(x, values, np.isnan(x) if self._has_gaps else None)
