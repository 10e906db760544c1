"""Dask arrays, computed a block at a time inside our own tasks."""

from __future__ import annotations

import math
import pickle
import sys
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cloudpickle

from bigridge.arrays import Block
from bigridge.blocks.memory import unmasked
from bigridge.blocks.source import Key, Source, cut_between
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, packages_of

if TYPE_CHECKING:
    import dask.array


class DaskArray(Format):
    def holds(self, data: object) -> bool:
        return "dask" in packages_of(data)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        """An array, a DataFrame or a Series."""
        array = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else data
        source = DaskSource(array, context.label)
        source.column_names = tuple(map(str, getattr(data, "columns", ()))) or None
        return AnnotatedTable.of(source)


class DaskSource(Source):
    """A lazy array. Each pass computes each of its chunks once.

    Chunks that are persisted on a cluster are fetched from it, and reduced in this process.
    """

    read_copies = 3

    def __init__(self, array: dask.array.Array, label: str) -> None:
        if any(map(math.isnan, array.shape)):
            raise BigridgeError(
                f"{label} is a Dask array with unknown chunk sizes. Call compute_chunk_sizes() on "
                "it first."
            )
        super().__init__(label, array.shape, array.dtype, [int(size) for size in array.chunksize])
        self._array = array
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(array) if distributed else ()
        self._client = futures[0].client if futures else None

    @cached_property
    def portable(self) -> bool:  # type: ignore[override]
        if self._client:
            return False

        try:
            cloudpickle.dumps(self._array, protocol=5, buffer_callback=lambda _: None)
        except (TypeError, pickle.PicklingError):  # it wraps an open file, for instance
            return False
        return True

    def _read(self, key: Key) -> Block:
        return unmasked(self._array[key].compute(scheduler=self._client or "synchronous"))

    def cut(self, axis: int, length: int) -> list[slice]:
        return cut_between(self._array.chunks[axis] if axis < self._array.ndim else (1,), length)
