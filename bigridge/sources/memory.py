"""NumPy arrays and pandas objects that the caller already holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.errors import BigridgeError, listing
from bigridge.sources.base import Source

if TYPE_CHECKING:
    import pandas as pd


class ArraySource(Source):
    """An array in memory. Masked entries read as NaN."""

    def __init__(self, values: Any, label: str, column_names: Sequence[str] | None = None) -> None:
        self._values = _as_array(values, label)
        masked = np.ma.is_masked(self._values)
        super().__init__(
            label, self._values.shape, np.dtype(float) if masked else self._values.dtype
        )
        self.read_copies = 2 if masked else 1
        self.column_names = None if column_names is None else tuple(column_names)

    def _read(self, key: tuple[slice, ...]) -> Any:
        block = self._values[key]
        return block.astype(float).filled(np.nan) if np.ma.is_masked(block) else block

    def in_memory(self) -> bool:
        return True


class FrameSource(Source):
    """A DataFrame or a Series, converted to floats a block at a time."""

    read_copies = 2

    def __init__(self, frame: pd.DataFrame | pd.Series, label: str) -> None:
        self._frame = frame
        table = frame.to_frame() if frame.ndim == 1 else frame
        text = [name for name, dtype in table.dtypes.items() if dtype.kind not in "biuf"]
        if text:
            raise BigridgeError(
                f"{label} has columns that are not numbers: {listing(text)}. "
                "Drop them, or code them as numbers (pandas.get_dummies)."
            )
        super().__init__(label, frame.shape, np.dtype(float))
        # Integer labels are pandas's stand-in for no names.
        if any(isinstance(name, str) for name in table.columns):
            self.column_names = tuple(map(str, table.columns))

    def _read(self, key: tuple[slice, ...]) -> Any:
        return self._frame.iloc[key].to_numpy(dtype=float, na_value=np.nan)

    def in_memory(self) -> bool:
        return True


def _as_array(values: Any, label: str) -> Any:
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
