"""Zarr arrays: formats 2 and 3, sharded or not, in a folder, a zip or behind a URL."""

from __future__ import annotations

import itertools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from bigridge.errors import BigridgeError
from bigridge.sources.base import Address, Source, absent_chunks_note, no_such_array
from bigridge.sources.zarr_direct import direct_reader

COMPLETE = "bigridge_complete"
"""Attribute of the arrays that we write: False from creation, True once every chunk is stored."""

COLUMN_NAMES = "column_names"


class ZarrSource(Source):
    """An open Zarr array. It pickles as its store's location, so workers read it themselves."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self._array, self._direct = array, direct_reader(array)
        self._address, self._path = _locate(array)
        label = self._address or f"the Zarr array {array.name}"
        super().__init__(label, array.shape, array.dtype, array.chunks)
        self.read_copies = (
            4 if array.shards else 3
        )  # encoded, decoded, assembled (twice in a shard)
        self.portable = not _held_by_this_process(array.store)
        names = array.attrs.get(COLUMN_NAMES)
        if isinstance(names, list | tuple) and len(names) == self.shape[1]:
            self.column_names = tuple(map(str, names))

    def _read(self, key: tuple[slice, ...]) -> Any:
        return self._direct.read(key) if self._direct else self._array[key]

    def inspect(self) -> Iterator[str]:
        mark = self._array.attrs.get(COMPLETE)
        if mark is False:
            raise BigridgeError(f"{self.label} was never finished. Write it again.")
        absent, total = sync(_absent_keys(self._array))
        if absent and mark:
            raise BigridgeError(
                f"{self.label} has lost {len(absent):,} of its {total:,} chunks, first "
                f"{absent[0]}. Restore it or write it again."
            )
        if absent:
            yield absent_chunks_note(self.label, len(absent), total, self._array.fill_value)

    def address(self) -> Address | None:
        return self._address

    def paths(self) -> Iterator[Path]:
        if self._path:
            yield self._path

    def in_memory(self) -> bool:
        return isinstance(self._array.store, MemoryStore)


def open_zarr(location: str | Path, name: str = "") -> ZarrSource:
    """The array `name` in a folder, a zip file or a URL."""
    try:
        zipped = isinstance(location, Path) and location.is_file()
        store = ZipStore(location, mode="r") if zipped else location
        prefix = _zipped_root(Path(location)) if zipped else ""
        node = _open_node(store, "/".join(filter(None, (prefix, name.removeprefix(f"{prefix}/")))))
        if isinstance(node, zarr.Array):
            return ZarrSource(node)
        root = _open_node(store, prefix)
    except BigridgeError:
        raise
    except ImportError as error:
        raise BigridgeError(f"Opening {location} needs a package: {error}") from error
    except Exception as error:
        raise BigridgeError(
            f"Could not open {location} as Zarr ({type(error).__name__}: {error}). "
            "Check that it is reachable and its metadata is intact."
        ) from error
    if not isinstance(root, zarr.Group):
        raise BigridgeError(f"There is no Zarr array at {location}/{name}. Check the path.")
    raise no_such_array(location, name, array_names(root))


def from_zarr(node: zarr.Array[Any] | zarr.Group) -> ZarrSource:
    """An array that the caller has open."""
    if isinstance(node, zarr.Group):
        raise no_such_array(node.store_path, "", array_names(node))
    if isinstance(node.store, LocalStore):
        # An absolute path, since workers and later passes may have another working folder.
        return ZarrSource(zarr.open_array(node.store.root.resolve(), path=node.path, mode="r"))
    return ZarrSource(node)


def array_names(group: zarr.Group) -> list[str]:
    members = group.members(max_depth=None)
    return sorted(name for name, member in members if isinstance(member, zarr.Array))


def create_array(location: Path, name: str = "", **options: Any) -> zarr.Array[Any]:
    """A new array that stores every chunk. Call `mark_complete` once it is filled."""
    attributes = {**options.pop("attributes", {}), COMPLETE: False}
    return zarr.create_array(
        location,
        name=name or None,
        attributes=attributes,
        config={"write_empty_chunks": True},
        zarr_format=3,
        **options,
    )


def mark_complete(array: zarr.Array[Any]) -> None:
    array.attrs[COMPLETE] = True


def _open_node(store: Any, path: str) -> zarr.Array[Any] | zarr.Group | None:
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


def _locate(array: zarr.Array[Any]) -> tuple[str | None, Path | None]:
    """The array's address, and the local path that must not be overwritten."""
    store = array.store
    if isinstance(store, LocalStore):
        path = store.root.resolve() / array.path
        return str(path), path
    if isinstance(store, ZipStore):
        path = store.path.resolve()
        return str(path / array.path), path
    if isinstance(store, FsspecStore):
        url = store.fs.unstrip_protocol(f"{store.path}/{array.path}".rstrip("/"))
        wrapped = getattr(store.fs, "sync_fs", None)
        url = wrapped.unstrip_protocol(url.partition("://")[2]) if wrapped else url
        return url, Path(url.removeprefix("file://")) if url.startswith("file://") else None
    return None, None


def _held_by_this_process(store: Any) -> bool:
    if isinstance(store, ZipStore):
        return not store.read_only  # unpickling reopens the file, and mode "w" would empty it
    if isinstance(store, FsspecStore):
        return "memory" in getattr(store.fs, "sync_fs", store.fs).protocol
    return isinstance(store, MemoryStore)


async def _absent_keys(array: zarr.Array[Any]) -> tuple[list[str], int]:
    """The keys of the chunks (or shards) that the store lacks, and how many it should have."""
    sizes = zip(array.shape, array.shards or array.chunks, strict=True)
    grid = [math.ceil(size / chunk) for size, chunk in sizes]
    prefix = f"{array.path}/" if array.path else ""
    try:
        listed = {key async for key in array.store.list_prefix(prefix)}
    except Exception:
        listed = set()  # a web server need not list its files; ask for each instead
    cells = itertools.product(*map(range, grid))
    keys = (prefix + array.metadata.encode_chunk_key(cell) for cell in cells)
    absent = [key for key in keys if key not in listed and not await array.store.exists(key)]
    return absent, math.prod(grid)
