"""Zarr arrays: formats 2 and 3, sharded or not, in a folder, a zip or behind a URL."""

from __future__ import annotations

import itertools
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from bigridge.blocks.source import Address, Source, absent_chunks_note, no_such_array
from bigridge.errors import BigridgeError
from bigridge.formats.tree import COMPLETE, Tree, interpreted
from bigridge.formats.zarr.direct import direct_reader

CHECKED_CODECS = (ZstdCodec(level=1), Crc32cCodec())


class ZarrSource(Source):
    """An open Zarr array. It pickles as its store's location, so workers read it themselves."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self._array, self._direct = array, direct_reader(array)
        self._address, self._path = locate(array)
        label = self._address or f"the Zarr array {array.name}"
        super().__init__(label, array.shape, array.dtype, array.chunks)
        self.read_copies = (
            4 if array.shards else 3
        )  # encoded, decoded, assembled (twice in a shard)
        self.portable = not _held_by_this_process(array.store)

    def _read(self, key: tuple[slice, ...]) -> Any:
        return self._direct.read(key) if self._direct else self._array[key]

    def inspect(self) -> Iterator[str]:
        return inspect_array(self._array, self.label)

    def address(self) -> Address | None:
        return self._address

    def paths(self) -> Iterator[Path]:
        if self._path:
            yield self._path

    def saved_by_copy(self) -> bool:
        return isinstance(self._array.store, MemoryStore)


class ZarrTree(Tree):
    """A store in a folder, in a zip file or behind a URL."""

    def __init__(self, location: str) -> None:
        self.label = location
        zipped = "://" not in location and Path(location).is_file()
        self._store = ZipStore(location, mode="r") if zipped else location
        self._prefix = _zipped_root(Path(location)) if zipped else ""

    def nodes(self) -> AbstractContextManager[Callable[[str], Any]]:
        return nullcontext(self._get)

    def array_source(self, node: Any) -> Source:
        return ZarrSource(node)

    def array_names(self) -> list[str]:
        root = self._get("")
        if not isinstance(root, zarr.Group):
            raise BigridgeError(f"There is no Zarr group at {self.label}. Check the path.")
        return array_names(root)

    def _get(self, name: str) -> zarr.Array[Any] | zarr.Group | None:
        path = f"{self._prefix}/{name.removeprefix(self._prefix + '/')}".strip("/")
        try:
            return _open_node(self._store, path)
        except ImportError as error:
            raise BigridgeError(f"Opening {self.label} needs a package: {error}") from error
        except Exception as error:
            raise BigridgeError(
                f"Could not open {self.label} as Zarr ({type(error).__name__}: {error}). Check "
                "that it is reachable and its metadata is intact."
            ) from error


def inspect_array(array: zarr.Array[Any], label: str) -> Iterator[str]:
    mark = array.attrs.get(COMPLETE)
    if mark is False:
        raise BigridgeError(f"{label} was never finished. Write it again.")
    absent, total = sync(_absent_keys(array))
    if absent and mark:
        raise BigridgeError(
            f"{label} has lost {len(absent):,} of its {total:,} chunks, first {absent[0]}. "
            "Restore it or write it again."
        )
    if absent:
        yield absent_chunks_note(label, len(absent), total, array.fill_value)


def from_zarr(node: zarr.Array[Any] | zarr.Group) -> Source:
    """An array that the caller has open."""
    if isinstance(node, zarr.Group):
        raise no_such_array(node.store_path, "", array_names(node))
    if isinstance(node.store, LocalStore):
        # An absolute path, since workers and later passes may have another working folder.
        node = zarr.open_array(node.store.root.resolve(), path=node.path, mode="r")
    return interpreted(ZarrSource(node), dict(node.attrs))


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


def locate(array: zarr.Array[Any]) -> tuple[str | None, Path | None]:
    """The array's address, and the local path that must not be overwritten."""
    store = array.store
    while isinstance(store, WrapperStore):
        store = store._store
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
