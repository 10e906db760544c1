"""Copy a sparse matrix to scratch, compressed along the axis by which it is not stored.

It is a merge sort on disk. Each band of the source becomes a file of its entries in the order of
the new lines; then each run of new lines gathers its share of every file.
"""

from __future__ import annotations

import bisect
import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Block, Indices, span_length
from bigridge.blocks.compressed import along, index_dtype
from bigridge.blocks.source import Key, Source, cut_by_size, oriented
from bigridge.blocks.views import Stack, View
from bigridge.engine.executor import Total
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import schedule_sort
from bigridge.files import Scratch
from bigridge.formats.numpy_array import NpySource
from bigridge.formats.sparse import ARRAYS, StoredSparse

if TYPE_CHECKING:
    from scipy.sparse import sparray


class BothWays(View):
    """A source and its scratch copy along `axis`. Each read goes to the one that it suits."""

    def __init__(self, original: Source, turned: Source, axis: int, scratch: Scratch) -> None:
        chunks = oriented(axis, 1, original.chunks[1 - axis])
        # A twin, since this object is kept for as long as the original lives, and no longer.
        original = copy.copy(original)
        super().__init__([original], original.shape, original.dtype, chunks)
        self._ways, self._scratch = oriented(axis, turned, original), scratch
        self.density, self.compressed_axis = original.density, axis
        self.column_names = original.column_names

    def _read(self, key: Key) -> Block:
        return self._way(*map(span_length, key)).read(*key)

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        return self._way(span_length(rows), span_length(columns)).read_sparse(rows, columns)

    def line_sizes(self, axis: int) -> Indices:
        return self._ways[axis].line_sizes(axis)

    def cut(self, axis: int, length: int) -> list[slice]:
        return self._ways[axis].cut(axis, length)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self._way(n_rows, n_columns).read_bytes(n_rows, n_columns)

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self._way(n_rows, n_columns).sparse_read_bytes(n_rows, n_columns)

    def describe_cell(self, row: int, column: int) -> str:
        return self.parts[0].describe_cell(row, column)

    def _way(self, n_rows: int, n_columns: int) -> Source:
        return self._ways[self.thinner_axis(n_rows, n_columns)]


def rechunk_sparse(source: Source, axis: int, resources: Resources) -> BothWays:
    schedule, scratch = schedule_sort(source, axis, resources), Scratch()
    bands = schedule.blocks(source)
    with scratch.writing() as folder:
        sort = _Sort(source, axis, bands, scratch, folder)
        sizes = schedule.executor("Rechunking").fold(sort.split, bands).value
        most = max(1, int(sizes.sum()) * schedule.block_length // source.shape[1 - axis])
        runs = cut_by_size(slice(0, len(sizes)), sizes, most)
        list(schedule.executor("Sorting").stream(sort.merge, runs))
        for band in bands:
            sort.file("band", band).unlink()
    turned = Stack([sort.opened(run) for run in runs], axis)
    return BothWays(source, turned, axis, scratch)


@dataclass(frozen=True)
class _Sort:
    """`split` and `merge` are jobs. The `scratch` comes along so that workers check they see it."""

    source: Source
    axis: int
    bands: Sequence[slice]
    scratch: Scratch
    folder: Path

    def split(self, bands: Iterable[slice]) -> Total:
        """Write each band's entries, and count those of each new line."""
        length, index = self.source.shape[self.axis], index_dtype(*self.source.shape)
        sizes = Total(np.zeros(length))
        for band in bands:
            window = oriented(self.axis, slice(0, length), band)
            block = along(self.source.read_sparse(*window), self.axis)
            counts = np.diff(block.indptr)
            fields = [("line", index), ("place", index), ("value", block.dtype)]
            entries = np.empty(block.nnz, fields)
            entries["line"] = np.repeat(np.arange(length, dtype=index), counts)
            entries["place"], entries["value"] = block.indices, block.data
            entries["place"] += band.start
            np.save(self.file("band", band), entries)
            sizes.value += counts
            del block, entries
        return sizes

    def merge(self, runs: Iterable[slice]) -> list[None]:
        from scipy.sparse import csr_array

        for run in runs:
            entries = np.concatenate([self._share(band, run) for band in self.bands])
            cells = entries["line"] - run.start, entries["place"]
            shape = span_length(run), self.source.shape[1 - self.axis]
            block = csr_array((entries["value"], cells), shape=shape)
            for name in ARRAYS:
                np.save(self.file(name, run), getattr(block, name))
            del block, entries, cells
        return []

    def opened(self, run: slice) -> StoredSparse:
        shape = oriented(self.axis, span_length(run), self.source.shape[1 - self.axis])
        arrays = [NpySource(self.file(name, run)) for name in ARRAYS]
        return StoredSparse(f"the scratch copy of {self.source.label}", shape, self.axis, arrays)

    def file(self, name: str, span: slice) -> Path:
        return self.folder / f"{name}-{span.start}.npy"

    def _share(self, band: slice, run: slice) -> Block:
        entries = np.load(self.file("band", band), mmap_mode="r")
        start, stop = (bisect.bisect_left(entries["line"], end) for end in (run.start, run.stop))
        return np.array(entries[start:stop])
