"""Compressed sparse matrices, in memory or stored as their three arrays."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Block, Indices, Record, Shape, span_length, spans
from bigridge.blocks.compressed import ENTRY_BYTES, along, from_lines, stacked
from bigridge.blocks.source import COLUMNS, ROWS, Address, Key, Source, cut_by_size, oriented
from bigridge.blocks.views import View
from bigridge.engine.allowances import memory_allowance
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, converting, packages_of
from bigridge.thresholds import thresholds

if TYPE_CHECKING:
    from scipy.sparse import sparray

ARRAYS = ("data", "indices", "indptr")
"""The values, their places within their lines, and where each line starts."""

_COUNTED_ENTRIES = 2**18

_turning = threading.Lock()  # tasks that start together make one copy between them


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
    """A SciPy matrix. It is copied once if it is read across the lines that it is compressed by."""

    saved_by_copy = True

    def __init__(self, matrix: sparray, label: str) -> None:
        from scipy.sparse import csc_array, csr_array

        super().__init__(label, matrix.shape, matrix.dtype)
        matrix = matrix.reshape(self.shape)
        axis = {"csr": ROWS, "csc": COLUMNS}.get(matrix.format, self.long_axis)
        if matrix.format not in ("csr", "csc") and 8 * self.shape[axis] > memory_allowance():
            raise BigridgeError(
                f"{label} has the shape {self.shape}, whose index does not fit in memory. Check it."
            )
        matrix = (csr_array if axis == ROWS else csc_array)(matrix)
        self.compressed_axis, self._by_axis = axis, {axis: matrix}
        self.density = matrix.nnz / max(1, math.prod(self.shape))

    def __getstate__(self) -> Record:
        axis = self.compressed_axis
        return {**vars(self), "_by_axis": {axis: self._by_axis[axis]}}

    def _read(self, key: Key) -> Block:
        if self.is_vector:
            return self.read_sparse(key[ROWS], slice(0, 1)).toarray()[:, 0]
        return self.read_sparse(*key).toarray()

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        shape, axis = (span_length(rows), span_length(columns)), self.compressed_axis
        if shape[1 - axis] < self.shape[1 - axis]:
            axis = self.thinner_axis(*shape)
        matrix, (lines, within) = self._compressed(axis), oriented(axis, rows, columns)
        edges = matrix.indptr[lines.start : lines.stop + 1]
        values, places = (each[edges[0] : edges[-1]] for each in (matrix.data, matrix.indices))
        block = from_lines(values, places, edges, self.shape[1 - axis], axis)
        return _narrowed(block, within, axis)

    def line_sizes(self, axis: int) -> Indices:
        if axis in self._by_axis:
            return np.diff(self._by_axis[axis].indptr).astype(np.intp)
        matrix, sizes = self._by_axis[self.compressed_axis], np.zeros(self.shape[axis], np.intp)
        length = max(_COUNTED_ENTRIES, len(sizes))  # bincount casts all that it is given
        for piece in spans(matrix.nnz, length):
            sizes += np.bincount(matrix.indices[piece], minlength=len(sizes))
        return sizes

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        entries = min(n_rows * n_columns, self._by_axis[self.compressed_axis].nnz)  # it may be full
        return super().read_bytes(n_rows, n_columns) + (4 + self.dtype.itemsize) * entries

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        return 2 * self.sparse_bytes(n_rows, n_columns)

    def _compressed(self, axis: int) -> sparray:
        if axis not in self._by_axis:
            with _turning:
                if axis not in self._by_axis:
                    self._by_axis[axis] = along(self._by_axis[self.compressed_axis], axis)
        return self._by_axis[axis]


class StoredSparse(View):
    """CSR (`axis` 0) or CSC (`axis` 1), whose arrays are sources of their own."""

    def __init__(self, label: str, shape: Shape, axis: int, arrays: Sequence[Source]) -> None:
        data, indices, pointers = arrays
        if pointers.shape[0] != shape[axis] + 1 or indices.shape != data.shape:
            raise BigridgeError(
                f"The arrays of {label} do not fit its shape {shape}. Write it again."
            )
        self.density, breadth = data.shape[0] / max(1, math.prod(shape)), shape[1 - axis]
        # Lines that fill a chunk of the values are decoded together. Only if they are well filled
        # can a dense read afford them all.
        lines = 1 if self.is_sparse else min(data.chunks[0], 2**20) // breadth
        super().__init__(arrays, shape, data.dtype, oriented(axis, lines, breadth))
        self.label, self.compressed_axis, self._address = label, axis, data.address() and label

    def _read(self, key: Key) -> Block:
        return self.read_sparse(*key).toarray()

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        axis = self.compressed_axis
        lines, within = oriented(axis, rows, columns)
        edges = self._edges(lines)
        if span_length(within) == self.shape[1 - axis] or len(edges) == 1:
            return _narrowed(self._lines(edges), within, axis)
        # Little of each line may be wanted, so they are never all held.
        pieces = cut_by_size(slice(0, len(edges) - 1), np.diff(edges), thresholds.narrowed_entries)
        blocks = (self._lines(edges[piece.start : piece.stop + 1]) for piece in pieces)
        return stacked([_narrowed(block, within, axis) for block in blocks], axis)

    def _lines(self, edges: Indices) -> sparray:
        stored, breadth = slice(int(edges[0]), int(edges[-1])), self.shape[1 - self.compressed_axis]
        values, places = (part.read(stored)[:, 0] for part in self.parts[:2])
        if len(places) and not 0 <= places.min() <= places.max() < breadth:  # SciPy would crash
            raise self._corrupt(f"its indices must be from 0 to {breadth - 1:,}")
        return from_lines(values, places, edges, breadth, self.compressed_axis)

    def line_sizes(self, axis: int) -> Indices:
        if axis != self.compressed_axis:
            return super().line_sizes(axis)
        return np.diff(self._edges(slice(0, self.shape[axis])))

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        dense = n_rows * n_columns * self.dtype.itemsize
        return dense + self._reading_bytes(n_rows, n_columns, density=1)  # these lines may be full

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self._reading_bytes(n_rows, n_columns, self.density)

    def _reading_bytes(self, n_rows: int, n_columns: int, density: float) -> int:
        """The arrays are decoded in turn, and then copied."""
        axis = self.compressed_axis
        lines, breadth = (n_rows, n_columns)[axis], self.shape[1 - axis]
        narrowed = n_rows * n_columns + max(thresholds.narrowed_entries, breadth)
        entries = min(math.ceil(density * lines * breadth), self.parts[0].shape[0], narrowed)
        decoding = max(
            part.read_bytes(min(part.shape[0], count + part.chunks[0]), 1)
            for part, count in zip(self.parts, (entries, entries, lines + 1), strict=True)
        )
        return decoding + 2 * ENTRY_BYTES * (entries + lines)

    def _edges(self, lines: slice) -> Indices:
        n_entries = self.parts[0].shape[0]
        edges = self.parts[2].read(slice(lines.start, lines.stop + 1))[:, 0].astype(np.intp)
        if not 0 <= edges[0] <= edges[-1] <= n_entries or (edges[1:] < edges[:-1]).any():
            raise self._corrupt(f"its pointers must rise from 0 to at most {n_entries:,}")
        return edges

    def _corrupt(self, reason: str) -> BigridgeError:
        return BigridgeError(f"{self.label} is corrupt ({reason}). Write it again.")


def _narrowed(block: sparray, within: slice, axis: int) -> sparray:
    """The part of each line that lies `within`."""
    if span_length(within) == block.shape[1 - axis]:
        return block
    return block[oriented(axis, slice(None), within)]
