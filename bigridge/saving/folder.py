"""The saved format: a versioned Zarr group of plain arrays and JSON attributes."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bigridge.arrays import Record
from bigridge.blocks.expansion import TermNames
from bigridge.blocks.names import held_name_bytes
from bigridge.blocks.source import Address, Source
from bigridge.design.addresses import Entry, without_remote_ids, without_urls
from bigridge.design.regression import Regression
from bigridge.design.training import TrainingData, warn_of_rows
from bigridge.engine.budget import project
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, is_zarr_folder
from bigridge.saving.ownership import HEADER, is_saved
from bigridge.saving.records import (
    member,
    open_source,
    read_record,
    write_record,
    write_source,
    write_sparse_source,
)
from bigridge.saving.schemas import decode, encode
from bigridge.saving.targets import atomic_path, check_target
from bigridge.saving.upgrade import old_shard_label, upgraded
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.shards import GatheredShard

FORMAT_VERSION = 3

_SPARSE_COPY = "sparse_training"
_OF_ROWS = ("n_rows", "n_imputed", "call_spread")
_EMBEDDED = "embedded"
_CODEC_BYTES = 8 * 2**20  # the copies of a chunk


def save(
    path: PathLike,
    kind: str,
    state: Reduction | GatheredShard,
    overwrite: bool,
    keep_rows: bool,
    **records: Record,
) -> None:
    """Write `state`, and the further `records` of what was made from it.

    With `keep_rows`, any training data that has no path is copied in.
    """
    import zarr

    inputs = list(dict.fromkeys(state.training.paths()))
    check_saveable(path, overwrite=overwrite, inputs=inputs)
    _project("Saving", state)
    with atomic_path(path, overwrite=overwrite, inputs=inputs) as folder:
        root = zarr.create_group(folder, zarr_format=3)
        training = state.training.lasting(_copying_into(folder) if keep_rows else None)
        records = _records_of(replace(state, training=training)) | records
        for name, record in records.items():
            write_record(folder / name, encode(record))
        header: Record = {"format": FORMAT_VERSION, "kind": kind, "records": list(records)}
        header |= {"training": training.entries, "inputs": list(map(str, inputs))}
        root.attrs[HEADER] = header
    if keep_rows:
        warn_of_rows(str(path))


def check_saveable(path: PathLike, *, overwrite: bool, inputs: Iterable[Path]) -> Path:
    """Check the target as `check_target` does, and refuse to replace a store of data."""
    target = check_target(path, overwrite=overwrite, inputs=inputs)
    if is_zarr_folder(target) and not is_saved(target):
        raise BigridgeError(f"{path} holds data, and no saved summary or fit. Use another path.")
    return target


@contextmanager
def loading(path: PathLike, runtime: Runtime) -> Iterator[tuple[str, Gathered | Reduction, Record]]:
    """Yield what kind of file this is, its state, and all its records by name."""
    folder = Path(path).expanduser().resolve()
    if not folder.exists():
        raise BigridgeError(f"{path} does not exist. Check the path.")
    header = _header(folder)
    if header is None:
        raise BigridgeError(f"{path} is not a saved summary or fit. Pass a path that save() wrote.")
    _refuse_links(folder, path)
    try:
        if header["format"] > FORMAT_VERSION:
            raise BigridgeError(
                f"{path} has format version {header['format']}, and this bigridge reads up to "
                f"{FORMAT_VERSION}. Upgrade bigridge."
            )
        if header["format"] < FORMAT_VERSION:
            header, records = upgraded(folder, header)
        else:
            records = {name: read_record(member(folder, name)) for name in header["records"]}
        records = decode(records)
        state = _state_of(records, _training(folder, header, records, runtime))
        _project("Loading", state)
        yield header["kind"], state, records
    except BigridgeError:
        raise
    except Exception as error:  # damage can surface anywhere from JSON to a checksum
        raise BigridgeError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it or save it again."
        ) from error


def saved_job(folder: Path) -> Record:
    """What a saved shard shares with the others of its job. Its statistics are not read."""
    try:
        is_old = _header(folder)["format"] < FORMAT_VERSION
        label = old_shard_label(folder) if is_old else read_record(folder / "job" / "shard")
    except Exception as error:  # damage can surface anywhere from JSON to a checksum
        raise BigridgeError(f"{folder} is no shard, or is damaged. Remove it.") from error
    return decode(label).shared


def _project(job: str, state: Regression) -> None:
    """Never a refusal: what has been computed can always be kept, and opened again."""
    text = held_name_bytes(state.layout.column_names)  # their JSON, and copies of it
    project(job, _CODEC_BYTES + text, state.resources(portable=False))


def _records_of(state: Reduction | GatheredShard) -> dict[str, Record]:
    layout, unexpanded = state.layout, None
    # The names of expanded columns follow from far fewer, and are made again from those.
    if state.schema.terms and isinstance(names := layout.column_names, TermNames):
        layout, unexpanded = replace(layout, column_names=None), tuple(names.columns)
    job: Record = {"layout": layout, "unexpanded_names": unexpanded, "schema": state.schema}
    job |= {"options": state.options, "route": state.route, "shard": None}
    training = state.training
    job |= {"recipes": list(training.recipes), "contents": training.contents}
    job["terms"] = list(training.terms)
    gathered = {"row_values": training.held, "statistics": state.statistics}
    records: dict[str, Record] = {"pass": gathered}
    if isinstance(training.ids, dict):
        records["ids"] = training.ids
    if isinstance(state, GatheredShard):
        return records | {"job": job | {"shard": state.label}}
    solved = {name: getattr(state, name) for name in _OF_ROWS} | {"solvers": list(state.solved)}
    solved["sides"] = [] if state.solved or state.statistics else list(state.sides)
    return records | {"job": job, "solved": solved}


def _state_of(records: Record, training: TrainingData) -> Gathered | Reduction:
    """The saved state. Where it has no solver, the reader makes one of the statistics."""
    job, statistics = records["job"], records["pass"]["statistics"]
    layout, schema = job["layout"], job["schema"]
    if job["unexpanded_names"]:
        layout = replace(layout, column_names=TermNames(job["unexpanded_names"], schema.terms))
    regression = layout, schema, job["options"], training, job["route"]
    if job["shard"]:
        return GatheredShard(*regression, statistics, job["shard"])
    solved = records["solved"]
    solvers, counts = solved["solvers"], {name: solved[name] for name in _OF_ROWS}
    if not (sides := solved["sides"] or [solver.side for solver in solvers]):
        return Gathered(*regression, statistics)
    return Reduction(*regression, statistics, sides=sides, solved=solvers, **counts)


def _training(folder: Path, header: Record, records: Record, runtime: Runtime) -> TrainingData:
    def opened(address: Address | None) -> Entry:
        if isinstance(address, dict) and _EMBEDDED in address:
            return _embedded(member(folder, address[_EMBEDDED]))
        if isinstance(address, dict) and "stack" in address:
            return {**address, "stack": list(map(opened, address["stack"]))}
        return address

    job, entries = records["job"], header["training"].items()
    return TrainingData(
        {role: without_urls(opened(address)) for role, address in entries},
        job["layout"].shape,
        job["schema"],
        runtime,
        held=records["pass"]["row_values"],
        ids=without_remote_ids(records.get("ids")),
        protected=tuple(map(Path, header["inputs"])),
        recipes=job["recipes"],
        contents=job["contents"],
        terms=job["terms"],
    )


def _copying_into(folder: Path) -> Callable[[Source], Address]:
    """A function that copies a source into the folder, and returns its address there."""
    numbers = itertools.count()

    def copied(source: Source) -> Address:
        name = f"{_SPARSE_COPY if source.is_sparse else 'training'}_{next(numbers)}"
        (write_sparse_source if source.is_sparse else write_source)(folder / name, source)
        return {_EMBEDDED: name}

    return copied


def _refuse_links(folder: Path, path: PathLike) -> None:
    """Whoever made the folder could otherwise have any of this user's files read as part of it."""
    for inner in folder.rglob("*"):
        if inner.is_symlink() and not inner.resolve().is_relative_to(folder):
            raise BigridgeError(
                f"{path} has a link, {inner.relative_to(folder)}, to something outside it. If you "
                "trust where its links lead, open a copy that is made with cp -rL."
            )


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
