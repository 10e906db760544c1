"""NumPy arrays that the caller already holds."""

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError


class ArraySource(Source):
    """An array in memory. Masked entries read as NaN."""

    saved_by_copy = True

    def __init__(self, values: object, label: str) -> None:
        self._values = _as_array(values, label)
        masked = np.ma.is_masked(self._values)
        dtype = np.dtype(float) if masked else self._values.dtype
        super().__init__(label, self._values.shape, dtype)
        self.read_copies = 2 if masked else 1

    def _read(self, key: Key) -> Block:
        return unmasked(self._values[key])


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


class HeldCopy(ArraySource):
    """Values (n, k) in place of `origin`'s, under its names. Its files stay protected."""

    reads_its_paths = False

    def __init__(self, origin: Source, values: Block) -> None:
        super().__init__(values[:, 0] if origin.is_vector else values, origin.label)
        self.column_names, self.paths = origin.column_names, origin.paths
