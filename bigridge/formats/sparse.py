"""Compressed sparse matrices, in memory or stored as their three arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigridge.arrays import Block, Shape, span_length
from bigridge.blocks.source import COLUMNS, ROWS, Address, Key, Source
from bigridge.blocks.views import View
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, converting, packages_of

if TYPE_CHECKING:
    from scipy.sparse import sparray


class SciPySparse(Format):
    def holds(self, data: object) -> bool:
        return is_sparse(data)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        with converting(data, context.label, "Convert it to a SciPy matrix."):
            return AnnotatedTable.of(SparseSource(as_scipy(data), context.label))


def is_sparse(data: object) -> bool:
    """Whether it is an array of SciPy's, or of the `sparse` package's."""
    if "scipy" in packages_of(data):
        from scipy.sparse import issparse

        return bool(issparse(data))
    return hasattr(data, "to_scipy_sparse")


def as_scipy(data: Any) -> sparray:
    return data.to_scipy_sparse() if hasattr(data, "to_scipy_sparse") else data


def as_loaded_from(source: Source, paths: Iterable[str], address: Address) -> Source:
    """Mark a source in memory as one that can be read again from its files."""
    source.paths, source._address = [Path(path) for path in paths], address
    source.saved_by_copy = source.reads_its_paths = False
    return source


class SparseSource(Source):
    """A SciPy matrix. It is copied once unless it is compressed along its long axis."""

    read_copies = 2
    saved_by_copy = True

    def __init__(self, matrix: sparray, label: str) -> None:
        from scipy.sparse import csc_array, csr_array

        super().__init__(label, matrix.shape, matrix.dtype)
        compressed = csr_array if self.long_axis == ROWS else csc_array
        self._matrix = compressed(matrix.reshape(self.shape))
        self.density = self._matrix.nnz / max(1, math.prod(self.shape))

    def _read(self, key: Key) -> Block:
        if self.is_vector:
            return self.read_sparse(key[ROWS], slice(0, 1)).toarray()[:, 0]
        return self.read_sparse(*key).toarray()

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        n_rows, n_columns = self.shape
        by_columns = span_length(rows) == n_rows and span_length(columns) < n_columns
        if by_columns and self._matrix.format == "csr":
            self._matrix = self._matrix.tocsc()  # or else each block would scan it all
        return self._matrix[rows, columns]


class StoredSparse(View):
    """CSR (`axis` 0) or CSC (`axis` 1), whose arrays are sources of their own."""

    def __init__(self, label: str, shape: Shape, axis: int, arrays: Sequence[Source]) -> None:
        data, indices, pointers = arrays
        if pointers.shape[0] != shape[axis] + 1 or indices.shape != data.shape:
            raise BigridgeError(
                f"The arrays of {label} do not fit its shape {shape}. Write it again."
            )
        self.density = data.shape[0] / max(1, math.prod(shape))
        # Lines that fill one chunk of the stored values are, in effect, decoded together.
        lines = shape[axis] * data.chunks[0] // max(1, data.shape[0])
        lines = min(lines, 2**20 // max(1, shape[1 - axis]))
        chunks = (lines, shape[COLUMNS]) if axis == ROWS else (shape[ROWS], lines)
        super().__init__(arrays, shape, data.dtype, chunks)
        self.label, self._axis, self._address = label, axis, data.address() and label
        with_indices = 1 + indices.dtype.itemsize / data.dtype.itemsize
        self.read_copies = 1 + math.ceil(3 * self.density * with_indices)

    def _read(self, key: Key) -> Block:
        return self.read_sparse(*key).toarray()

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        from scipy.sparse import csr_array

        lines, within = (rows, columns) if self._axis == ROWS else (columns, rows)
        data, indices, pointers = self.parts
        edges = pointers.read(slice(lines.start, lines.stop + 1))[:, 0]
        stored = slice(int(edges[0]), int(edges[-1]))
        values, places = data.read(stored)[:, 0].copy(), indices.read(stored)[:, 0].copy()
        shape = (len(edges) - 1, self.shape[1 - self._axis])
        try:
            block = csr_array((values, places, edges - edges[0]), shape=shape)
            block.check_format(full_check=True)
        except ValueError as error:
            raise BigridgeError(f"{self.label} is corrupt ({error}). Write it again.") from error
        return block[:, within] if self._axis == ROWS else block[:, within].T
