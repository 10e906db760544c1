"""The genotype calls of a VCF Zarr store."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from bigridge.blocks.recoded import MISSING_CALL
from bigridge.blocks.source import Address, Source
from bigridge.errors import BigridgeError
from bigridge.formats.zarr.array import inspect_array, locate

_MISSING, _FILL = -1, -2


class VczSource(Source):
    """int8 counts of non-reference alleles, samples by variants. A haploid call counts twice."""

    read_copies = 8

    def __init__(self, calls: zarr.Array[Any]) -> None:
        self._calls = calls
        self._address, self._path = locate(calls)
        label = self._address or "call_genotype"
        if calls.ndim != 3 or calls.shape[2] > 2:
            raise BigridgeError(
                f"{label} has shape {calls.shape}. Only haploid and diploid calls are read."
            )
        super().__init__(label, calls.shape[1::-1], np.dtype("i1"), calls.chunks[1::-1])

    def _read(self, key: tuple[slice, ...]) -> Any:
        calls: Any = self._calls[key[::-1]]
        first = calls[..., 0]
        second = np.where(calls[..., -1] == _FILL, first, calls[..., -1])
        counts = (first > 0).astype("i1") + (second > 0)
        counts[(first <= _MISSING) | (second <= _MISSING)] = MISSING_CALL
        return counts.T

    def inspect(self) -> Iterator[str]:
        return inspect_array(self._calls, self.label)

    def address(self) -> Address | None:
        return self._address

    def paths(self) -> Iterator[Path]:
        if self._path:
            yield self._path
