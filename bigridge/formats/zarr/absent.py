"""Find the chunks that were never written, from the store's keys and the shards' indexes."""

import asyncio
import itertools
import math
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype

from bigridge.arrays import Mask
from bigridge.errors import BigridgeError

_AT_ONCE = 16
_UNWRITTEN = 2**64 - 1


class Absent(NamedTuple):
    """How many chunks are absent of how many, and the key of the first, or of its shard.

    Attributes:
        files: Over the grid of chunks, or of shards: those that have no chunk at all.
    """

    number: int
    total: int
    first: str | None
    files: Mask


async def absent_chunks(array: "zarr.Array[Any]", label: str) -> Absent:
    prefix = f"{array.path}/" if array.path else ""
    try:
        listed = set() if array.shards else {key async for key in array.store.list_prefix(prefix)}
    except Exception:
        listed = set()  # a web server need not list its files; ask for each instead

    files = np.zeros(_grid(array.shape, array.shards or array.chunks), bool)

    async def count(key: str, cell: tuple[int, ...]) -> int:
        if array.shards:
            absent, inside = await _absent_in_shard(array, key, cell, label)
        else:
            absent, inside = int(not await array.store.exists(key)), 1
        files[cell] = absent == inside
        return absent

    cells = itertools.product(*map(range, files.shape))
    keyed = ((prefix + array.metadata.encode_chunk_key(cell), cell) for cell in cells)
    unlisted = ((key, cell) for key, cell in keyed if key not in listed)
    number, first = 0, None
    while batch := list(itertools.islice(unlisted, _AT_ONCE)):
        counts = await asyncio.gather(*itertools.starmap(count, batch))
        number += sum(counts)
        first = first or next(itertools.compress((key for key, _ in batch), counts), None)
    return Absent(number, math.prod(_grid(array.shape, array.chunks)), first, files)


async def _absent_in_shard(
    array: Any, key: str, cell: tuple[int, ...], label: str
) -> tuple[int, int]:
    """How many, of how many. The index lists each chunk, even those beyond the array's edge."""
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    checksummed = sharding["index_codecs"][-1]["name"] == "crc32c"
    grid = _grid(array.shards, array.chunks)
    size = 16 * math.prod(grid)
    stored = size + 4 * checksummed
    at_start = sharding["index_location"] == "start"
    request = RangeByteRequest(0, stored) if at_start else SuffixByteRequest(stored)
    left = np.subtract(array.shape, np.multiply(cell, array.shards))
    inside = _grid(tuple(np.minimum(left, array.shards)), array.chunks)
    found = await array.store.get(key, default_buffer_prototype(), request)
    if found is None:
        return math.prod(inside), math.prod(inside)
    content = found.to_bytes()
    index, checksum = content[:size], int.from_bytes(content[size:], "little")
    if len(content) != stored or (checksummed and google_crc32c.value(index) != checksum):
        raise BigridgeError(
            f"The shard {key} of {label} is corrupt or cut short. Restore it or write it again."
        )
    offsets = np.frombuffer(index, np.uint64).reshape(*grid, 2)[..., 0]
    return int((offsets[tuple(map(slice, inside))] == _UNWRITTEN).sum()), math.prod(inside)


def _grid(shape: tuple[int, ...], chunks: tuple[int, ...]) -> list[int]:
    return [math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True)]
