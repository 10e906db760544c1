"""Open arrays: whatever is neither a table nor a panel of genotypes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import Source
from bigridge.formats.locating import Location
from bigridge.formats.numpy_array import NpySource, NpzSource, from_memmap
from bigridge.formats.tree import Tree


def packages_of(data: Any) -> set[str]:
    """Where an object's classes come from. Asking this spares importing each library."""
    return {base.__module__.partition(".")[0] for base in type(data).__mro__}


def open_object(data: Any, label: str) -> Source:
    """An array that the caller holds or has open. `label` names it if it has no path."""
    packages = packages_of(data)
    if isinstance(data, Source):
        return data
    if "h5py" in packages:
        from bigridge.formats.hdf5 import from_h5py

        return from_h5py(data)
    if "zarr" in packages:
        from bigridge.formats.zarr.array import from_zarr

        return from_zarr(data)
    if "dask" in packages:
        from bigridge.formats.dask_array import DaskSource

        source = DaskSource(
            data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else data, label
        )
        source.column_names = tuple(map(str, getattr(data, "columns", ()))) or None
        return source
    if "scipy" in packages and hasattr(data, "nnz"):
        from bigridge.formats.sparse import SparseSource

        return SparseSource(data, label)
    if isinstance(data, np.memmap) and (mapped := from_memmap(data)):
        return mapped
    return ArraySource(data, label)


def open_tree(location: Location) -> Tree:
    if location.format == "hdf5":
        from bigridge.formats.hdf5 import Hdf5Tree

        return Hdf5Tree(location.container)
    from bigridge.formats.zarr.array import ZarrTree

    return ZarrTree(location.container)


def open_array(location: Location) -> Source:
    if location.format == "npy":
        return NpySource(Path(location.container))
    if location.format == "npz":
        return NpzSource(Path(location.container), location.inner)
    return open_tree(location).open(location.inner)
