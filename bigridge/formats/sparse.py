"""Compressed sparse matrices, in memory or stored as their three arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import scipy.sparse

from bigridge.arrays import span_length
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source
from bigridge.errors import BigridgeError


class SparseSource(Source):
    """A SciPy matrix. It is copied once unless it is compressed along its long axis."""

    read_copies = 2

    def __init__(self, matrix: Any, label: str) -> None:
        super().__init__(label, matrix.shape, matrix.dtype)
        tall = self.shape[ROWS] >= self.shape[COLUMNS]
        self._matrix = (scipy.sparse.csr_array if tall else scipy.sparse.csc_array)(
            matrix.reshape(self.shape)
        )
        self.density = self._matrix.nnz / max(1, math.prod(self.shape))

    def _read(self, key: tuple[slice, ...]) -> Any:
        return self.read_sparse(*(*key, slice(0, 1))[:2]).toarray()[
            :, 0 if self.is_vector else slice(None)
        ]

    def read_sparse(self, rows: slice, columns: slice) -> Any:
        if (
            self._matrix.format == "csr"
            and span_length(rows) == self.shape[ROWS]
            and span_length(columns) < self.shape[COLUMNS]
        ):
            self._matrix = (
                self._matrix.tocsc()
            )  # a pass by columns would scan it all for each block
        return self._matrix[rows, columns]

    def saved_by_copy(self) -> bool:
        return True


class StoredSparse(Source):
    """CSR (`axis` 0) or CSC (`axis` 1), whose arrays are sources of their own."""

    def __init__(
        self,
        label: str,
        shape: tuple[int, int],
        axis: int,
        data: Source,
        indices: Source,
        pointers: Source,
    ) -> None:
        if pointers.shape[0] != shape[axis] + 1 or indices.shape != data.shape:
            raise BigridgeError(
                f"The arrays of {label} do not fit its shape {shape}. Write it again."
            )
        self.density = data.shape[0] / max(1, math.prod(shape))
        # Lines that fill one chunk of the stored values are, in effect, decoded together.
        lines = min(
            shape[axis] * data.chunks[0] // max(1, data.shape[0]), 2**20 // max(1, shape[1 - axis])
        )
        super().__init__(
            label, shape, data.dtype, (lines, shape[1]) if axis == ROWS else (shape[0], lines)
        )
        self._axis, self._arrays = axis, (data, indices, pointers)
        self.read_copies = 1 + math.ceil(
            3 * self.density * (1 + indices.dtype.itemsize / data.dtype.itemsize)
        )
        self.portable = data.portable

    def _read(self, key: tuple[slice, ...]) -> Any:
        return self.read_sparse(*key).toarray()

    def read_sparse(self, rows: slice, columns: slice) -> Any:
        lines, within = (rows, columns) if self._axis == ROWS else (columns, rows)
        data, indices, pointers = self._arrays
        edges = pointers.read(slice(lines.start, lines.stop + 1))[:, 0]
        stored = slice(int(edges[0]), int(edges[-1]))
        arrays = (
            data.read(stored)[:, 0].copy(),
            indices.read(stored)[:, 0].copy(),
            edges - edges[0],
        )
        try:
            block = scipy.sparse.csr_array(
                arrays, shape=(len(edges) - 1, self.shape[1 - self._axis])
            )
            block.check_format(full_check=True)
        except ValueError as error:
            raise BigridgeError(f"{self.label} is corrupt ({error}). Write it again.") from error
        return block[:, within] if self._axis == ROWS else block[:, within].T

    def inspect(self) -> Iterator[str]:
        for array in self._arrays:
            yield from array.inspect()

    def address(self) -> Address | None:
        return self.label if self._arrays[0].address() else None

    def paths(self) -> Iterator[Path]:
        for array in self._arrays:
            yield from array.paths()
