"""Copy any input to a well-chunked Zarr or HDF5 store."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Block, spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.recoded import MISSING_CALL
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.engine.progress import progress_bar
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import Footprint, schedule_pass
from bigridge.files import PathLike, atomic_path
from bigridge.formats.converted import CONVERTED
from bigridge.formats.rechunk import arrange
from bigridge.formats.tree import COMPLETE, GENOTYPES, NAMES
from bigridge.inputs.assembly import Inputs
from bigridge.routes.reducing import inspect_sources
from bigridge.saving.output import require_suffix

STORE_SUFFIXES = (".zarr", ".h5", ".hdf5")

_LAYOUT_VERSION = 1
_CHUNK_BYTES = 8 * 2**20


def write_store(data: Inputs, path: PathLike, resources: Resources, overwrite: bool) -> None:
    """X is chunked along its long axis, which is how a summary reads it."""
    suffix = require_suffix(path, STORE_SUFFIXES)
    if "y" in data.sources:
        Dataset(**data.sources)  # checks the lengths
    inspect_sources(*data.sources.values())
    labels: dict[str, Any] = {
        "counted_alleles": data.schema.counted_alleles,
        "other_alleles": data.schema.other_alleles,
    }
    if data.ids:
        pairs = (("row_ids", data.ids.individual), ("family_ids", data.ids.family))
        labels |= {name: ids.fill_null("").to_pylist() for name, ids in pairs if ids is not None}
    inputs = itertools.chain.from_iterable(source.paths() for source in data.sources.values())
    with (
        atomic_path(path, overwrite=overwrite, inputs=inputs) as draft,
        (_zarr_group if suffix == ".zarr" else _hdf5_group)(draft) as (root, create, write_text),
    ):
        for role, source in data.sources.items():
            name = "X" if role == "x" else role
            array = _copy(
                source, partial(create, name), role == "x", role == "x" and data.is_panel, resources
            )
            if source.column_names:
                labels[f"{name}_names"], array.attrs[NAMES] = source.column_names, f"{name}_names"
            array.attrs[COMPLETE] = True
        for name, values in labels.items():
            if values is not None:
                write_text(name, values)
        root.attrs[CONVERTED] = _LAYOUT_VERSION


def _copy(source: Source, create: Any, is_x: bool, is_panel: bool, resources: Resources) -> Any:
    axis = COLUMNS if is_x and source.shape[COLUMNS] > source.shape[ROWS] else ROWS
    dtype = (
        np.dtype("i1")
        if is_panel
        else np.dtype(float)
        if source.dtype.itemsize > 8
        else source.dtype.newbyteorder("=")
    )
    line_bytes = source.shape[1 - axis] * dtype.itemsize
    chunks = list(source.shape)
    chunks[axis] = max(
        1, min(chunks[axis], min(_CHUNK_BYTES, resources.memory // 16) // max(1, line_bytes))
    )
    dimensions = slice(2 - source.is_vector)
    array = create(source.shape[dimensions], dtype, tuple(chunks[dimensions]))
    if is_panel:
        array.attrs[GENOTYPES] = True
    footprint = Footprint(
        shared=4 * chunks[axis] * line_bytes, per_block=lambda length: length * line_bytes
    )
    source, blocks = arrange(source, schedule_pass(source, axis, footprint, resources), resources)
    targets = spans(source.shape[axis], chunks[axis])
    with progress_bar("Converting", len(targets), resources.progress) as advance:
        lines = (source.read_along(axis, block).swapaxes(0, axis) for block in blocks)
        for span, chunk in zip(
            targets, _regrouped(lines, chunks[axis], dtype, is_panel), strict=False
        ):
            window = (span,) if axis == ROWS else (slice(None), span)
            array[window] = chunk[:, 0] if source.is_vector else chunk.swapaxes(0, axis)
            advance(1)
    return array


def _regrouped(blocks: Iterable[Block], length: int, dtype: Any, is_panel: bool) -> Iterator[Block]:
    """The same lines, `length` at a time, so that no chunk is written twice."""
    held: list[Block] = []
    for block in blocks:
        block = (np.nan_to_num(block, nan=MISSING_CALL) if is_panel else block).astype(
            dtype, copy=False
        )
        while len(block):
            room = length - sum(map(len, held))
            held.append(block[:room])
            if len(block) >= room:
                yield np.concatenate(held)
                held = []
            block = block[room:]
    if held:
        yield np.concatenate(held)


@contextmanager
def _zarr_group(path: Path) -> Iterator[tuple[Any, Any, Any]]:
    import zarr

    from bigridge.formats.zarr.array import CHECKED_CODECS, create_array

    def create(name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]) -> Any:
        return create_array(
            path, name, shape=shape, dtype=dtype, chunks=chunks, compressors=CHECKED_CODECS
        )

    def write_text(name: str, values: Any) -> None:
        array = create_array(
            path, name, shape=(len(values),), dtype=str, chunks=(max(1, min(len(values), 2**18)),)
        )
        array[:] = np.array(values, object)
        array.attrs[COMPLETE] = True

    yield zarr.create_group(path, zarr_format=3), create, write_text


@contextmanager
def _hdf5_group(path: Path) -> Iterator[tuple[Any, Any, Any]]:
    import h5py

    with h5py.File(path, "w") as file:

        def create(name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]) -> Any:
            # Floats gain little from gzip, and it is slow.
            compression = None if dtype.kind == "f" else "gzip"
            return file.create_dataset(
                name, shape, dtype, chunks=chunks, compression=compression, fletcher32=True
            )

        def write_text(name: str, values: Any) -> None:
            file.create_dataset(name, data=list(values), dtype=h5py.string_dtype())

        yield file, create, write_text
