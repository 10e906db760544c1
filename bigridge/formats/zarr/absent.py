"""Find the chunks that were never written, from the store's keys and the shards' indexes."""

import asyncio
import itertools
import math
import operator
import re
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype

from bigridge.arrays import Indices, Mask
from bigridge.errors import BigridgeError
from bigridge.formats.absent_chunks import chunk_grid

_AT_ONCE = 16
_UNWRITTEN = 2**64 - 1


class Absent(NamedTuple):
    """How many chunks are absent of how many.

    Attributes:
        files: Over the grid of chunks, or of shards: those that have no chunk at all.
        bands: The places along the rows at which any chunk is stored.
    """

    number: int
    total: int
    files: Mask
    bands: Indices


async def absent_chunks(array: "zarr.Array[Any]", label: str) -> Absent:
    grid, file_shape = chunk_grid(array.shape, array.chunks), array.shards or array.chunks
    is_stored = np.zeros(chunk_grid(array.shape, file_shape), bool)
    is_band, prefix = np.zeros(grid[0], bool), f"{array.path}/" if array.path else ""

    async def count_stored(cell: tuple[int, ...]) -> int:
        key = prefix + array.metadata.encode_chunk_key(cell)
        if array.shards:
            inside = await _stored_in_shard(array, key, cell, label)
        else:
            inside = np.full((1, 1), await array.store.exists(key))
        first = cell[0] * (file_shape[0] // array.chunks[0])
        is_band[first : first + len(inside)] |= inside.reshape(len(inside), -1).any(axis=1)
        is_stored[cell] = inside.any()
        return int(inside.sum())

    listed = await _listed_cells(array, prefix, is_stored.shape)
    if listed is not None and not array.shards:
        is_stored[tuple(listed.T)], is_band[listed[:, 0]] = True, True
        stored = int(is_stored.sum())
    else:
        cells = np.ndindex(is_stored.shape) if listed is None else map(tuple, listed.tolist())
        stored = 0
        while batch := list(itertools.islice(cells, _AT_ONCE)):
            stored += sum(await asyncio.gather(*map(count_stored, batch)))
    return Absent(math.prod(grid) - stored, math.prod(grid), ~is_stored, np.flatnonzero(is_band))


async def _listed_cells(array: Any, prefix: str, grid: tuple[int, ...]) -> Indices | None:
    """Where its files lie in their grid; None if the store does not list them, as on the web."""
    if not array.store.supports_listing or "http" in getattr(
        getattr(array.store, "fs", None), "protocol", ()
    ):
        return None
    cells: list[int] = []
    async for key in array.store.list_prefix(prefix):
        cell = tuple(map(int, re.findall(r"\d+", name := key.removeprefix(prefix))))
        is_inside = len(cell) == len(grid) and all(map(operator.lt, cell, grid))
        cells += cell if is_inside and array.metadata.encode_chunk_key(cell) == name else ()
    return np.array(cells, np.intp).reshape(-1, len(grid))


async def _stored_in_shard(array: Any, key: str, cell: tuple[int, ...], label: str) -> Mask:
    """Which of its chunks are stored. The index also lists those beyond the array's edge."""
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    checksummed = sharding["index_codecs"][-1]["name"] == "crc32c"
    grid = chunk_grid(array.shards, array.chunks)
    size = 16 * math.prod(grid)
    stored = size + 4 * checksummed
    at_start = sharding["index_location"] == "start"
    request = RangeByteRequest(0, stored) if at_start else SuffixByteRequest(stored)
    left = np.subtract(array.shape, np.multiply(cell, array.shards))
    inside = chunk_grid(np.minimum(left, array.shards).tolist(), array.chunks)
    found = await array.store.get(key, default_buffer_prototype(), request)
    if found is None:
        return np.zeros(inside, bool)
    content = found.to_bytes()
    index, checksum = content[:size], int.from_bytes(content[size:], "little")
    if len(content) != stored or (checksummed and google_crc32c.value(index) != checksum):
        raise BigridgeError(
            f"The shard {key} of {label} is corrupt or cut short. Restore it or write it again."
        )
    offsets = np.frombuffer(index, np.uint64).reshape(*grid, 2)[..., 0]
    return offsets[tuple(map(slice, inside))] != _UNWRITTEN
