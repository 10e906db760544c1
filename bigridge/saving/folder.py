"""The saved format: a versioned Zarr group of plain arrays and JSON attributes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zarr

from bigridge.blocks.dataset import RowValues
from bigridge.blocks.source import Address, Source
from bigridge.blocks.views import Stack
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, atomic_path, is_zarr_folder
from bigridge.formats.opener import Opener
from bigridge.formats.zarr.array import ZarrSource
from bigridge.inputs.matching import match
from bigridge.inputs.schema import Schema
from bigridge.routes.frame import Frame
from bigridge.routes.options import Options
from bigridge.routes.records import from_record, to_record
from bigridge.routes.reduction import (
    Cohort,
    Layout,
    Quadrature,
    Reduction,
    ShardLabel,
    TallBasis,
    WideBasis,
)
from bigridge.routes.resolution import Resolution
from bigridge.routes.training import TrainingData
from bigridge.saving.records import read_record, write_record, write_source
from bigridge.spectrum.quadrature import Traces

FORMAT_VERSION = 1

_HEADER = "bigridge"
_EMBEDDED = "embedded"


@contextmanager
def saving(path: PathLike, kind: str, reduction: Reduction, overwrite: bool) -> Iterator[Path]:
    """Save `reduction`, and yield the folder for more records before it takes its name."""
    target = Path(path).expanduser()
    if overwrite and is_zarr_folder(target) and not is_saved(target):
        raise BigridgeError(f"{path} is a Zarr store that bigridge did not save. Use another path.")
    with atomic_path(path, overwrite=overwrite, inputs=reduction.training.paths()) as folder:
        root = zarr.create_group(folder, zarr_format=3)
        write_record(folder / "layout", vars(reduction.layout))
        write_record(folder / "schema", vars(reduction.schema))
        write_record(folder / "options", vars(reduction.options))
        for index, cohort in enumerate(reduction.cohorts):
            write_record(folder / f"cohort_{index}", vars(cohort))
        extras: dict[str, Any] = {
            "row_values": reduction.row_values and reduction.row_values._asdict(),
            "shard": reduction.shard,
        }
        if reduction.statistics:
            extras["statistics"] = to_record(reduction.statistics)
        write_record(folder / "pass", {"method": reduction.method, **extras})
        training = _save_training(folder, reduction)
        yield folder
        header: dict[str, Any] = {
            "format": FORMAT_VERSION,
            "kind": kind,
            "cohorts": len(reduction.cohorts),
        }
        root.attrs[_HEADER] = {**header, "training": training}


@contextmanager
def loading(
    path: PathLike, moved: dict[str, Any], runtime: Runtime
) -> Iterator[tuple[str, Reduction, Path]]:
    """Yield what kind of file this is, its reduction, and the folder for further records."""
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
        training = TrainingData(sources, (layout.n_input_rows, layout.n_columns), runtime)
        found = read_record(folder / "pass")
        statistics = from_record(found["statistics"]) if "statistics" in found else None
        values, shard = (
            found["row_values"] and RowValues(**found["row_values"]),
            found["shard"] and ShardLabel(**found["shard"]),
        )
        yield (
            header["kind"],
            Reduction(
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


def _save_training(folder: Path, reduction: Reduction) -> dict[str, Address | None]:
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
    entries = reduction.training.entries()
    x = saved(entries.pop("x"), copy=reduction.is_wide)
    return {"x": x} | {
        role: saved(entry, bool(x) and not reduction.is_wide, True)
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
