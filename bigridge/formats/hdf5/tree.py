"""Find the datasets in an HDF5 file, and the matrices that they stand for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.coding import NETCDF_FILLS, R_NA, coding_of
from bigridge.formats.format import Context
from bigridge.formats.hdf5.dataset import Hdf5Source
from bigridge.formats.hdf5.files import open_file
from bigridge.formats.hdf5.links import Member, follow, root_of
from bigridge.formats.tree import (
    COMPLETE,
    Lookup,
    Node,
    Tree,
    interpreted,
    no_such_array,
    sparse_matrix,
)
from bigridge.formats.urls import joined


def open_object(data: h5py.HLObject, context: Context) -> Source:
    """The matrix that one of h5py's datasets or groups holds."""
    if not data:
        raise BigridgeError("The h5py object's file is closed. Keep it open, or pass the path.")
    file = str(Path(data.file.filename).resolve())
    address = joined(file, data.name or "")
    if isinstance(data, h5py.Dataset):
        return _matrix(Member(data, (file,)), address, borrowed=True)
    if sparse := sparse_matrix(data, address, lambda name: context.open(data[name]).matrix()):
        return sparse
    raise no_such_array(address, "", _dataset_names(data))


class Hdf5Tree(Tree):
    @contextmanager
    def nodes(self) -> Iterator[Lookup]:
        with ExitStack() as stack:
            root = root_of(self.container, stack)

            def get(name: str) -> Node | None:
                member = follow(root, name, stack)
                return None if member is None else member.node

            yield get

    def matrix(self, name: str) -> Source:
        with ExitStack() as stack:
            if member := follow(root_of(self.container, stack), name, stack):
                return _matrix(member, joined(self.container, name), borrowed=False)
        raise no_such_array(self.label, name, self.array_names())

    def array_names(self) -> list[str]:
        with open_file(self.container) as root:
            return _dataset_names(root)

    def coordinates(self, get: Lookup, name: str) -> list[Node | None]:
        """NetCDF-4's coordinates are HDF5's dimension scales."""
        dataset: Node = get(name)
        if "DIMENSION_LIST" not in dataset.attrs:
            return []
        try:
            scales = dataset.attrs["DIMENSION_LIST"]
            return [dataset.file[each[0]] if len(each) == 1 else None for each in scales]
        except (KeyError, ValueError, OSError):  # it was copied from another file without them
            return []


def _matrix(member: Member, address: str, *, borrowed: bool) -> Source:
    dataset, source = member.node, Hdf5Source(member, address, borrowed=borrowed)
    attributes = dataset.attrs
    coding = coding_of(attributes, source.dtype, source.label)
    levels = h5py.check_enum_dtype(dataset.dtype) or {}
    if "NA" in levels:  # hdf5r's logicals
        coding.add_missing(levels["NA"])
    by_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Dimid" in attributes
    if "_FillValue" not in attributes and (by_netcdf or _has_netcdf_fill(dataset)):
        coding.add_netcdf_fill(source)
    # hdf5r and HDF5Array leave no sign that R wrote the file.
    known_writer = COMPLETE in attributes or "MATLAB_class" in attributes
    if source.dtype.str[1:] == "i4" and not (known_writer or coding.missing or coding.is_packed):
        coding.doubts += [R_NA] if coding.stored == source.dtype else []
    return interpreted(source, coding, attributes)


def _has_netcdf_fill(dataset: h5py.Dataset) -> bool:
    defined = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return defined and bool(dataset.fillvalue == NETCDF_FILLS.get(dataset.dtype.str[1:]))


def _dataset_names(group: h5py.Group) -> list[str]:
    """Links are listed without being followed."""
    names: list[str] = []
    group.visit_links(names.append)
    return [
        name
        for name in names
        if not name.startswith("#refs#")  # MATLAB's internals
        and not (
            isinstance(group.get(name, getlink=True), h5py.HardLink)
            and group.get(name, getclass=True) is not h5py.Dataset
        )
    ]
