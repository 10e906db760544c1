"""HDF5 datasets: chunked, contiguous or compressed, local or behind a URL."""

from __future__ import annotations

import errno
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import h5py
import numcodecs
import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.chunks import from_chunks
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, LocalFile, Location, packages_of
from bigridge.formats.tree import (
    Lookup,
    Tree,
    TreeFormat,
    absent_chunks_note,
    interpreted,
    no_such_array,
)

_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # 524: NFS's ENOTSUPP
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_URL = re.compile(r"(.*\.(?:h5|hdf5|hdf|h5ad|nc|mat))(?:/(.*))?")
_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_CHECKSUM, _LZF = h5py.h5z.FILTER_FLETCHER32, h5py.h5z.FILTER_LZF
_INFLATABLE = [
    [*before, _DEFLATE, *after] for before in ([], [_SHUFFLE]) for after in ([], [_CHECKSUM])
]
_PLAIN_FILE_DRIVERS = ("sec2", "stdio", "windows", "direct")


class Hdf5(TreeFormat):
    def in_file(self, file: LocalFile) -> list[Location]:
        # The signature may follow a user block of 512 bytes, or any doubling of that.
        offsets = (0, *(512 << doublings for doublings in range(12)))
        return file.as_container() if _SIGNATURE in map(file.bytes_at, offsets) else []

    def in_url(self, url: str) -> list[Location]:
        found = _URL.fullmatch(url)
        return [Location(found[1], found[2] or "")] if found else []

    def tree(self, container: str) -> Tree:
        return Hdf5Tree(container)

    def holds(self, data: object) -> bool:
        return "h5py" in packages_of(data)

    def wrap(self, data: h5py.HLObject, context: Context) -> AnnotatedTable:
        if not data:
            raise BigridgeError("The h5py object's file is closed. Keep it open, or pass the path.")
        file = str(Path(data.file.filename).resolve())
        if not isinstance(data, h5py.Dataset):
            raise no_such_array(file + data.name.rstrip("/"), "", _dataset_names(data))
        source = Hdf5Source(data, file, borrowed=True)
        return AnnotatedTable.of(interpreted(source, dict(data.attrs)))


class Hdf5Source(Source):
    """A dataset, named by file and path. The file is open only while a block is read.

    A dataset that the caller opened is read through their handle for as long as that stays open.
    """

    read_copies = 3

    def __init__(self, dataset: h5py.Dataset, file: str, *, borrowed: bool) -> None:
        label = file + (dataset.name or "")
        super().__init__(label, dataset.shape or (), dataset.dtype, dataset.chunks or (1, 1))
        self._file, self._name = file, dataset.name
        self._borrowed = dataset if borrowed else None
        # The caller's write lock would shut our other processes out of a file that is at rest.
        self._caller_holds_lock = borrowed and dataset.file.mode != "r"
        self._needs_plugin = _require_filters(dataset, self.label)
        filters = _filters(dataset)
        plain_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        self._deflated, self._shuffled = plain_type and filters in _INFLATABLE, _SHUFFLE in filters
        if borrowed:
            self.portable = dataset.file.driver in _PLAIN_FILE_DRIVERS and bool(dataset.name)
        if self.portable:
            self._address, self.paths = label, [] if "://" in file else [Path(file)]
        if self._caller_holds_lock:
            dataset.file.flush()

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_borrowed": None}

    @contextmanager
    def _dataset(self) -> Iterator[h5py.Dataset]:
        if self._borrowed:  # a closed h5py object is false
            yield self._borrowed
            return
        if self._needs_plugin:
            import hdf5plugin  # noqa: F401
        with open_file(self._file, ignore_writer=self._caller_holds_lock) as file:
            yield file[self._name]

    def _read(self, key: Key) -> Block:
        with self._dataset() as dataset:
            if not self._deflated:
                return dataset[key]
            inflate = partial(_inflate, dataset, self._shuffled)
            return from_chunks(key, dataset.chunks, dataset.dtype, inflate)

    def inspect(self) -> Iterator[str]:
        with self._dataset() as dataset:
            if dataset.chunks:
                sizes = zip(dataset.shape, dataset.chunks, strict=True)
                total = math.prod(math.ceil(size / chunk) for size, chunk in sizes)
                absent = total - dataset.id.get_num_chunks()
            else:
                total = 1
                absent = 0 if dataset.id.get_storage_size() or dataset.is_virtual else 1
            if absent > 0:
                yield absent_chunks_note(self.label, absent, total, dataset.fillvalue)


class Hdf5Tree(Tree):
    def __init__(self, file: str) -> None:
        self.label = file

    @contextmanager
    def nodes(self) -> Iterator[Lookup]:
        with open_file(self.label) as root:
            yield lambda name: root.get(name or "/")

    def array_source(self, node: h5py.Dataset) -> Source:
        return Hdf5Source(node, self.label, borrowed=False)

    def array_names(self) -> list[str]:
        with open_file(self.label) as root:
            return _dataset_names(root)


@contextmanager
def open_file(file: str, *, ignore_writer: bool = False) -> Iterator[h5py.File]:
    """Open read-only, without locks only where the file system has none."""
    with ExitStack() as stack:
        try:
            if "://" in file:
                import fsspec

                opened = h5py.File(stack.enter_context(fsspec.open(file, "rb")), "r")
            else:
                opened = _open_local(file, ignore_writer)
        except OSError as error:
            remedy = "Check that the path is right and the file is complete."
            if error.errno == errno.EAGAIN:
                remedy = "Close the program that is writing it."
            raise BigridgeError(f"Could not open {file} as HDF5 ({error}). {remedy}") from error
        yield stack.enter_context(opened)


def _open_local(file: str, ignore_writer: bool) -> h5py.File:
    try:
        return h5py.File(file, "r")
    except OSError as error:
        if error.errno in _LOCKS_UNSUPPORTED or (ignore_writer and error.errno == errno.EAGAIN):
            return h5py.File(file, "r", locking=False)
        raise


def _inflate(dataset: h5py.Dataset, shuffled: bool, cell: tuple[int, ...]) -> Block:
    """Decode a gzip chunk outside h5py's global lock. zlib checks a checksum of its own."""
    corner = tuple(place * size for place, size in zip(cell, dataset.chunks, strict=True))
    stored = dataset.id.get_chunk_info_by_coord(corner)
    if stored.byte_offset is None or stored.filter_mask:  # never written, or stored as it is
        return dataset[tuple(map(slice, corner, np.add(corner, dataset.chunks)))]
    size = math.prod(dataset.chunks) * dataset.dtype.itemsize
    _, deflated = dataset.id.read_direct_chunk(corner)
    content = np.frombuffer(zlib.decompress(deflated, bufsize=size), np.uint8)
    if shuffled:
        content = numcodecs.Shuffle(dataset.dtype.itemsize).decode(content)
    return content.view(dataset.dtype).reshape(dataset.chunks)


def _filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def _dataset_names(group: h5py.Group) -> list[str]:
    names: list[str] = []
    group.visititems(
        lambda name, node: names.append(name) if isinstance(node, h5py.Dataset) else None
    )
    return [name for name in names if not name.startswith("#refs#")]  # MATLAB's internals


def _require_filters(dataset: h5py.Dataset, label: str) -> bool:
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
