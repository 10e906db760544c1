"""An HDF5 dataset as a source."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.formats.hdf5.external import ExternalStorage
from bigridge.formats.hdf5.files import open_file
from bigridge.formats.hdf5.inflating import Inflater, can_inflate
from bigridge.formats.hdf5.links import Member
from bigridge.formats.hdf5.storage import require_filters, unwritten_chunks
from bigridge.formats.hdf5.virtual import VirtualSources, spread_over_files
from bigridge.formats.urls import is_url, shown

_PLAIN_FILE_DRIVERS = ("sec2", "stdio", "windows", "direct")


class Hdf5Source(Source):
    """A dataset, named by file and path. The file is open only while a block is read.

    A dataset that the caller opened is read through their handle for as long as that stays open.
    """

    read_copies = 3

    def __init__(self, member: Member, address: str, *, borrowed: bool) -> None:
        dataset, label = member.node, shown(address)
        super().__init__(label, dataset.shape or (), dataset.dtype, dataset.chunks or (1, 1))
        self._file, self._name = member.file, dataset.name
        self._borrowed = dataset if borrowed else None
        # The caller's write lock would shut our other processes out of a file that is at rest.
        self._caller_holds_lock = borrowed and dataset.file.mode != "r"
        if self._caller_holds_lock:
            dataset.file.flush()
        self._needs_plugin = require_filters(dataset, label)
        self._deflated = can_inflate(dataset)
        self._virtual: VirtualSources | None = None
        self._external: ExternalStorage | None = None
        files, self._notes = list(member.files), list(member.notes)
        if dataset.is_virtual:
            self._virtual = VirtualSources(member, label)
            self._needs_plugin = self._virtual.needs_plugin
            files += self._virtual.sizes
            self._notes += self._virtual.notes
        elif dataset.external:
            if is_url(member.file):
                raise spread_over_files(label, dataset.external[0][0])
            self._external = ExternalStorage(dataset, member.file, label)
            files += self._external.paths.values()
            self._notes += self._external.notes
        self.portable = not borrowed or _is_found_by_name(dataset, member.file)
        self._address = address if self.portable else None
        local = (Path(file).resolve() for file in files if os.path.isfile(file))
        self.paths = list(dict.fromkeys(local))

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
            if self._virtual and self._virtual.working_folder:
                access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
                access.set_virtual_prefix(os.fsencode(self._virtual.working_folder))
                yield h5py.Dataset(h5py.h5d.open(file.id, self._name.encode(), access))
            else:
                yield file[self._name]

    def _read(self, key: Key) -> Block:
        if self._external:
            return self._external.read(key)
        if self._virtual:
            self._virtual.check(in_working_folder=bool(self._borrowed))
        with self._dataset() as dataset:
            return Inflater(dataset).read(key) if self._deflated else dataset[key]

    def inspect(self) -> Iterator[str]:
        yield from self._notes
        if not (self._virtual or self._external):
            with self._dataset() as dataset:
                yield from unwritten_chunks(dataset, self.label)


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
