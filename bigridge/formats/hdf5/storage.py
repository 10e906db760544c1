"""How a dataset's chunks are stored in its own file: their filters, and which were written."""

import math
from collections.abc import Iterator

import h5py

from bigridge.errors import BigridgeError
from bigridge.formats.tree import absent_chunks_note

_LZF = h5py.h5z.FILTER_LZF


def unwritten_chunks(dataset: h5py.Dataset, label: str) -> Iterator[str]:
    if dataset.chunks:
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        total = math.prod(math.ceil(size / chunk) for size, chunk in sizes)
        absent = total - dataset.id.get_num_chunks()
    else:
        total, absent = 1, 0 if dataset.id.get_storage_size() else 1
    if absent > 0:
        yield absent_chunks_note(label, absent, total, dataset.fillvalue)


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
