"""Find the arrays in a Zarr store, and the matrices that they stand for."""

from __future__ import annotations

import zipfile
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ZipStore

from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.coding import SuspectValue, coding_of
from bigridge.formats.format import Context
from bigridge.formats.tree import (
    Lookup,
    Node,
    Tree,
    interpreted,
    is_array,
    no_such_array,
    sibling,
    sparse_matrix,
)
from bigridge.formats.zarr.array import ZarrArray, ZarrSource, address_and_paths
from bigridge.formats.zarr.web_store import WebStore
from bigridge.storage.locations import is_url, is_web

_DIMENSIONS = "_ARRAY_DIMENSIONS"  # xarray's attribute in Zarr 2
_ZERO_AS_FILL = SuspectValue(
    0,
    "which is its fill_value, so all zeros were read as missing, as xarray reads them. If they "
    "are real, set the fill_value to null.",
)


def open_object(data: ZarrArray | zarr.Group, context: Context) -> Source:
    """The matrix that one of Zarr's arrays or groups holds."""
    if isinstance(data, zarr.Group):
        return _sparse_group(data, context)
    store = data.store
    if isinstance(store, LocalStore):
        # An absolute path, since workers and later passes may have another working folder.
        data = zarr.open_array(store.root.resolve(), path=data.path, mode="r")
    elif isinstance(store, FsspecStore) and is_web(store.path):
        options = store.fs.storage_options
        if options.keys() <= {"headers", "asynchronous", "loop"}:  # only fsspec knows the others
            web = WebStore(store.path, options.get("headers"))
            data = zarr.open_array(web, path=data.path, mode="r")
    return _matrix(data)


class ZarrTree(Tree):
    """A store in a folder, in a zip file or behind a URL."""

    def __init__(self, container: str) -> None:
        super().__init__(container)
        self._store: Store | str = WebStore(container) if is_web(container) else container
        self._prefix = ""
        if not is_url(container) and Path(container).is_file():
            self._store, self._prefix = ZipStore(container, mode="r"), _zipped_root(Path(container))
        self._nodes: dict[str, Node | None] = {}

    def nodes(self) -> AbstractContextManager[Lookup]:
        return nullcontext(self._get)

    def matrix(self, name: str) -> Source:
        return _matrix(self._get(name))

    def array_names(self) -> list[str]:
        root = self._get("")
        if not isinstance(root, zarr.Group):
            remedy = "Check the path."
            if is_url(self.container):
                remedy += (
                    " Only Zarr, and HDF5 named as such, are read from a URL: download others."
                )
            raise BigridgeError(f"There is no Zarr group at {self.label}. {remedy}")
        if root.store.supports_listing:
            return _array_names(root)
        with suppress(Exception):  # a web server lists nothing, but the root's metadata may
            return _array_names(zarr.open_group(root.store, mode="r", use_consolidated=True))
        return []

    def coordinates(self, get: Lookup, name: str) -> list[Node | None]:
        array = self._get(name)
        names = array.attrs.get(_DIMENSIONS) or getattr(array.metadata, "dimension_names", None)
        found = [get(sibling(name, str(each))) if name and each else None for each in names or ()]
        return [each if is_array(each) else None for each in found]

    def _get(self, name: str) -> Node:
        path = f"{self._prefix}/{name.removeprefix(self._prefix + '/')}".strip("/")
        try:
            if path not in self._nodes:
                self._nodes[path] = _open_node(self._store, path)
            return self._nodes[path]
        except BigridgeError:
            raise
        except ImportError as error:
            raise BigridgeError(f"Opening {self.label} needs a package: {error}") from error
        except Exception as error:
            raise BigridgeError(
                f"Could not open {self.label} as Zarr ({type(error).__name__}: {error}). Check "
                "that it is reachable and its metadata is intact."
            ) from error


def _matrix(array: ZarrArray) -> Source:
    source, attributes = ZarrSource(array), dict(array.attrs)
    coding = coding_of(attributes, source.dtype, source.label)
    # In Zarr 2, xarray keeps _FillValue as the fill value. To others, that is only a default.
    fill: Any = array.fill_value if array.metadata.zarr_format == 2 else None
    if _DIMENSIONS in attributes and fill is not None and source.dtype.kind != "b":
        if fill == 0 and not coding.is_packed and 0 not in coding.missing:
            coding.suspects.append(_ZERO_AS_FILL)
        coding.add_missing(np.array(fill, source.dtype).view(coding.stored)[()])
    source.fill_is_missing = array.fill_value in coding.missing
    return interpreted(source, coding, attributes)


def _sparse_group(group: Node, context: Context) -> Source:
    values = group.get("data")
    address = address_and_paths(values)[0] if is_array(values) else None
    address = (address or str(group.store_path)).removesuffix("/data")
    if sparse := sparse_matrix(group, address, lambda name: context.open(group[name]).matrix()):
        return sparse
    raise no_such_array(group.store_path, "", _array_names(group))


def _array_names(group: zarr.Group) -> list[str]:
    """One member that Zarr cannot open, such as a table of records, must not hide the others."""

    async def keys() -> list[str]:
        return [key async for key in group.store.list_dir(group.path)]

    listed = group.metadata.consolidated_metadata
    names: list[str] = []
    for key in listed.metadata if listed else sync(keys()):
        with suppress(KeyError, ValueError, OSError):
            member = group[key]
            if isinstance(member, zarr.Group):
                names += [f"{key}/{each}" for each in _array_names(member)]
            else:
                names.append(key)
    return sorted(names)


def _open_node(store: Store | str, path: str) -> ZarrArray | zarr.Group | None:
    try:
        return zarr.open_array(store, path=path, mode="r")
    except (FileNotFoundError, zarr.errors.NodeTypeValidationError, zarr.errors.ContainsGroupError):
        pass
    try:
        # Consolidated metadata can be stale, or in a form that Zarr no longer reads.
        return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
    except FileNotFoundError:
        return None


def _zipped_root(path: Path) -> str:
    """`zip -r` puts the store inside a folder; Zarr's own zips have none."""
    with zipfile.ZipFile(path) as archive:
        tops = {name.partition("/")[:2] for name in archive.namelist()} - {("__MACOSX", "/")}
    (top, slash), *others = tops
    return top if slash and not others else ""
