"""Dask arrays, computed a block at a time inside our own tasks."""

from __future__ import annotations

import math
import pickle
import sys
from functools import cached_property
from typing import Any

import numpy as np

from bigridge.blocks.source import Source, cut_between
from bigridge.errors import BigridgeError


class DaskSource(Source):
    """A lazy array. Each pass computes each of its chunks once.

    Chunks that are persisted on a cluster are fetched from it, and reduced in this process.
    """

    read_copies = 3

    def __init__(self, array: Any, label: str) -> None:
        if any(map(math.isnan, array.shape)):
            raise BigridgeError(
                f"{label} is a Dask array with unknown chunk sizes. Call compute_chunk_sizes() on "
                "it first."
            )
        super().__init__(label, array.shape, array.dtype, array.chunksize)
        self._array = array
        futures = (
            sys.modules["distributed"].futures_of(array) if "distributed" in sys.modules else ()
        )
        self._client = futures[0].client if futures else None

    @cached_property
    def portable(self) -> bool:  # type: ignore[override]
        if self._client:
            return False
        import cloudpickle

        try:
            cloudpickle.dumps(self._array, protocol=5, buffer_callback=lambda _: None)
        except (TypeError, pickle.PicklingError):  # it wraps an open file, for instance
            return False
        return True

    def _read(self, key: tuple[slice, ...]) -> Any:
        block = self._array[key].compute(scheduler=self._client or "synchronous")
        return block.astype(float).filled(np.nan) if np.ma.is_masked(block) else block

    def cut(self, axis: int, length: int) -> list[slice]:
        return cut_between(self._array.chunks[axis] if axis < self._array.ndim else (1,), length)
