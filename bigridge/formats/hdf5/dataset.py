"""An HDF5 dataset as a source."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.formats.absent_chunks import check_chunks
from bigridge.formats.hdf5.chunks import Inflater, can_inflate, require_filters, unwritten_chunks
from bigridge.formats.hdf5.files import open_file
from bigridge.formats.hdf5.sources import SourceFiles
from bigridge.storage.locations import Location, is_url, shown
from bigridge.storage.web import WebFolder

_MOST_NOTES = 3  # of a virtual dataset, which may have thousands of sources
_PLAIN_FILE_DRIVERS = ("sec2", "stdio", "windows", "direct")


class Hdf5Source(Source):
    """A dataset, named by file and path. The file is open only while a block is read.

    A dataset that the caller opened is read through their handle for as long as that stays open.

    Args:
        place: The file and the name that lead to it, perhaps by links.
        web: That file as it was first seen, if it is on the web.
    """

    read_copies = 3
    fill_is_missing = False

    def __init__(
        self, dataset: h5py.Dataset, place: Location, web: WebFolder | None, borrowed: bool
    ) -> None:
        label, file = shown(str(place)), place.container
        own = file if borrowed or is_url(file) else os.path.abspath(dataset.file.filename)
        super().__init__(label, dataset.shape or (), dataset.dtype, dataset.chunks or (1, 1))
        if dataset.chunks:
            check_chunks(dataset.shape, dataset.chunks, label)
        self._file, self._name, self._web = file, place.inner, web
        self._borrowed = dataset if borrowed else None
        # The caller's write lock would shut our other processes out of a file that is at rest.
        self._caller_holds_lock = borrowed and dataset.file.mode != "r"
        if self._caller_holds_lock:
            dataset.file.flush()
        is_spread = dataset.is_virtual or dataset.external
        self._others = others = SourceFiles(dataset, own, label, borrowed) if is_spread else None
        self._needs_plugin = others.needs_plugin if others else require_filters(dataset, label)
        self._deflated = can_inflate(dataset)
        self.portable = not borrowed or _is_found_by_name(dataset, file)
        self._address = str(place) if self.portable else None
        files = filter(os.path.isfile, [file, own, *(others.sizes if others else ())])
        self.paths = list(dict.fromkeys(Path(each).resolve() for each in files))

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_borrowed": None}

    def version(self) -> str:
        return self._web.version() if self._web else ""

    @contextmanager
    def _dataset(self) -> Iterator[h5py.Dataset]:
        if self._borrowed:  # a closed h5py object is false
            yield self._borrowed
            return
        if self._needs_plugin:
            import hdf5plugin  # noqa: F401
        with open_file(self._file, self._web, ignore_writer=self._caller_holds_lock) as file:
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            if self._others and self._others.prefix:
                access.set_efile_prefix(os.fsencode(self._others.prefix))
            yield h5py.Dataset(h5py.h5d.open(file.id, self._name.encode(), access))

    def _read(self, key: Key) -> Block:
        if self._others:
            self._others.check()
        with self._dataset() as dataset:
            return Inflater(dataset).read(key) if self._deflated else dataset[key]

    def inspect(self) -> Iterator[str]:
        if self._others:
            yield from list(dict.fromkeys(self._others.notes))[:_MOST_NOTES]
            return
        with self._dataset() as dataset:
            yield from unwritten_chunks(dataset, self.label, self.fill_is_missing)


def _is_found_by_name(dataset: h5py.Dataset, file: str) -> bool:
    """Whether opening `file` and the dataset's name would give this dataset again."""
    driver = dataset.file.driver
    if driver not in _PLAIN_FILE_DRIVERS or not dataset.name or not os.path.isfile(file):
        return False
    if dataset.file.get(dataset.name) != dataset:  # it has the name of a link in another file
        return False
    if driver != "sec2" or os.name == "nt":
        return True
    # The file's name may have been relative to an earlier working folder.
    return os.path.samestat(os.fstat(dataset.file.id.get_vfd_handle()), os.stat(file))
