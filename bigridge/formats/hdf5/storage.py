"""How a dataset's chunks are stored in its own file: their filters, and which were written."""

import math
import zlib
from collections.abc import Iterator

import h5py
import numcodecs
import numpy as np
from h5py._objects import phil

from bigridge.arrays import Block
from bigridge.errors import BigridgeError
from bigridge.formats.tree import absent_chunks_note

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_CHECKSUM, _LZF = h5py.h5z.FILTER_FLETCHER32, h5py.h5z.FILTER_LZF
_INFLATABLE = [
    [*before, _DEFLATE, *after] for before in ([], [_SHUFFLE]) for after in ([], [_CHECKSUM])
]


def unwritten_chunks(dataset: h5py.Dataset, label: str) -> Iterator[str]:
    if dataset.chunks:
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        total = math.prod(math.ceil(size / chunk) for size, chunk in sizes)
        absent = total - dataset.id.get_num_chunks()
    else:
        total, absent = 1, 0 if dataset.id.get_storage_size() else 1
    if absent > 0:
        yield absent_chunks_note(label, absent, total, dataset.fillvalue)


def can_inflate(dataset: h5py.Dataset) -> bool:
    plain_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return plain_type and _filters(dataset) in _INFLATABLE


def is_shuffled(dataset: h5py.Dataset) -> bool:
    return _SHUFFLE in _filters(dataset)


def inflate(dataset: h5py.Dataset, shuffled: bool, cell: tuple[int, ...]) -> Block:
    """Decode a gzip chunk outside h5py's global lock. zlib checks a checksum of its own."""
    corner = tuple(place * size for place, size in zip(cell, dataset.chunks, strict=True))
    # Older h5py makes these two calls without its lock, and other threads then crash HDF5.
    with phil:
        stored = dataset.id.get_chunk_info_by_coord(corner)
        if stored.byte_offset is None or stored.filter_mask:  # never written, or stored as it is
            return dataset[tuple(map(slice, corner, np.add(corner, dataset.chunks)))]
        _, deflated = dataset.id.read_direct_chunk(corner)
    size = math.prod(dataset.chunks) * dataset.dtype.itemsize
    content = np.frombuffer(zlib.decompress(deflated, bufsize=size), np.uint8)
    if shuffled:
        content = numcodecs.Shuffle(dataset.dtype.itemsize).decode(content)
    return content.view(dataset.dtype).reshape(dataset.chunks)


def _filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def require_filters(dataset: h5py.Dataset, label: str) -> bool:
    """Make sure the dataset can be decoded; return whether that takes hdf5plugin."""
    third_party = [code for code in _filters(dataset) if code >= 256 and code != _LZF]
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
