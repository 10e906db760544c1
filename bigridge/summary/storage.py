"""The saved format: a versioned Zarr group of plain arrays and JSON attributes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zarr

from bigridge.errors import BigridgeError
from bigridge.files import PathLike, atomic_path, is_zarr_folder
from bigridge.inputs.matching import match
from bigridge.inputs.opening import Opener
from bigridge.inputs.schema import Schema
from bigridge.reduce.options import Options
from bigridge.reduce.records import from_record, to_record
from bigridge.reduce.resources import Runtime
from bigridge.sources.base import Address, Source
from bigridge.sources.dataset import RowValues
from bigridge.sources.views import Stack
from bigridge.sources.zarr_array import ZarrSource
from bigridge.spectrum.quadrature import Traces
from bigridge.summary.contents import (
    Cohort,
    Contents,
    Layout,
    Quadrature,
    ShardLabel,
    TallBasis,
    WideBasis,
)
from bigridge.summary.frame import Frame
from bigridge.summary.resolution import Resolution
from bigridge.summary.training import Training
from bigridge.summary.zarr_records import read_record, write_record, write_source

FORMAT_VERSION = 1

_HEADER = "bigridge"
_EMBEDDED = "embedded"


@contextmanager
def saving(path: PathLike, kind: str, contents: Contents, overwrite: bool) -> Iterator[Path]:
    """Save `contents`, and yield the folder for more records before it takes its name."""
    target = Path(path).expanduser()
    if overwrite and is_zarr_folder(target) and not is_saved(target):
        raise BigridgeError(f"{path} is a Zarr store that bigridge did not save. Use another path.")
    with atomic_path(path, overwrite=overwrite, inputs=contents.training.paths()) as folder:
        root = zarr.create_group(folder, zarr_format=3)
        write_record(folder / "layout", vars(contents.layout))
        write_record(folder / "schema", vars(contents.schema))
        write_record(folder / "options", vars(contents.options))
        for index, cohort in enumerate(contents.cohorts):
            write_record(folder / f"cohort_{index}", vars(cohort))
        extras: dict[str, Any] = {
            "row_values": contents.row_values and contents.row_values._asdict(),
            "shard": contents.shard,
        }
        if contents.statistics:
            extras["statistics"] = to_record(contents.statistics)
        write_record(folder / "pass", {"method": contents.method, **extras})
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
        schema = Schema.from_record(read_record(folder / "schema"))
        sources = _training_sources(folder, header["training"], moved, schema, runtime)
        training = Training(sources, (layout.n_input_rows, layout.n_columns), runtime)
        found = read_record(folder / "pass")
        statistics = from_record(found["statistics"]) if "statistics" in found else None
        values, shard = (
            found["row_values"] and RowValues(**found["row_values"]),
            found["shard"] and ShardLabel(**found["shard"]),
        )
        yield (
            header["kind"],
            Contents(
                layout,
                schema,
                options,
                found["method"],
                statistics,
                values,
                cohorts,
                training,
                runtime,
                shard,
            ),
            folder,
        )
    except BigridgeError:
        raise
    except Exception as error:  # damage can surface anywhere from JSON to a checksum
        raise BigridgeError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it or save it again."
        ) from error


def is_saved(path: PathLike) -> bool:
    folder = Path(path).expanduser()
    return is_zarr_folder(folder) and _header(folder) is not None


def _cohort(record: dict[str, Any]) -> Cohort:
    basis = WideBasis if "fingerprint" in record["basis"] else TallBasis
    nested = {"frame": Frame, "basis": basis, "resolution": Resolution}
    if parts := record["quadrature"]:
        record["quadrature"] = Quadrature(
            **parts | {name: Traces(**parts[name]) for name in ("traces", "earlier")}
        )
    return Cohort(**{**record, **{name: kind(**record[name]) for name, kind in nested.items()}})


def _save_training(folder: Path, contents: Contents) -> dict[str, Address | None]:
    """Record where the training data is, and copy in what later passes need but has no path."""
    names = (f"training_{index}" for index in itertools.count())

    def saved(entry: Any, copy: bool, even_lazy: bool = False) -> Address | None:
        if isinstance(entry, Stack) and entry.address() is None and not even_lazy:
            entry = {"stack": entry.parts, "axis": entry.axis}
        if isinstance(entry, dict) and "stack" in entry:
            parts = [saved(part, copy, even_lazy) for part in entry["stack"]]
            return {**entry, "stack": parts} if all(parts) else None
        if not isinstance(entry, Source):
            return entry
        if copy and (entry.saved_by_copy() or (even_lazy and entry.address() is None)):
            write_source(folder / (name := next(names)), entry)
            return {_EMBEDDED: name}
        return None if entry.saved_by_copy() else entry.address()

    # Wide data needs only X, and is of little use without it. Tall data needs all or nothing.
    entries = contents.training.entries()
    x = saved(entries.pop("x"), copy=contents.is_wide)
    return {"x": x} | {
        role: saved(entry, bool(x) and not contents.is_wide, True)
        for role, entry in entries.items()
    }


def _training_sources(
    folder: Path, addresses: dict[str, Any], moved: dict[str, Any], schema: Schema, runtime: Runtime
) -> dict[str, Any]:
    def opened(address: Any) -> Any:
        if isinstance(address, dict) and _EMBEDDED in address:
            return _Embedded(zarr.open_array(folder / address[_EMBEDDED], mode="r"))
        if isinstance(address, dict) and "stack" in address:
            return {**address, "stack": list(map(opened, address["stack"]))}
        return address

    sources = {role: opened(address) for role, address in addresses.items()}
    for role, data in moved.items():
        if role not in sources:
            raise BigridgeError(f"{folder} was made without {role}. Leave that argument out.")
        if role == "x":
            sources[role] = match(schema, data, None, True, runtime, x_only=True).x
        else:
            sources[role] = Opener(runtime, role).open(data).matrix()
    return sources


class _Embedded(ZarrSource):
    """A copy of training data inside a saved file, which is copied on when that is saved again."""

    def saved_by_copy(self) -> bool:
        return True

    def paths(self) -> Iterator[Path]:
        return iter(())  # it is copied before its file is replaced, so it needs no protection


def _header(folder: Path) -> Any:
    try:
        return zarr.open_group(folder, mode="r").attrs.get(_HEADER)
    except (OSError, ValueError):
        return None
