"""Find the files that a Dask collection reads, so that no output replaces them."""

import gc
import os
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.formats.format import packages_of

_DATA_SUFFIXES = (".npy", ".npz", ".zarr", ".h5", ".hdf5", ".nc", ".csv", ".tsv", ".parquet")
_MAX_DEPTH = 16
_CODE = (type, types.ModuleType, types.CodeType, types.FrameType, types.BuiltinFunctionType)


def paths_behind(collection: Any) -> list[Path]:
    """The stored arrays among its tasks' arguments and closures, and the data files named there.

    What a task finds only as it runs cannot be seen.
    """
    graph = collection.__dask_graph__()
    level: list[object] = list(getattr(graph, "layers", graph).values())
    seen: dict[int, object] = {}
    paths: list[Path] = []
    for _ in range(_MAX_DEPTH):
        fresh = {id(each): each for each in level if id(each) not in seen}
        seen |= fresh
        level = list(fresh.values())
        paths += [path for each in level for path in _paths_of(each)]
        level = [inner for each in level for inner in _contents(each)]
    return list(dict.fromkeys(path.resolve() for path in paths if os.path.exists(path)))


def _paths_of(value: Any) -> Iterator[Path]:
    if isinstance(value, str | Path):
        if str(value).lower().endswith(_DATA_SUFFIXES):
            yield Path(value)
    elif isinstance(value, np.memmap):
        yield from [Path(value.filename)] if value.filename else []
    elif _is_array_of("zarr", value):
        from bigridge.formats.zarr.array import address_and_paths

        yield from address_and_paths(value)[1]
    elif _is_array_of("h5py", value) and value:  # a closed one is false
        yield from _hdf5_files(value)


def _hdf5_files(dataset: Any) -> Iterator[Path]:
    """HDF5 looks for the others beside this file, and in the working folder."""
    file = Path(dataset.file.filename)
    names = [name for name, *_ in dataset.external or ()]
    names += [each.file_name for each in dataset.virtual_sources()] if dataset.is_virtual else []
    yield file
    yield from (folder / name for name in names if name != "." for folder in (file.parent, Path()))


def _contents(value: Any) -> list[object]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("dask", "numpy", "xarray"):
            return []
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        held = [*used, *gc.get_referents(*value.__closure__ or ()), *(value.__defaults__ or ())]
        # A file that a function knows by name may as well be one that it writes.
        return [each for each in held if not isinstance(each, str | Path)]
    if isinstance(value, (*_CODE, str, Path, np.ndarray)):
        return []
    is_stored = _is_array_of("zarr", value) or _is_array_of("h5py", value)
    return [] if is_stored or "distributed" in packages_of(value) else gc.get_referents(value)


def _is_array_of(package: str, value: object) -> bool:
    return hasattr(type(value), "chunks") and package in packages_of(value)
