"""The saved format: a versioned Zarr group of plain arrays and JSON attributes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from bigridge.arrays import spans
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, atomic_path, is_zarr_folder
from bigridge.reduce.options import Options
from bigridge.reduce.resources import Runtime
from bigridge.sources.base import Address, Source
from bigridge.sources.opening import open_source
from bigridge.sources.zarr_array import ZarrSource, create_array, mark_complete
from bigridge.summary.contents import Cohort, Contents, Layout, TallBasis, WideBasis
from bigridge.summary.frame import Frame
from bigridge.summary.resolution import Resolution
from bigridge.summary.training import Training

FORMAT_VERSION = 1

_HEADER = "bigridge"
_EMBEDDED = "embedded"
_CHUNK_BYTES = 16 * 2**20
_CHECKED_CODECS = (ZstdCodec(level=1), Crc32cCodec())


@contextmanager
def saving(path: PathLike, kind: str, contents: Contents, overwrite: bool) -> Iterator[Path]:
    """Save `contents`, and yield the folder for more records before it takes its name."""
    target = Path(path).expanduser()
    if overwrite and is_zarr_folder(target) and not is_saved(target):
        raise BigridgeError(f"{path} is a Zarr store that bigridge did not save. Use another path.")
    with atomic_path(path, overwrite=overwrite, inputs=contents.training.paths()) as folder:
        root = zarr.create_group(folder, zarr_format=3)
        write_record(folder / "layout", vars(contents.layout))
        write_record(folder / "options", vars(contents.options))
        for index, cohort in enumerate(contents.cohorts):
            write_record(folder / f"cohort_{index}", vars(cohort))
        training = _save_training(folder, contents)
        yield folder
        header: dict[str, Any] = {
            "format": FORMAT_VERSION,
            "kind": kind,
            "cohorts": len(contents.cohorts),
        }
        root.attrs[_HEADER] = {**header, "training": training}


@contextmanager
def loading(
    path: PathLike, moved: dict[str, Any], runtime: Runtime
) -> Iterator[tuple[str, Contents, Path]]:
    """Yield what kind of file this is, its contents, and the folder for further records."""
    folder = Path(path).expanduser().resolve()
    if not folder.exists():
        raise BigridgeError(f"{path} does not exist. Check the path.")
    header = _header(folder)
    if header is None:
        raise BigridgeError(f"{path} is not a saved summary or fit. Pass a path that save() wrote.")
    try:
        if header["format"] > FORMAT_VERSION:
            raise BigridgeError(
                f"{path} has format version {header['format']}, and this bigridge reads up to "
                f"{FORMAT_VERSION}. Upgrade bigridge."
            )
        layout = Layout(**read_record(folder / "layout"))
        options = Options(**read_record(folder / "options"))
        cohorts = tuple(
            _cohort(read_record(folder / f"cohort_{i}")) for i in range(header["cohorts"])
        )
        training = _load_training(folder, header["training"], moved, layout)
        yield header["kind"], Contents(layout, options, cohorts, training, runtime), folder
    except BigridgeError:
        raise
    except Exception as error:  # damage can surface anywhere from JSON to a checksum
        raise BigridgeError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it or save it again."
        ) from error


def is_saved(path: PathLike) -> bool:
    folder = Path(path).expanduser()
    return is_zarr_folder(folder) and _header(folder) is not None


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """A group with an array for each array, a subgroup for each record, and the rest as JSON."""
    values: dict[str, Any] = {}
    arrays, records = [], []
    for name, value in record.items():
        if isinstance(value, np.ndarray):
            arrays.append(name)
        elif isinstance(value, dict) or dataclasses.is_dataclass(value):
            records.append(name)
        else:
            values[name] = _to_json(value)
    attributes = {"values": values, "arrays": arrays, "records": records}
    zarr.create_group(folder, zarr_format=3, attributes=attributes)
    for name in arrays:
        _write_array(folder / name, record[name])
    for name in records:
        write_record(
            folder / name, record[name] if isinstance(record[name], dict) else vars(record[name])
        )


def read_record(folder: Path) -> dict[str, Any]:
    group = zarr.open_group(folder, mode="r")
    attributes: dict[str, Any] = group.attrs.asdict()
    return {
        **{name: _from_json(value) for name, value in attributes["values"].items()},
        **{name: _read_array(folder / name) for name in attributes["arrays"]},
        **{name: read_record(folder / name) for name in attributes["records"]},
    }


def _cohort(record: dict[str, Any]) -> Cohort:
    basis = WideBasis if "fingerprint" in record["basis"] else TallBasis
    nested = {"frame": Frame, "basis": basis, "resolution": Resolution}
    return Cohort(**{**record, **{name: kind(**record[name]) for name, kind in nested.items()}})


def _save_training(folder: Path, contents: Contents) -> dict[str, Address | None]:
    addresses: dict[str, Address | None] = {}
    for role, entry in contents.training.entries().items():
        addresses[role] = entry.address() if isinstance(entry, Source) else entry
        # A wide summary is of little use without X, and an array in memory has no path.
        if contents.is_wide and role == "x" and isinstance(entry, Source) and entry.in_memory():
            _embed(folder / "x", entry)
            addresses[role] = _EMBEDDED
    return addresses


def _load_training(
    folder: Path, addresses: dict[str, Any], moved: dict[str, Any], layout: Layout
) -> Training:
    sources = {
        role: _Embedded(zarr.open_array(folder / role, mode="r"))
        if address == _EMBEDDED
        else address
        for role, address in addresses.items()
    }
    for role, data in moved.items():
        if role not in sources:
            raise BigridgeError(f"{folder} was made without {role}. Leave that argument out.")
        n_rows = layout.n_input_rows if role in ("x", "covariates") else None
        sources[role] = open_source(data, "X" if role == "x" else role, n_rows=n_rows)
    return Training(sources, (layout.n_input_rows, layout.n_columns))


class _Embedded(ZarrSource):
    """The copy of X inside a saved file, which is copied on when that is saved again."""

    def in_memory(self) -> bool:
        return True


def _embed(folder: Path, x: Source) -> None:
    n_rows, n_columns = x.shape
    width = min(n_columns, max(1, _CHUNK_BYTES // 4 // (n_rows * x.dtype.itemsize)))
    dtype = np.dtype(float) if x.dtype.itemsize > 8 else x.dtype.newbyteorder("=")
    array = create_array(
        folder, shape=x.shape, dtype=dtype, chunks=(n_rows, width), compressors=_CHECKED_CODECS
    )
    for columns in spans(n_columns, width):
        array[:, columns] = x.read(columns=columns)
    mark_complete(array)


def _write_array(folder: Path, values: Any) -> None:
    line_bytes = max(1, math.prod(values.shape[1:])) * values.itemsize
    chunks = (min(len(values), _CHUNK_BYTES // line_bytes), *values.shape[1:])
    array = create_array(
        folder,
        shape=values.shape,
        dtype=values.dtype,
        chunks=tuple(max(1, size) for size in chunks),
        compressors=_CHECKED_CODECS,
    )
    if values.size:
        array[...] = values
    mark_complete(array)


def _read_array(folder: Path) -> Any:
    array = zarr.open_array(folder, mode="r")
    if array.size == 0:
        return np.empty(array.shape, array.dtype)
    source = ZarrSource(array)
    list(source.inspect())
    return source.read().reshape(array.shape)


def _header(folder: Path) -> Any:
    try:
        return zarr.open_group(folder, mode="r").attrs.get(_HEADER)
    except (OSError, ValueError):
        return None


def _to_json(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    # JSON has no infinity.
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return float(value["float"])
    return tuple(value) if isinstance(value, list) else value
