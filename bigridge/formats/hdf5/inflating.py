"""Decode gzip chunks outside h5py's global lock, so that threads decode at the same time.

Small chunks are no quicker here. But HDF5 fills out one that inflates to too few bytes with
whatever is in memory, and here it is refused.
"""

import math
import operator
import zlib
from contextlib import nullcontext

import h5py
import numcodecs
import numpy as np
from h5py._objects import phil

from bigridge.arrays import Block
from bigridge.blocks.chunks import from_chunks
from bigridge.blocks.source import Key
from bigridge.formats.hdf5.storage import filters_of

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_CHECKSUM = h5py.h5z.FILTER_FLETCHER32  # zlib checks a checksum of its own
_INFLATABLE = [
    [*before, _DEFLATE, *after] for before in ([], [_SHUFFLE]) for after in ([], [_CHECKSUM])
]
_LEAST_PARALLEL_BYTES = 2**14


def can_inflate(dataset: h5py.Dataset) -> bool:
    plain_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return plain_type and filters_of(dataset) in _INFLATABLE


class Inflater:
    """Reads an open dataset. Any chunk that is out of the ordinary goes to HDF5.

    It never asks for a chunk's description, which HDF5 finds by scanning the whole index.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._id = dataset, dataset.id
        self._shape, self._dtype = dataset.chunks, dataset.dtype
        self._size = math.prod(self._shape) * self._dtype.itemsize
        shuffled = _SHUFFLE in filters_of(dataset)
        self._shuffle = numcodecs.Shuffle(self._dtype.itemsize) if shuffled else None

    def read(self, key: Key) -> Block:
        # Threads that pass the lock back and forth for each small chunk are slower than one.
        with phil if self._size < _LEAST_PARALLEL_BYTES else nullcontext():
            return from_chunks(key, self._shape, self._dtype, self._chunk)

    def _chunk(self, cell: tuple[int, ...]) -> Block:
        corner = tuple(map(operator.mul, cell, self._shape))
        if (deflated := self._deflated(corner)) is None:
            return self._dataset[tuple(map(slice, corner, map(operator.add, corner, self._shape)))]
        content = zlib.decompress(deflated, bufsize=self._size)
        if self._shuffle:
            content = self._shuffle.decode(content)
        return np.frombuffer(content, self._dtype).reshape(self._shape)

    def _deflated(self, corner: tuple[int, ...]) -> bytes | None:
        """The chunk's stored bytes, if they are certain to have been through every filter."""
        try:
            # Before 3.16, h5py makes this call without its lock, and other threads crash HDF5.
            with phil:
                skipped_filters, stored = self._id.read_direct_chunk(corner)
        except (OSError, RuntimeError, ValueError, MemoryError):  # which varies by version
            return None  # it was never written, or is damaged: HDF5 can tell which
        # A dataset may keep the chunks at its edges unfiltered, and their masks do not say so.
        return None if skipped_filters or len(stored) == self._size else stored
