"""Copy a matrix to a scratch Zarr array, when its chunks run against a pass and do not fit."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from bigridge.arrays import Block, spans
from bigridge.blocks.calls import Calls
from bigridge.blocks.source import ROWS, Key, Source
from bigridge.engine.executor import Executor
from bigridge.engine.schedule import Schedule, rechunk_bytes
from bigridge.files import Scratch
from bigridge.formats.sparse_rechunk import rechunk_sparse

if TYPE_CHECKING:
    from bigridge.formats.zarr.array import ZarrArray

_PIECE_BYTES = 64 * 2**20
_ROOM_SHARE = 4  # Zarr's own threads copy each piece, and keep the memory

_copies: weakref.WeakKeyDictionary[Source, Source] = weakref.WeakKeyDictionary()


class ScratchCopy(Source):
    """A source's values in other chunks, in scratch for as long as this object lives."""

    def __init__(self, original: Source, stored: Source, scratch: Scratch) -> None:
        super().__init__(original.label, original.shape, stored.dtype, stored.chunks)
        self.read_copies, self.column_names = stored.read_copies, original.column_names
        self._stored, self._scratch = stored, scratch

    def _read(self, key: Key) -> Block:
        return self._stored.read(*key)


def best_copy(source: Source) -> Source:
    """The scratch copy that an earlier pass made, or else the source itself."""
    return best_copy(_copies[source]) if source in _copies else source


def arrange(source: Source, schedule: Schedule) -> tuple[Source, list[slice]]:
    """The source to read and its blocks, after one copying pass if the schedule asks for it."""
    if schedule.rechunk:
        if schedule.form == "sparse" or source.is_sparse:
            _copies[source] = rechunk_sparse(source, schedule.axis, schedule.resources)
        elif calls := source.calls():  # a quarter of the size, and quicker to multiply
            _copies[source] = Calls(_rechunk(calls, schedule, like=source))
        else:
            _copies[source] = _rechunk(source, schedule, like=source)
        source = _copies[source]
    return source, schedule.blocks(source)


def _rechunk(source: Source, schedule: Schedule, like: Source) -> ScratchCopy:
    """The copy has the label and the names of `like`."""
    from bigridge.formats.zarr.array import ZarrSource, create_array  # Zarr is slow to import

    axis, across, resources = schedule.axis, 1 - schedule.axis, schedule.resources
    least = rechunk_bytes(source)
    room = resources.free // _ROOM_SHARE
    tasks = max(1, min(resources.threads, room // least))
    chunks_at_once = max(1, min(room // tasks, _PIECE_BYTES) // least)
    # A task owns a band across the pass, so no two tasks write to one scratch chunk.
    breadth = min(source.shape[across], chunks_at_once * source.chunks[across])
    chunks = (schedule.block_length, breadth) if axis == ROWS else (breadth, schedule.block_length)
    scratch = Scratch()
    size = math.prod(source.shape) * source.density * source.dtype.itemsize
    scratch.require_room(int(size), f"Rechunking {like.label}")
    with scratch.writing() as folder:
        dtype, compressors = source.dtype.newbyteorder("="), "auto" if source.density < 1 else None
        target = create_array(
            folder, shape=source.shape, dtype=dtype, chunks=chunks, compressors=compressors
        )
        chunks_across = math.ceil(breadth / source.chunks[across])
        length = source.chunks[axis] * max(1, chunks_at_once // chunks_across)
        job = partial(_copy_bands, source, scratch, target, axis, source.cut(axis, length))
        bands = spans(source.shape[across], breadth)
        peak = min(resources.free, _ROOM_SHARE * tasks * chunks_at_once * least)
        list(Executor(resources, tasks, "Rechunking", peak).stream(job, bands))
    return ScratchCopy(like, ZarrSource(target), scratch)


def _copy_bands(
    source: Source,
    _: Scratch,
    target: ZarrArray,
    axis: int,
    pieces: list[slice],
    bands: Iterable[slice],
) -> list[None]:
    """The scratch folder comes along so that workers check that they see it."""
    for band in bands:
        for piece in pieces:
            window = (piece, band) if axis == ROWS else (band, piece)
            target[window] = source.read(*window)
    return []
