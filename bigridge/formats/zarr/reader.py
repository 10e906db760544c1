"""Read a Zarr array, taking as fill only the chunks that were absent when it was inspected."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore

from bigridge.arrays import Block, Mask
from bigridge.blocks.source import Key
from bigridge.errors import BigridgeError
from bigridge.formats.absent_chunks import absent_note, check_chunks, refuse_blank_rows
from bigridge.formats.tree import COMPLETE
from bigridge.formats.zarr.absent import absent_chunks
from bigridge.formats.zarr.direct import direct_reader


class ArrayReader:
    def __init__(self, array: zarr.Array[Any], label: str) -> None:
        check_chunks(array.shape, array.chunks, label)
        self._array, self._label = array, label
        # Those that we write have every chunk.
        self._known = _KnownAbsent(label, array.ndim, files=COMPLETE not in array.attrs)
        self._direct = direct_reader(array, self._known.require_cell)
        metadata: Any = array.metadata
        path = StorePath(_Guarded(array.store, self._known), array.path)
        self._guarded: Any = zarr.Array(zarr.AsyncArray(metadata, path))

    def read(self, key: Key) -> Block:
        return self._direct.read(key) if self._direct else np.asarray(self._guarded[key])

    def inspect(self, fill_is_missing: bool = False) -> Iterator[str]:
        label, mark = self._label, self._array.attrs.get(COMPLETE)
        if mark is False:
            raise BigridgeError(f"{label} was never finished. Write it again.")
        try:
            absent, total, files, bands = sync(absent_chunks(self._array, label))
        except BigridgeError:
            raise
        except Exception as error:  # each store has exceptions of its own
            raise BigridgeError(
                f"Could not look for the chunks of {label} ({type(error).__name__}: {error}). "
                "Check that it is reachable, and is not corrupt or cut short."
            ) from error
        if absent and mark:
            cell = np.unravel_index(files.argmax(), files.shape)
            first = self._array.metadata.encode_chunk_key(tuple(map(int, cell)))
            raise BigridgeError(
                f"{label} has lost {absent:,} of its {total:,} chunks, first {first}. "
                "Restore it or write it again."
            )
        self._known.files = files if absent else False
        if absent:
            array, fill = self._array, self._array.fill_value or 0
            if not (fill_is_missing and len(bands)):
                refuse_blank_rows(label, array.shape, array.chunks, bands, fill, self.read)
            yield absent_note(label, absent, total, fill)


@dataclass
class _KnownAbsent:
    """`files` says which chunks, or shards, may be absent: over their grid, or for all alike."""

    label: str
    ndim: int
    files: Mask | bool

    def require_cell(self, cell: tuple[int, ...]) -> None:
        if not (self.files if isinstance(self.files, bool) else self.files[cell]):
            raise BigridgeError(
                f"Chunk {cell} of {self.label} has vanished, as when a scratch disk is purged. "
                "Restore it, and run again."
            )

    def require_key(self, key: str) -> None:
        self.require_cell(tuple(map(int, re.split("[./]", key)[-self.ndim :])))


class _Guarded(WrapperStore[Store]):
    """Zarr reads any chunk that it does not find as fill."""

    def __init__(self, store: Store, known: _KnownAbsent) -> None:
        super().__init__(store)
        self._known = known

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        if found is None:
            self._known.require_key(key)
        return found
