"""A dataset's chunks: which were written, their filters, and a quicker way to inflate them."""

import math
import operator
import zlib
from collections.abc import Iterator
from contextlib import nullcontext

import h5py
import numcodecs
import numpy as np
from h5py._objects import phil

from bigridge.arrays import Block
from bigridge.blocks.chunks import from_chunks
from bigridge.blocks.source import Key
from bigridge.errors import BigridgeError
from bigridge.formats.absent_chunks import absent_note, chunk_grid, refuse_blank_rows

_LZF = h5py.h5z.FILTER_LZF
_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_CHECKSUM = h5py.h5z.FILTER_FLETCHER32  # zlib checks a checksum of its own
_INFLATABLE = [
    [*before, _DEFLATE, *after] for before in ([], [_SHUFFLE]) for after in ([], [_CHECKSUM])
]
_LEAST_PARALLEL_BYTES = 2**14


def unwritten_chunks(dataset: h5py.Dataset, label: str, fill_is_missing: bool) -> Iterator[str]:
    """A note if some were never written; and a refusal if that makes unlikely rows."""
    if not dataset.size:
        return
    chunks = dataset.chunks or dataset.shape
    total = math.prod(chunk_grid(dataset.shape, chunks))
    stored = (
        dataset.id.get_num_chunks() if dataset.chunks else int(dataset.id.get_storage_size() > 0)
    )
    if stored < total:
        tops: set[int] = set()
        if stored:
            dataset.id.chunk_iter(lambda chunk: tops.add(chunk.chunk_offset[0]))
        bands = np.array(sorted(tops), np.intp) // chunks[0]
        if not (fill_is_missing and stored):
            refuse_blank_rows(
                label, dataset.shape, chunks, bands, dataset.fillvalue, dataset.__getitem__
            )
        yield absent_note(label, total - stored, total, dataset.fillvalue)


def filters_of(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def require_filters(dataset: h5py.Dataset, label: str) -> bool:
    """Make sure the dataset can be decoded; return whether that takes hdf5plugin."""
    third_party = [code for code in filters_of(dataset) if code >= 256 and code != _LZF]
    if not third_party:
        return False
    try:
        import hdf5plugin  # noqa: F401
    except ImportError:
        if all(map(h5py.h5z.filter_avail, third_party)):
            return False
        raise BigridgeError(
            f"{label} is compressed with HDF5 filter {third_party[0]}, which h5py lacks. Install "
            "it with: pip install hdf5plugin"
        ) from None
    return True


def can_inflate(dataset: h5py.Dataset) -> bool:
    plain_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return plain_type and filters_of(dataset) in _INFLATABLE


class Inflater:
    """Decodes gzip chunks outside h5py's global lock, so that threads decode at the same time.

    Small chunks are no quicker here. But HDF5 fills out one that inflates to too few bytes with
    whatever is in memory, and here it is refused. Any chunk that is unusual goes to HDF5.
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
