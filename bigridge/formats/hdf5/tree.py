"""Find the datasets in an HDF5 file, and the matrices that they stand for."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py

from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.coding import NETCDF_FILLS, R_NA, coding_of
from bigridge.formats.format import Context
from bigridge.formats.hdf5.dataset import Hdf5Source
from bigridge.formats.hdf5.files import follow, open_file
from bigridge.formats.tree import (
    COMPLETE,
    Lookup,
    Node,
    Tree,
    interpreted,
    no_such_array,
    sparse_matrix,
)
from bigridge.storage.locations import Location, is_web, joined
from bigridge.storage.web import WebFolder


def open_object(data: h5py.HLObject, context: Context) -> Source:
    """The matrix that one of h5py's datasets or groups holds."""
    if not data:
        raise BigridgeError("The h5py object's file is closed. Keep it open, or pass the path.")
    file = str(Path(data.file.filename).resolve())
    address = joined(file, data.name or "")
    if isinstance(data, h5py.Dataset):
        return _interpreted(
            data, Hdf5Source(data, Location(file, data.name or ""), None, borrowed=True)
        )
    if sparse := sparse_matrix(data, address, lambda name: context.open(data[name]).matrix()):
        return sparse
    raise no_such_array(address, "", _dataset_names(data))


class Hdf5Tree(Tree):
    def __init__(self, container: str) -> None:
        super().__init__(container)
        self._web = WebFolder(container) if is_web(container) else None

    @contextmanager
    def nodes(self) -> Iterator[Lookup]:
        with open_file(self.container, self._web) as root:
            yield partial(follow, root, file=self.container)

    def matrix(self, name: str) -> Source:
        with self.nodes() as get:
            dataset, place = get(name), Location(self.container, name)
            return _interpreted(dataset, Hdf5Source(dataset, place, self._web, borrowed=False))

    def array_names(self) -> list[str]:
        with open_file(self.container, self._web) as root:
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


def _interpreted(dataset: h5py.Dataset, source: Hdf5Source) -> Source:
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
        coding.suspects += [R_NA] if coding.stored == source.dtype else []
    source.fill_is_missing = dataset.fillvalue in coding.missing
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
