"""Dask's arrays and DataFrames, computed a block at a time inside our own tasks."""

from __future__ import annotations

import itertools
import math
import pickle
import sys
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Block, round_up, span_length
from bigridge.blocks.memory import unmasked
from bigridge.blocks.source import COLUMNS, ROWS, Key, Source, cut_between, overlaps
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.dask_graph import paths_behind
from bigridge.formats.format import Context, Format, converting, packages_of
from bigridge.formats.sparse import as_scipy, is_sparse
from bigridge.formats.table import BaseTable

if TYPE_CHECKING:
    import dask.array
    from scipy.sparse import sparray


class DaskArray(Format):
    def holds(self, data: object) -> bool:
        return "dask" in packages_of(data)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        """An array, a DataFrame or a Series."""
        from dask.array.utils import meta_from_array

        is_frame = hasattr(type(data), "to_dask_array")
        if not is_frame and not hasattr(type(data), "chunks"):
            raise BigridgeError(
                f"{context.label} is a Dask {type(data).__name__}, and neither an array nor a "
                "DataFrame. Make it one, or compute() it."
            )
        with converting(data, context.label, "Check that it can be computed."):
            if is_frame and not _holds_one_matrix(data):
                return AnnotatedTable(_copied_frame(data, context.label))
            array = data.to_dask_array(lengths=True) if is_frame else data
            source = (_SparseChunks if is_sparse(meta_from_array(array)) else DaskSource)(
                array, context.label
            )
        source.column_names = tuple(map(str, getattr(data, "columns", ()))) or None
        return AnnotatedTable.of(source)


class DaskSource(Source):
    """A lazy array. Each pass computes each of its chunks once.

    Chunks that are persisted on a cluster are fetched from it, and reduced in this process.
    """

    read_copies = 3
    reads_its_paths, is_computed = False, True

    def __init__(self, array: dask.array.Array, label: str) -> None:
        if any(map(math.isnan, array.shape)):
            raise BigridgeError(
                f"{label} is a Dask array with unknown chunk sizes. Call compute_chunk_sizes() on "
                "it first."
            )
        super().__init__(label, array.shape, array.dtype, [int(size) for size in array.chunksize])
        self._array, self.paths = array, paths_behind(array)
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(array) if distributed else ()
        self._client = futures[0].client if futures else None

    @cached_property
    def portable(self) -> bool:  # type: ignore[override]
        if self._client:
            return False
        import cloudpickle

        try:
            cloudpickle.dumps(self._array, protocol=5, buffer_callback=lambda _: None)
        except (TypeError, pickle.PicklingError):  # it wraps an open file, for instance
            return False
        return True

    def version(self) -> str:
        return str(self._array.name)  # Dask's digest of all the steps that make it

    def _read(self, key: Key) -> Block:
        block = self._array[key].compute(scheduler=self._client or "synchronous")
        return as_scipy(block).toarray() if is_sparse(block) else unmasked(block)

    def cut(self, axis: int, length: int) -> list[slice]:
        return cut_between(self._array.chunks[axis] if axis < self._array.ndim else (1,), length)


class _SparseChunks(DaskSource):
    """Chunks are computed whole and joined here, since Dask cannot slice or join every layout."""

    def __init__(self, array: dask.array.Array, label: str) -> None:
        super().__init__(array, label)
        sizes = (*array.chunks, (1,))[:2]
        self._edges = [list(itertools.accumulate(each, initial=0)) for each in sizes]
        self.compressed_axis = self.thinner_axis(*self.chunks)
        if array.size:  # an estimate, which sizes blocks and chooses between exact products
            first = self.read_sparse(*(self.cut(axis, 1)[0] for axis in (ROWS, COLUMNS)))
            self.density = first.nnz / math.prod(first.shape)

    def _read(self, key: Key) -> Block:
        if self.is_vector:
            return self.read_sparse(key[ROWS], slice(0, 1)).toarray()[:, 0]
        return self.read_sparse(*key).toarray()

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        from scipy.sparse import block_array, csr_array

        grid = [
            [
                self._chunk(i, j)[down, across]
                for j, across in overlaps(self._edges[COLUMNS], columns)
            ]
            for i, down in overlaps(self._edges[ROWS], rows)
        ]
        if not grid or not grid[0]:
            return csr_array((span_length(rows), span_length(columns)), dtype=self.dtype)
        block = block_array(grid, format="csr")
        block.sum_duplicates()
        return block

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        touched = map(round_up, (n_rows, n_columns), self.chunks)
        return 6 * self.sparse_bytes(*touched)  # the chunks, their slices, and the joining of those

    def _chunk(self, i: int, j: int) -> sparray:
        from scipy.sparse import csr_array

        lazy = self._array.blocks[(i, j)[: self._array.ndim]].to_delayed().item()
        with converting(self._array, self.label, "Check that it can be computed."):
            chunk = lazy.compute(scheduler=self._client or "synchronous")
            return csr_array(as_scipy(chunk.reshape((-1, 1)) if self.is_vector else chunk))


def _holds_one_matrix(frame: Any) -> bool:
    """Whether a DataFrame or a Series is all plain numbers, or all bools."""
    dtypes = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    kinds = {dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in dtypes}
    return kinds <= set("iuf") or kinds == {"b"}


def _copied_frame(data: Any, label: str) -> BaseTable:
    """Each partition is computed once, and kept in scratch with its types."""
    import pyarrow as pa

    from bigridge.formats.arrow.importing import copied
    from bigridge.formats.arrow.table import ArrowTable

    frame, parts = data if data.ndim == 2 else data.to_frame(), []
    has_labels = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    for at, lazy in enumerate(frame.to_delayed()):
        piece = pa.Table.from_pandas(lazy.compute(), preserve_index=has_labels)
        parts.append(copied(piece.schema, piece.to_batches(), f"partition {at} of {label}"))
    table = ArrowTable(parts, label)
    table.paths = paths_behind(data)
    table.is_vector = data.ndim == 1 and len(table.columns) == 1
    return table
