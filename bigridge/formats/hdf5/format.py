"""Recognise HDF5 files and h5py's objects. h5py is loaded only to open one."""

from typing import Any

from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, LocalFile, packages_of
from bigridge.formats.tree import Tree, TreeFormat
from bigridge.storage.locations import Location, split_at_suffix

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = "h5|hdf5|hdf|he5|h5ad|h5mu|loom|nc|nc4|mat"


class Hdf5(TreeFormat):
    def in_file(self, file: LocalFile) -> list[Location]:
        # The signature may follow a user block of 512 bytes, or any doubling of that.
        offsets = (0, *(512 << doublings for doublings in range(12)))
        return file.as_container() if _SIGNATURE in map(file.bytes_at, offsets) else []

    def in_url(self, url: str) -> list[Location]:
        return split_at_suffix(url, _SUFFIXES)

    def tree(self, container: str) -> Tree:
        from bigridge.formats.hdf5.tree import Hdf5Tree

        return Hdf5Tree(container)

    def holds(self, data: object) -> bool:
        return "h5py" in packages_of(data)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        from bigridge.formats.hdf5.tree import open_object

        return AnnotatedTable.of(open_object(data, context))
