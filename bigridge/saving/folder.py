"""The saved format: a versioned Zarr group of plain arrays and JSON attributes."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Record
from bigridge.blocks.dataset import RowValues
from bigridge.blocks.expansion import TermNames
from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import COLUMNS, ROWS, Address, Source
from bigridge.engine.budget import project
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, is_zarr_folder
from bigridge.inputs.matching import match_x
from bigridge.inputs.opener import Opener
from bigridge.inputs.schema import Schema
from bigridge.routes.layout import Layout
from bigridge.routes.options import Options
from bigridge.routes.plan import route_for
from bigridge.routes.reduction import Gathered, Reduction
from bigridge.routes.shards import GatheredShard, ShardLabel
from bigridge.routes.tall.basis import TallBasis
from bigridge.routes.training import Entry, TrainingData
from bigridge.saving.ownership import HEADER, is_saved
from bigridge.saving.records import (
    open_source,
    read_record,
    write_record,
    write_source,
    write_sparse_source,
)
from bigridge.saving.targets import atomic_path, check_target

FORMAT_VERSION = 2

_SPARSE_COPY = "sparse_training"
_EMBEDDED = "embedded"
_CODEC_BYTES = 8 * 2**20  # the copies of a chunk


@contextmanager
def saving(
    path: PathLike, kind: str, state: Reduction | GatheredShard, overwrite: bool
) -> Iterator[Path]:
    """Save `state`, and yield the folder for more records before it takes its name."""
    import zarr

    inputs = list(dict.fromkeys(state.training.paths()))
    check_saveable(path, overwrite=overwrite, inputs=inputs)
    _project("Saving", state)
    with atomic_path(path, overwrite=overwrite, inputs=inputs) as folder:
        root = zarr.create_group(folder, zarr_format=3)
        n_cohorts = _write_state(folder, state)
        training = _save_training(folder, state.training)
        yield folder
        header: Record = {"format": FORMAT_VERSION, "kind": kind, "cohorts": n_cohorts}
        header |= {"training": training, "inputs": list(map(str, inputs))}
        root.attrs[HEADER] = header


def check_saveable(path: PathLike, *, overwrite: bool, inputs: Iterable[Path]) -> Path:
    """As `check_target`. A store of data is more than a summary can stand in for."""
    target = check_target(path, overwrite=overwrite, inputs=inputs)
    if is_zarr_folder(target) and not is_saved(target):
        raise BigridgeError(f"{path} holds data, and no saved summary or fit. Use another path.")
    return target


@contextmanager
def loading(
    path: PathLike, moved: Mapping[str, object], runtime: Runtime
) -> Iterator[tuple[str, Reduction | GatheredShard, Path]]:
    """Yield what kind of file this is, its state, and the folder for further records.

    `moved` has, by role, training data that is no longer where it was.
    """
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
        state = _read_state(folder, header, moved, runtime)
        _project("Loading", state)
        yield header["kind"], state, folder
    except BigridgeError:
        raise
    except Exception as error:  # damage can surface anywhere from JSON to a checksum
        raise BigridgeError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it or save it again."
        ) from error


def saved_job(folder: Path) -> Record:
    """What a saved shard shares with the others of its job. Its statistics are not read."""
    try:
        label = read_record(folder / "pass" / "shard")
    except Exception as error:  # damage can surface anywhere from JSON to a checksum
        raise BigridgeError(f"{folder} is no shard, or is damaged. Remove it.") from error
    return ShardLabel(**label).shared


def frames_only(reduction: Reduction) -> Reduction:
    """For a model that needs neither vectors nor training data: it is saved as tall, with none."""
    nothing = np.empty((0, 0))
    bases = tuple(TallBasis(cohort, nothing, nothing) for cohort in reduction.cohorts)
    training = TrainingData({"x": None}, reduction.layout.shape, reduction.runtime)
    return replace(reduction, bases=bases, statistics=None, training=training)


def _project(job: str, state: Reduction | GatheredShard) -> None:
    """Never a refusal: what has been computed can always be kept, and opened again."""
    text = held_name_bytes(state.layout.column_names)  # their JSON, and copies of it
    project(job, _CODEC_BYTES + text, state.resources(portable=False))


def _write_state(folder: Path, state: Reduction | GatheredShard) -> int:
    """Return how many cohorts it has records of: none, if only the statistics are known."""
    if isinstance(state, Reduction):
        bases, shard = () if state.pending else state.bases, None
        counts = {"n_rows": state.n_rows, "n_imputed": state.n_imputed}
    else:
        bases, shard, counts = (), state.label, {"n_rows": 0, "n_imputed": 0}
    write_record(folder / "layout", _layout_record(state) | counts)
    write_record(folder / "schema", vars(state.schema))
    write_record(folder / "options", vars(state.options))
    for index, basis in enumerate(bases):
        write_record(folder / f"cohort_{index}", basis.record())
    row_values = state.training.held._asdict() if state.training.held else None
    record: Record = {"method": state.route.method, "row_values": row_values, "shard": shard}
    if state.statistics:
        record["statistics"] = state.statistics.record()
    write_record(folder / "pass", record)
    return len(bases)


def _layout_record(state: Reduction | GatheredShard) -> Record:
    """The names of expanded columns follow from far fewer, and are made again from those."""
    names = state.layout.column_names
    if not (state.schema.terms and isinstance(names, TermNames)):
        return vars(state.layout)
    return vars(state.layout) | {"column_names": None, "unexpanded_names": tuple(names.columns)}


def _read_state(
    folder: Path, header: Record, moved: Mapping[str, object], runtime: Runtime
) -> Reduction | GatheredShard:
    found, sizes = read_record(folder / "pass"), read_record(folder / "layout")
    counts = {name: sizes.pop(name) for name in ("n_rows", "n_imputed")}
    schema = Schema.from_record(read_record(folder / "schema"))
    if schema.terms and (unexpanded := sizes.pop("unexpanded_names", None)):
        sizes["column_names"] = TermNames(unexpanded, schema.terms)
    layout = Layout(**sizes)
    held = RowValues(**found["row_values"]) if found["row_values"] else None
    route = route_for(COLUMNS if held else ROWS, found["method"])  # the file names no route
    entries = _training_entries(folder, header["training"], moved, schema, runtime)
    ids = read_record(folder / "ids") if (folder / "ids").exists() else None
    protected = tuple(map(Path, header.get("inputs", ())))
    training = TrainingData(entries, layout.shape, runtime, held, ids, protected=protected)
    shared: Record = {
        "layout": layout,
        "schema": schema,
        "options": Options(**read_record(folder / "options")),
        "training": replace(training, is_needed=not route.is_mergeable),
        "route": route,
        "statistics": route.restore(found["statistics"]) if "statistics" in found else None,
    }
    if found["shard"]:
        return GatheredShard(**shared, label=ShardLabel(**found["shard"]))
    if header["cohorts"] == 0:
        return Gathered(**shared).decomposed()
    cohorts = (read_record(folder / f"cohort_{index}") for index in range(header["cohorts"]))
    return Reduction(**shared, **counts, bases=tuple(map(route.basis.restore, cohorts)))


def _save_training(folder: Path, training: TrainingData) -> dict[str, Entry]:
    """Record where the training data is, and copy in what later passes need but has no path."""
    numbers = itertools.count()

    def copied(source: Source) -> Address:
        name = f"{_SPARSE_COPY if source.is_sparse else 'training'}_{next(numbers)}"
        (write_sparse_source if source.is_sparse else write_source)(folder / name, source)
        return {_EMBEDDED: name}

    lasting = training.lasting(copied)
    if isinstance(lasting.ids, dict):
        write_record(folder / "ids", lasting.ids)
    return lasting.entries


def _training_entries(
    folder: Path, addresses: Record, moved: Mapping[str, object], schema: Schema, runtime: Runtime
) -> dict[str, Entry]:
    def opened(address: Address | None) -> Entry:
        if isinstance(address, dict) and _EMBEDDED in address:
            return _embedded(folder / address[_EMBEDDED])
        if isinstance(address, dict) and "stack" in address:
            return {**address, "stack": list(map(opened, address["stack"]))}
        return address

    sources = {role: opened(address) for role, address in addresses.items()}
    for role, data in moved.items():
        if role not in sources:
            raise BigridgeError(f"{folder} was made without {role}. Leave that argument out.")
        if role == "x":
            sources[role] = match_x(schema, data, runtime)
        else:
            sources[role] = Opener(runtime, role).open(data).matrix()
    return sources


def _embedded(path: Path) -> Source:
    """A copy of training data inside a saved file, which is copied on when that is saved again."""
    source = open_source(path)
    # It is copied before its file is replaced, so it needs no protection.
    source.saved_by_copy, source.paths = True, ()
    return source


def _header(folder: Path) -> Any:
    import zarr

    try:
        return zarr.open_group(folder, mode="r").attrs.get(HEADER)
    except (OSError, ValueError):
        return None
