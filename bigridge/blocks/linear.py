"""Linear functions of a source's columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Block, Floats, shifted, span_length, spans, whole_chunks
from bigridge.blocks.source import COLUMNS, ROWS, Key, Source
from bigridge.blocks.views import View

if TYPE_CHECKING:
    from scipy.sparse import sparray

_PIECE_CELLS = 2**18


class RowFunction(View):
    """`function` of whole rows, (b, p) to (b, width)."""

    def __init__(self, source: Source, function: Callable[[Floats], Floats], width: int) -> None:
        shape, chunks = (source.shape[ROWS], width), (source.chunks[ROWS], width)
        super().__init__([source], shape, np.dtype(float), chunks)
        self._function = function
        self.read_copies = source.read_copies + 3

    def _read(self, key: Key) -> Block:
        return self._function(self.parts[0].read(key[ROWS]))[:, key[COLUMNS]]


class LinearMap(View):
    """The source times a narrow matrix (p, k), plus `base`. Only columns that count are read."""

    def __init__(
        self, source: Source, matrix: Floats | sparray, base: Source | None = None
    ) -> None:
        self._matrix = matrix
        shape = base.stored_shape if base else (source.shape[ROWS], matrix.shape[1])
        chunks = (source.chunks[ROWS], shape[-1])
        super().__init__([source, base] if base else [source], shape, np.dtype(float), chunks)
        if base:
            self.label, self.column_names = base.label, base.column_names

    def _read(self, key: Key) -> Block:
        source, rows = self.parts[0], key[ROWS]
        total = np.zeros((span_length(rows), self._matrix.shape[1]))
        height, width = self._piece(span_length(rows))
        for columns in source.cut(COLUMNS, width):
            if abs(factors := self._matrix[columns]).sum():
                for band in spans(len(total), height):
                    total[band] += source.read(shifted(band, rows.start), columns) @ factors
        if len(self.parts) > 1:
            total = total + self.parts[1].read(rows)
        return total[:, 0] if self.is_vector else total[:, key[COLUMNS]]

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return super().read_bytes(n_rows, n_columns) + self.parts[0].read_bytes(
            *self._piece(n_rows)
        )

    def _piece(self, n_rows: int) -> tuple[int, int]:
        """How much of the source is read at once. A caller may well ask for all the rows."""
        (chunk_rows, chunk_columns), n_columns = self.parts[0].chunks, self.parts[0].shape[COLUMNS]
        band = max(1, min(n_rows, whole_chunks(_PIECE_CELLS // n_columns, chunk_rows)))
        return band, min(n_columns, whole_chunks(_PIECE_CELLS // band, chunk_columns))
