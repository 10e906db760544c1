"""Read plainly encoded local Zarr chunks in the calling thread.

Zarr sends each chunk through one event loop and a thread pool, and then copies it. For the usual
encodings that adds half again to the cost of decoding, and leaves freed chunks in every thread's
heap. Anything else (shards, filters, remote stores) stays with Zarr.

Decoding is what is left. The zarrs pipeline, other zstd bindings and asking for more huge pages do
not speed it up. Memory maps gain under 4%, and turn a truncated file into a crash.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

from bigridge.arrays import Block
from bigridge.blocks.chunks import from_chunks
from bigridge.blocks.source import Key

_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}
_SEAL = np.frombuffer(os.urandom(32), np.uint8)
_MIN_SEALED_BYTES = 1024


@dataclass(frozen=True)
class DirectReader:
    array: zarr.Array[Any]
    folder: Path
    stored_dtype: np.dtype[np.generic]
    compressor: numcodecs.abc.Codec | None
    checksummed: bool
    on_absent: Callable[[tuple[int, ...]], None]

    def read(self, key: Key) -> Block:
        return from_chunks(key, self.array.chunks, self.array.dtype, self._chunk)

    def _chunk(self, cell: tuple[int, ...]) -> Block:
        # NumPy's buffers get huge pages where `bytes` do not, which spares most page faults.
        chunk = np.empty(self.array.chunks, self.stored_dtype)
        path = self.folder / self.array.metadata.encode_chunk_key(cell)
        try:
            content = np.fromfile(path, np.uint8)
        except FileNotFoundError:
            self.on_absent(cell)
            chunk.fill(self.array.fill_value or 0)
            return chunk
        if self.checksummed:
            content, stored = content[:-4], int.from_bytes(content[-4:].tobytes(), "little")
            if google_crc32c.value(content) != stored:
                raise ValueError("a chunk fails its checksum")
        if self.compressor is None:
            return content.view(self.stored_dtype).reshape(chunk.shape)
        if chunk.nbytes < _MIN_SEALED_BYTES:
            decoded = self.compressor.decode(content)
            return np.frombuffer(decoded, self.stored_dtype).reshape(chunk.shape)
        # A codec refuses to overfill the buffer, but not to leave its end unwritten.
        target = chunk.reshape(-1).view(np.uint8)
        target[-len(_SEAL) :] = _SEAL
        self.compressor.decode(content, target)
        if (target[-len(_SEAL) :] == _SEAL).all():
            raise ValueError("a chunk holds too few bytes")
        return chunk


def direct_reader(
    array: zarr.Array[Any], on_absent: Callable[[tuple[int, ...]], None]
) -> DirectReader | None:
    """A reader for the array, if it is local, in C order, and at most compressed.

    `on_absent` is told of each chunk that is about to be read as fill, and may refuse.
    """
    if type(array.store) is not LocalStore:
        return None
    metadata: Any = array.metadata
    if metadata.zarr_format == 2:
        if metadata.filters or metadata.order != "C":
            return None
        dtype, names = array.dtype, [metadata.compressor.codec_id] if metadata.compressor else []
    else:
        first, *rest = (codec.to_dict() for codec in metadata.codecs)
        if first["name"] != "bytes":
            return None
        big = first.get("configuration", {}).get("endian") == "big"
        dtype = array.dtype.newbyteorder(">" if big else "<")
        names = [codec["name"] for codec in rest]
    checksummed = names[-1:] == ["crc32c"] and metadata.zarr_format == 3
    names = names[:-1] if checksummed else names
    if len(names) > 1 or not set(names) <= set(_COMPRESSORS):
        return None
    compressor = _COMPRESSORS[names[0]]() if names else None
    folder = array.store.root / array.path
    return DirectReader(array, folder, dtype, compressor, checksummed, on_absent)
