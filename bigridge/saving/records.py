"""Nested records of arrays and plain values, as Zarr groups with checksums."""

import dataclasses
import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Record, Shape, spans
from bigridge.blocks.names import LazyNames
from bigridge.blocks.source import Source
from bigridge.formats.sparse import ARRAYS, StoredSparse
from bigridge.formats.sparse_writing import write_compressed
from bigridge.formats.tree import Node, is_array

_CHUNK_BYTES = 2**20  # each is copied several times on its way to disk, and budgets may be small
_CHUNK_ENTRIES = _CHUNK_BYTES // 16
_MAX_JSON_ITEMS = 1000


def write_record(folder: Path, record: Record) -> None:
    """A group with an array for each array, a subgroup for each record, and the rest as JSON."""
    import zarr

    values: Record = {}
    arrays, records, lists = [], [], []
    for name, value in record.items():
        if isinstance(value, np.ndarray):
            arrays.append(name)
        elif isinstance(value, dict) or dataclasses.is_dataclass(value):
            records.append(name)
        elif isinstance(value, list | tuple | LazyNames) and len(value) > _MAX_JSON_ITEMS:
            lists.append(name)
        else:
            values[name] = _to_json(tuple(value) if isinstance(value, LazyNames) else value)
    attributes = {"values": values, "arrays": arrays, "records": records, "lists": lists}
    zarr.create_group(folder, zarr_format=3, attributes=attributes)
    for name in arrays:
        _write_array(folder / name, record[name])
    for name in lists:  # a million names would make the metadata slow to open
        _write_array(folder / name, _json_bytes(record[name]))
    for name in records:
        inner = record[name]
        write_record(folder / name, inner if isinstance(inner, dict) else dict(vars(inner)))


def read_record(folder: Path) -> Record:
    import zarr

    group = zarr.open_group(folder, mode="r")
    attributes: Record = group.attrs.asdict()
    record = {name: _from_json(value) for name, value in attributes["values"].items()}
    for name in attributes["arrays"]:
        record[name] = _read_array(folder / name)
    for name in attributes["lists"]:
        record[name] = tuple(json.loads(_read_array(folder / name).tobytes()))
    for name in attributes["records"]:
        record[name] = read_record(folder / name)
    return record


def write_source(folder: Path, source: Source) -> None:
    from bigridge.formats.zarr.array import CHECKED_CODECS, create_array, mark_complete

    axis, dtype, chunks = source.long_axis, storable_dtype(source), list(source.shape)
    line_bytes = chunks[1 - axis] * source.dtype.itemsize
    chunks[axis] = min(chunks[axis], max(1, _CHUNK_BYTES // line_bytes))
    array = create_array(
        folder, shape=source.shape, dtype=dtype, chunks=tuple(chunks), compressors=CHECKED_CODECS
    )
    for span in spans(source.shape[axis], chunks[axis]):
        array[(slice(None), span) if axis else span] = source.read_along(axis, span)
    mark_complete(array)


def write_sparse_source(folder: Path, source: Source) -> None:
    """As a record of its compressed arrays, along the axis by which it is held."""
    import zarr

    from bigridge.formats.zarr.array import CHECKED_CODECS, create_array

    def create(name: str, dtype: DTypeLike, chunk: int) -> Node:
        return create_array(
            folder / name, shape=(0,), dtype=dtype, chunks=(chunk,), compressors=CHECKED_CODECS
        )

    axis = source.compressed_axis
    values = {"shape": source.shape, "axis": axis}
    attributes: Record = {"values": values, "arrays": ARRAYS, "records": [], "lists": []}
    zarr.create_group(folder, zarr_format=3, attributes=attributes)
    write_compressed(source, axis, source.cut_sparse(axis, _CHUNK_ENTRIES), create, _CHUNK_ENTRIES)


def open_source(folder: Path) -> Source:
    """What `write_source` or `write_sparse_source` wrote. Its values stay on disk."""
    import zarr

    from bigridge.formats.zarr.array import ZarrSource

    node: Node = zarr.open(folder, mode="r")
    if is_array(node):
        return ZarrSource(node)
    values, arrays = node.attrs["values"], [ZarrSource(node[name]) for name in ARRAYS]
    return StoredSparse(str(folder), tuple(values["shape"]), values["axis"], arrays)


def storable_dtype(source: Source) -> np.dtype[np.generic]:
    """Its own in this machine's byte order, or float64 for a long double."""
    return np.dtype(float) if source.dtype.itemsize > 8 else source.dtype.newbyteorder("=")


def _json_bytes(items: Sequence[object]) -> Block:
    """A part at a time, since as Python's objects the items take many times the room."""
    text = bytearray(b"[")
    for span in spans(len(items), _MAX_JSON_ITEMS):
        text += (", " if span.start else "").encode() + json.dumps(items[span])[1:-1].encode()
    text += b"]"
    return np.frombuffer(text, np.uint8)


def _write_array(folder: Path, values: Block) -> None:
    from bigridge.formats.zarr.array import CHECKED_CODECS, create_array, mark_complete

    chunks = _chunks(values.shape, _CHUNK_BYTES // values.itemsize)
    array = create_array(
        folder, shape=values.shape, dtype=values.dtype, chunks=chunks, compressors=CHECKED_CODECS
    )
    for window in itertools.product(*map(spans, values.shape, chunks)):
        array[window] = values[window]
    mark_complete(array)


def _chunks(shape: Shape, cells: int) -> Shape:
    """At most that many cells, as whole along the last axes as can be."""
    sizes: list[int] = []
    for length in reversed(shape):
        sizes.insert(0, max(1, min(length, cells // math.prod(sizes))))
    return tuple(sizes)


def _read_array(folder: Path) -> Block:
    import zarr

    from bigridge.formats.zarr.array import ZarrSource

    array = zarr.open_array(folder, mode="r")
    if array.size == 0:
        return np.empty(array.shape, array.dtype)
    source = ZarrSource(array)
    list(source.inspect())
    return source.read().reshape(array.shape)


def _to_json(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    # JSON has no infinity.
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: object) -> object:
    if isinstance(value, dict):
        return float(value["float"])
    return tuple(value) if isinstance(value, list) else value
