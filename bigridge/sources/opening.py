"""Turn whatever the caller passed into a source."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.errors import BigridgeError, listing
from bigridge.files import is_zarr_folder
from bigridge.sources.base import COLUMNS, ROWS, Address, Source
from bigridge.sources.memory import ArraySource, FrameSource
from bigridge.sources.npy import NpySource, NpzSource, RawLayout, RawSource, from_memmap
from bigridge.sources.views import Selection, Stack

_HDF5_URL = re.compile(r"(.*\.(?:h5|hdf5|hdf|h5ad|nc|mat))(?:/(.*))?")
_ZARR_URL = re.compile(r"(.*\.(?:zarr|vcz))/(.*)")


def open_source(
    data: Any, label: str, *, n_rows: int | None = None, n_columns: int | None = None
) -> Source:
    """Open a path, an array object, or a list of them, reading metadata only.

    `label` names data that has no path. A list whose parts could stack either way is stacked
    so that it has `n_rows` or `n_columns`.
    """
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        return open_path(os.fspath(data))
    if isinstance(data, list | tuple) and _is_list_of_parts(data, n_rows, n_columns):
        parts = [open_source(part, f"{label}[{index}]") for index, part in enumerate(data)]
        return parts[0] if len(parts) == 1 else Stack(parts, _long_axis(parts, n_rows, n_columns))
    return _open_object(data, label)


def open_path(text: str) -> Source:
    """Open `container/inner/name`, where the container is a file, a folder or a URL."""
    if "://" in text:
        return _open_url(text)
    path = Path(text).expanduser().resolve()
    existing = next(part for part in (path, *path.parents) if os.path.exists(part))
    inner = "" if existing == path else path.relative_to(existing).as_posix()
    try:
        if existing.is_file():
            return _open_file(existing, inner)
        if is_zarr_folder(existing):
            from bigridge.sources.zarr_array import open_zarr

            return open_zarr(existing, inner)
        contents = sorted(child.name for child in existing.iterdir())
    except OSError as error:
        raise BigridgeError(f"Cannot read {text}: {error}. Check its permissions.") from error
    problem = "does not exist" if inner else "is a folder, but not a Zarr store"
    raise BigridgeError(f"{text} {problem}. {existing} holds {listing(contents)}. Check the path.")


def reopen(address: Address) -> Source:
    """The inverse of `Source.address`."""
    if isinstance(address, str):
        return open_path(address)
    if "stack" in address:
        return Stack([reopen(part) for part in address["stack"]], address["axis"])
    if "select" in address:
        indices = np.array(address["indices"], np.intp)
        return Selection(reopen(address["select"]), address["axis"], indices)
    return RawSource(RawLayout(**address["raw"]))


def _open_object(data: Any, label: str) -> Source:
    # Asking for the package by name spares importing each library just to rule it out.
    packages = {base.__module__.partition(".")[0] for base in type(data).__mro__}
    if "h5py" in packages:
        from bigridge.sources.hdf5 import from_h5py

        return from_h5py(data)
    if "zarr" in packages:
        from bigridge.sources.zarr_array import from_zarr

        return from_zarr(data)
    if "dask" in packages:
        from bigridge.sources.dask_array import DaskSource

        array = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else data
        return DaskSource(array, label)
    if "pandas" in packages and hasattr(data, "iloc"):
        return FrameSource(data, label)
    if isinstance(data, np.memmap) and (source := from_memmap(data)):
        return source
    return ArraySource(data, label)


def _open_file(path: Path, inner: str) -> Source:
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"\x93NUMPY"):
        if inner:
            raise BigridgeError(f"{path} holds a single array. Leave out '/{inner}'.")
        return NpySource(path)
    if head.startswith(b"PK"):
        return _open_zip(path, inner)
    import h5py

    if h5py.is_hdf5(path):
        from bigridge.sources.hdf5 import open_hdf5

        return open_hdf5(str(path), inner)
    raise BigridgeError(
        f"{path} is in no format that bigridge reads. Use Zarr, HDF5, .npy or .npz."
    )


def _open_zip(path: Path, inner: str) -> Source:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile as error:
        raise BigridgeError(f"{path} is a damaged zip file ({error}). Restore it.") from error
    if all(member.endswith(".npy") for member in members):
        return NpzSource(path, inner)
    from bigridge.sources.zarr_array import open_zarr

    return open_zarr(path, inner)


def _open_url(url: str) -> Source:
    if url.startswith("file://"):
        return open_path(url.removeprefix("file://"))
    if found := _HDF5_URL.fullmatch(url):
        from bigridge.sources.hdf5 import open_hdf5

        return open_hdf5(found[1], found[2] or "")
    from bigridge.sources.zarr_array import open_zarr

    found = _ZARR_URL.fullmatch(url)
    return open_zarr(found[1], found[2]) if found else open_zarr(url)


def _is_list_of_parts(items: Sequence[Any], n_rows: int | None, n_columns: int | None) -> bool:
    """Tell a list of arrays from a matrix written as a list of numbers or of rows."""
    if not items:
        return False
    first = items[0]
    if isinstance(first, np.ndarray) and first.ndim == 1:
        return len(items) != n_rows and len(first) != n_columns
    return isinstance(first, str | os.PathLike) or len(getattr(first, "shape", ())) > 0


def _long_axis(parts: Sequence[Source], n_rows: int | None, n_columns: int | None) -> int:
    heights, widths = ({part.shape[axis] for part in parts} for axis in (ROWS, COLUMNS))
    if len(heights) > 1 or len(widths) > 1:
        return COLUMNS if len(heights) == 1 else ROWS
    if n_rows in heights or (n_columns is not None and n_columns not in widths):
        return COLUMNS
    return ROWS
