"""Write results block by block: to an array, or atomically to a file of the format named."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from bigridge.arrays import DataFrame, Floats, Shape
from bigridge.engine.budget import reserving
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, is_path
from bigridge.formats.table import Text
from bigridge.saving.ownership import HDF5_VALUES
from bigridge.saving.targets import atomic_path, check_target

ARRAY_SUFFIXES = (".npy", ".zarr", ".h5", ".hdf5")
TABLE_SUFFIXES = (".csv", ".tsv", ".parquet")

_CHUNK_BYTES = 4 * 2**20
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER_OR_SIGN = re.compile(r"[+-](([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)?")


def fill(target: Any, shape: Shape, blocks: Iterable[Floats]) -> None:
    """Write consecutive blocks of rows into a NumPy, Zarr or h5py array."""
    if tuple(getattr(target, "shape", ())) != shape or target.dtype.kind != "f":
        found = f"{getattr(target, 'dtype', type(target).__name__)} {getattr(target, 'shape', '')}"
        raise BigridgeError(f"out= is {found}. Pass a path, or a float array of shape {shape}.")
    start = 0
    for block in blocks:
        target[start : start + len(block)] = block.reshape(len(block), *shape[1:])
        start += len(block)


def collect(shape: Shape, blocks: Iterable[Floats]) -> Floats:
    """Into a new array, which passes that are yet to be planned leave room for."""
    array = np.empty(shape)
    with reserving(array.nbytes):
        fill(array, shape, blocks)
    return array


def check_out(out: object, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuse a path that `write_blocks` would, before any text is parsed for it."""
    if is_path(out):
        require_suffix(out, ARRAY_SUFFIXES + TABLE_SUFFIXES)
        check_target(out, overwrite=overwrite, inputs=inputs)


def write_blocks(
    path: PathLike,
    shape: Shape,
    columns: Sequence[str],
    blocks: Iterable[Floats],
    *,
    overwrite: bool,
    inputs: Iterable[Path],
    ids: dict[str, Text] | None = None,
) -> None:
    """Write consecutive blocks of rows: as an array of `shape`, or a table of `ids`, `columns`."""
    suffix = require_suffix(path, ARRAY_SUFFIXES + TABLE_SUFFIXES)
    if suffix in TABLE_SUFFIXES:
        write_tables(path, as_frames(blocks, columns, ids), overwrite=overwrite, inputs=inputs)
        return
    with atomic_path(path, overwrite=overwrite, inputs=inputs) as draft:
        writer = {".npy": _write_npy, ".zarr": _write_zarr}.get(suffix, _write_hdf5)
        writer(draft, shape, blocks)


def data_frame(
    data: object, index: Sequence[str] | None = None, columns: Sequence[str] | None = None
) -> DataFrame:
    """`pandas.DataFrame`, imported only when a table is wanted."""
    import pandas as pd

    return pd.DataFrame(data, index, columns, copy=False if isinstance(data, np.ndarray) else None)


def as_frames(
    blocks: Iterable[Floats], columns: Sequence[str], ids: dict[str, Text] | None
) -> Iterator[DataFrame]:
    start = 0
    for block in blocks:
        frame = data_frame(block.reshape(len(block), len(columns)), columns=columns)
        for place, (heading, values) in enumerate((ids or {}).items()):
            labels = values[start : start + len(block)].to_pylist()
            frame.insert(place, heading, labels, allow_duplicates=True)
        start += len(block)
        yield frame


def write_tables(
    path: PathLike, frames: Iterable[DataFrame], *, overwrite: bool, inputs: Iterable[Path]
) -> None:
    """Write frames with the same columns one below another, without their index."""
    suffix = require_suffix(path, TABLE_SUFFIXES)
    with atomic_path(path, overwrite=overwrite, inputs=inputs) as draft:
        if suffix == ".parquet":
            _write_parquet(draft, iter(frames))
            return
        with draft.open("w", newline="", encoding="utf-8") as file:
            write_delimited(file, frames, "\t" if suffix == ".tsv" else ",")


def write_delimited(file: IO[str], frames: Iterable[DataFrame], separator: str = ",") -> None:
    for index, frame in enumerate(frames):
        safe, has_return = frame.rename(columns=inert), "\r" in "".join(map(str, frame.columns))
        for place, dtype in enumerate(frame.dtypes):
            if dtype.kind not in "biuf":
                text = frame.iloc[:, place]
                safe.isetitem(place, text.map(inert))
                has_return |= any("\r" in cell for cell in text if isinstance(cell, str))
        # Readers end a line at a carriage return, which Python before 3.13 sees no need to quote.
        quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
        options = {"sep": separator, "quoting": quoting, "lineterminator": "\n"}
        safe.to_csv(file, header=index == 0, index=False, **options)


def inert(text: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    is_formula = isinstance(text, str) and _FORMULA.match(text)
    return f"'{text}" if is_formula and not _NUMBER_OR_SIGN.fullmatch(str(text)) else text


def require_suffix(path: PathLike, suffixes: Sequence[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise BigridgeError(
            f"Cannot tell what format to give {path}. End it in {', '.join(suffixes)}."
        )
    return suffix


def _write_npy(path: Path, shape: Shape, blocks: Iterable[Floats]) -> None:
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            file.write(block.astype("<f8").tobytes())


def _write_zarr(path: Path, shape: Shape, blocks: Iterable[Floats]) -> None:
    from bigridge.formats.zarr.array import create_array, mark_complete

    rows = max(1, min(shape[0], _CHUNK_BYTES // (8 * int(np.prod(shape[1:])))))
    array = create_array(path, shape=shape, dtype="f8", chunks=(rows, *shape[1:]))
    fill(array, shape, blocks)
    mark_complete(array)


def _write_hdf5(path: Path, shape: Shape, blocks: Iterable[Floats]) -> None:
    from bigridge.saving.hdf5_file import new_hdf5_file

    with new_hdf5_file(path) as (file, check):

        def while_there_is_room() -> Iterator[Floats]:
            for block in blocks:
                yield block
                check()

        fill(file.create_dataset(HDF5_VALUES, shape, "f8"), shape, while_there_is_room())


def _write_parquet(path: Path, frames: Iterator[DataFrame]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    first = pa.Table.from_pandas(next(frames), preserve_index=False)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, preserve_index=False))
