"""Stream a sparse matrix into its three compressed arrays, in Zarr or in HDF5."""

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block
from bigridge.blocks.compressed import index_dtype, value_dtype
from bigridge.blocks.source import Source
from bigridge.formats.sparse import ARRAYS
from bigridge.formats.tree import COMPLETE, Node

_LEAST_CHUNK_ENTRIES = 2**10  # how many entries there are may be only an estimate

Create: TypeAlias = Callable[[str, DTypeLike, int], Node]
"""Makes an empty vector that can grow, from its name, its dtype and the length of its chunks."""


def write_compressed(
    source: Source, axis: int, blocks: Iterable[slice], create: Create, chunk: int
) -> None:
    """The `blocks` must cover `axis` in order. Chunks are at most `chunk` long."""
    entries = max(_LEAST_CHUNK_ENTRIES, math.ceil(source.density * math.prod(source.shape)))
    dtype = float if source.dtype.itemsize > 8 else value_dtype(source.dtype)
    dtypes = (dtype, index_dtype(source.shape[1 - axis]), np.int64)
    lengths = (entries, entries, source.shape[axis] + 1)
    values, places, pointers = (
        _Growing(create(name, each, min(chunk, length)))
        for name, each, length in zip(ARRAYS, dtypes, lengths, strict=True)
    )
    pointers.extend(np.zeros(1, np.int64))
    for span in blocks:
        block = source.read_sparse_along(axis, span)
        block.sort_indices()
        pointers.extend(block.indptr[1:] + np.int64(values.length))
        values.extend(block.data)
        places.extend(block.indices)
    for each in (values, places, pointers):
        each.finish()


class _Growing:
    """A stored vector that is written a whole chunk at a time, so that none is written twice."""

    def __init__(self, array: Node) -> None:
        self._array, self._chunk = array, np.empty(array.chunks, array.dtype)
        self.length = 0

    def extend(self, values: Block) -> None:
        size = len(self._chunk)
        while len(values):
            start = self.length % size
            count = min(size - start, len(values))
            self._chunk[start : start + count], values = values[:count], values[count:]
            self.length += count
            if start + count == size:
                self._write(size)

    def finish(self) -> None:
        if count := self.length % len(self._chunk):
            self._write(count)
        self._array.attrs[COMPLETE] = True

    def _write(self, count: int) -> None:
        self._array.resize((self.length,))
        self._array[self.length - count :] = self._chunk[:count]
