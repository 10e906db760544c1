"""NumPy arrays that the caller already holds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError


class ArraySource(Source):
    """An array in memory. Masked entries read as NaN."""

    def __init__(
        self, values: object, label: str, column_names: Sequence[str] | None = None
    ) -> None:
        self._values = _as_array(values, label)
        masked = np.ma.is_masked(self._values)
        super().__init__(
            label, self._values.shape, np.dtype(float) if masked else self._values.dtype
        )
        self.read_copies = 2 if masked else 1
        self.column_names = None if column_names is None else tuple(column_names)

    def _read(self, key: Key) -> Block:
        return unmasked(self._values[key])

    def saved_by_copy(self) -> bool:
        return True


def unmasked(block: Block) -> Block:
    """A masked array's values, with NaN where it is masked."""
    return np.ma.filled(block.astype(float), np.nan) if np.ma.is_masked(block) else block


def _as_array(values: object, label: str) -> Block:
    try:
        array = np.asanyarray(values)
        if array.ndim == 0:
            raise TypeError(f"it is a {type(values).__name__}")
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise BigridgeError(
            f"{label} is not an array of numbers ({error}). Pass a path, a NumPy, pandas, h5py, "
            "Zarr or Dask array, or a list of them."
        ) from error
    return array
