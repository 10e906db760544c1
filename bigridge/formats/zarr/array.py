"""A Zarr array as a source, and the arrays that bigridge writes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.formats.tree import COMPLETE
from bigridge.formats.zarr.reader import ArrayReader
from bigridge.formats.zarr.web_store import WebStore
from bigridge.storage.locations import joined, shown

ZarrArray: TypeAlias = "zarr.Array[Any]"

CHECKED_CODECS = (ZstdCodec(level=1), Crc32cCodec())


class ZarrSource(Source):
    """An open Zarr array. It pickles as its store's location, so workers read it themselves."""

    fill_is_missing = False

    def __init__(self, array: ZarrArray) -> None:
        address, self.paths = address_and_paths(array)
        self._address, self.saved_by_copy = address, isinstance(array.store, MemoryStore)
        label = shown(address or f"the Zarr array {array.name}")
        super().__init__(label, array.shape, array.dtype, array.chunks)
        self._reader = ArrayReader(array, label)
        # Encoded, decoded, and assembled; in a shard, assembled twice.
        self.read_copies = 4 if array.shards else 3
        self.portable = not _held_by_this_process(array.store)

    def _read(self, key: Key) -> Block:
        return self._reader.read(key)

    def inspect(self) -> Iterator[str]:
        return self._reader.inspect(self.fill_is_missing)


def create_array(location: Path, name: str = "", **options: Any) -> ZarrArray:
    """A new array that stores every chunk. Call `mark_complete` once it is filled."""
    options |= {"attributes": {COMPLETE: False}, "config": {"write_empty_chunks": True}}
    return zarr.create_array(location, name=name or None, zarr_format=3, **options)


def mark_complete(array: ZarrArray) -> None:
    array.attrs[COMPLETE] = True


def address_and_paths(array: ZarrArray) -> tuple[str | None, list[Path]]:
    """The array's address, and the local path that must not be overwritten."""
    store = array.store
    while isinstance(store, WrapperStore):
        store = store._store
    if isinstance(store, LocalStore):
        path = store.root.resolve() / array.path
        return str(path), [path]
    if isinstance(store, ZipStore):
        path = store.path.resolve()
        return str(path / array.path), [path]
    if isinstance(store, WebStore):
        return joined(store.url, array.path), []
    if isinstance(store, FsspecStore):
        url = store.fs.unstrip_protocol(f"{store.path}/{array.path}".rstrip("/"))
        wrapped = getattr(store.fs, "sync_fs", None)
        url = wrapped.unstrip_protocol(url.partition("://")[2]) if wrapped else url
        return url, [Path(url.removeprefix("file://"))] if url.startswith("file://") else []
    return None, []


def _held_by_this_process(store: Store) -> bool:
    if isinstance(store, ZipStore):
        return not store.read_only  # unpickling reopens the file, and mode "w" would empty it
    if isinstance(store, FsspecStore):
        return "memory" in getattr(store.fs, "sync_fs", store.fs).protocol
    return isinstance(store, MemoryStore)
