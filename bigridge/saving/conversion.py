"""Copy any input to a well-chunked Zarr or HDF5 store."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zarr
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Shape, regrouped, spans
from bigridge.blocks.identity import InputWatch
from bigridge.blocks.source import COLUMNS, MISSING_CALL, ROWS, Source, inspect_sources
from bigridge.engine.budget import project
from bigridge.engine.footprint import Footprint
from bigridge.engine.progress import progress_bar
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import schedule_pass
from bigridge.files import PathLike
from bigridge.formats.rechunk import arrange
from bigridge.formats.sparse_writing import write_compressed
from bigridge.formats.tree import COMPLETE, GENOTYPES, NAMES, Node, sparse_attributes
from bigridge.formats.zarr.array import CHECKED_CODECS, create_array, mark_complete
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.converted import (
    CONVERTED,
    DENSE_LAYOUT,
    KINDS,
    ROW_LABELS,
    SPARSE_LAYOUT,
    STORED_SHARE,
    variant_arrays,
)
from bigridge.saving.hdf5_file import new_hdf5_file
from bigridge.saving.output import require_suffix
from bigridge.saving.records import storable_dtype
from bigridge.saving.targets import atomic_path
from bigridge.thresholds import thresholds

STORE_SUFFIXES = (".zarr", ".h5", ".hdf5")
_CHUNK_BYTES = 8 * 2**20
_FEW_INDICATORS = 64
_WAITING_ENTRY_BYTES = 64  # a chunk of each of three arrays, and the copies of one on its way
_ENTRY_SHARE = 4 * _WAITING_ENTRY_BYTES  # so that those take a quarter of the budget at most


def write_store(inputs: Inputs, path: PathLike, resources: Resources, overwrite: bool) -> None:
    """X is chunked along its long axis, which is how a summary reads it."""
    is_zarr = require_suffix(path, STORE_SUFFIXES) == ".zarr"
    paths = [each for source in inputs.sources.values() for each in source.paths]
    watch = InputWatch(paths)
    if "y" in inputs.sources:
        inputs.dataset()  # checks the lengths
    inspect_sources(*inputs.sources.values())
    is_sparse = _stays_sparse(inputs)
    variants = inputs.schema.variants
    labels, numbers = variant_arrays(variants) if variants else ({}, {})
    if (kinds := inputs.schema.column_kinds) is not None:
        numbers[KINDS] = kinds
    if inputs.ids:
        pairs = (("row_ids", inputs.ids.individual), ("family_ids", inputs.ids.family))
        labels |= {name: ids.fill_null("").to_pylist() for name, ids in pairs if ids is not None}
    with atomic_path(path, overwrite=overwrite, inputs=paths) as draft, ExitStack() as stack:
        writer = (
            _ZarrWriter(draft)
            if is_zarr
            else _Hdf5Writer(*stack.enter_context(new_hdf5_file(draft)))
        )
        for role, source in inputs.sources.items():
            name, axis = ("X", source.long_axis) if role == "x" else (role, ROWS)
            if role == "x" and is_sparse:
                array = _copy_sparse(source, axis, writer, name, resources)
            else:
                as_calls = role == "x" and inputs.is_panel and source.calls() is not None
                array = _copy(source, axis, writer, name, as_calls, resources)
            if source.column_names:
                array.attrs[NAMES] = f"{name}_names"
                labels[f"{name}_names"] = source.column_names
            array.attrs[COMPLETE] = True
        for name, values in labels.items():
            writer.write_text(name, values)
        for name, vector in numbers.items():
            array = writer.create(name, vector.shape, vector.dtype, _label_chunks(len(vector)))
            array[:] = vector
            array.attrs[COMPLETE] = True
        if inputs.ids and not inputs.ids.named:
            writer.root.attrs[ROW_LABELS] = True
        writer.root.attrs[STORED_SHARE] = inputs.schema.stored_share
        writer.root.attrs[CONVERTED] = SPARSE_LAYOUT if is_sparse else DENSE_LAYOUT
        watch.verify()


def _label_chunks(length: int) -> Shape:
    return (max(1, min(length, 2**18)),)


def _stays_sparse(inputs: Inputs) -> bool:
    """A table with a few indicators is of more use, to any reader, as a plain array."""
    x, schema = inputs.sources["x"], inputs.schema
    is_table = bool(schema.column_levels) and x.shape[COLUMNS] - schema.n_columns <= _FEW_INDICATORS
    return x.is_sparse and not (is_table or x.is_vector or 0 in x.shape)


def _copy_sparse(
    source: Source, axis: int, writer: _ZarrWriter | _Hdf5Writer, name: str, resources: Resources
) -> Node:
    chunk = max(1, min(thresholds.sparse_chunk_entries, resources.memory // _ENTRY_SHARE))
    footprint = Footprint(shared=_WAITING_ENTRY_BYTES * chunk, form="sparse", sparse_copies=2)
    schedule = schedule_pass(source, axis, footprint, resources)
    project("Converting", schedule.peak, resources, is_pass=True)
    source, blocks = arrange(source, schedule)
    group = writer.root.create_group(name)
    group.attrs.update(sparse_attributes(source.shape, axis))

    def create(part: str, dtype: DTypeLike, length: int) -> Node:
        return writer.create_growing(f"{name}/{part}", dtype, length)

    with progress_bar("Converting", len(blocks), resources.progress) as advance:

        def watched() -> Iterator[slice]:
            for block in blocks:
                yield block
                writer.check()
                advance(1)

        write_compressed(source, axis, watched(), create, chunk)
    return group


def _copy(
    source: Source,
    axis: int,
    writer: _ZarrWriter | _Hdf5Writer,
    name: str,
    as_calls: bool,
    resources: Resources,
) -> Node:
    dtype = np.dtype("i1") if as_calls else storable_dtype(source)
    line_bytes = source.shape[1 - axis] * dtype.itemsize
    chunk_bytes = min(_CHUNK_BYTES, resources.memory // 16)
    chunks, shape = list(source.shape), source.stored_shape
    chunks[axis] = max(1, min(chunks[axis], chunk_bytes // max(1, line_bytes)))
    array = writer.create(name, shape, dtype, tuple(chunks[: len(shape)]))
    if as_calls:
        array.attrs[GENOTYPES] = True
    footprint = Footprint(
        shared=4 * chunks[axis] * line_bytes, per_block=lambda length: length * line_bytes
    )
    schedule = schedule_pass(source, axis, footprint, resources)
    project("Converting", schedule.peak, resources, is_pass=True)
    source, blocks = arrange(source, schedule)

    def lines(span: slice) -> Block:
        block = source.read_along(axis, span).swapaxes(0, axis)
        block = np.nan_to_num(block, nan=MISSING_CALL) if as_calls else block
        return block.astype(dtype, copy=False)

    targets = spans(source.shape[axis], chunks[axis])
    with progress_bar("Converting", len(targets), resources.progress) as advance:
        for span, chunk in zip(targets, regrouped(map(lines, blocks), chunks[axis]), strict=False):
            window = (span,) if axis == ROWS else (slice(None), span)
            array[window] = chunk[:, 0] if source.is_vector else chunk.swapaxes(0, axis)
            writer.check()
            advance(1)
    return array


class _ZarrWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.root: Node = zarr.create_group(path, zarr_format=3)

    def create(self, name: str, shape: Shape, dtype: DTypeLike, chunks: Shape) -> Node:
        return create_array(
            self._path, name, shape=shape, dtype=dtype, chunks=chunks, compressors=CHECKED_CODECS
        )

    def create_growing(self, name: str, dtype: DTypeLike, chunk: int) -> Node:
        return self.create(name, (0,), dtype, (chunk,))

    def write_text(self, name: str, values: Sequence[str]) -> None:
        chunks = _label_chunks(len(values))
        array = create_array(self._path, name, shape=(len(values),), dtype=str, chunks=chunks)
        array[:] = np.array(values, object)
        mark_complete(array)

    def check(self) -> None:
        """Zarr raises as soon as a write fails."""


class _Hdf5Writer:
    def __init__(self, file: h5py.File, check: Callable[[], None]) -> None:
        self.root: Node = file
        self.check = check

    def create(self, name: str, shape: Shape, dtype: DTypeLike, chunks: Shape, **more: Any) -> Node:
        # Floats gain little from gzip, and it is slow.
        compression = None if np.dtype(dtype).kind == "f" else "gzip"
        return self.root.create_dataset(
            name, shape, dtype, chunks=chunks, compression=compression, fletcher32=True, **more
        )

    def create_growing(self, name: str, dtype: DTypeLike, chunk: int) -> Node:
        return self.create(name, (0,), dtype, (chunk,), maxshape=(None,))

    def write_text(self, name: str, values: Sequence[str]) -> None:
        self.root.create_dataset(name, data=list(values), dtype=h5py.string_dtype())
