"""Nested records of arrays and plain values, as Zarr groups with checksums."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Record, Shape, regrouped, spans
from bigridge.blocks.names import LazyNames
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.sparse import ARRAYS, StoredSparse
from bigridge.formats.sparse_writing import write_compressed
from bigridge.formats.tree import Node, is_array

_CHUNK_BYTES = 2**20  # each is copied several times on its way to disk, and budgets may be small
_CHUNK_ENTRIES = _CHUNK_BYTES // 16
_MAX_JSON_ITEMS = 1000
_STACKED, _SHAPE, _SHAPES, _FLAT = "stacked", "shape", "shapes", "flat"


class _Flat(NamedTuple):
    """Arrays that are written end to end, as one."""

    arrays: Sequence[Block]


def write_record(folder: Path, record: Record) -> None:
    """A group with an array for each array, a subgroup for each record, and the rest as JSON.

    A list of records or of arrays takes no more files than one of them would.
    """
    import zarr

    record = {name: _as_storable(value) for name, value in record.items()}
    values: Record = {}
    arrays, records, lists = [], [], []
    for name, value in record.items():
        if isinstance(value, np.ndarray | _Flat):
            arrays.append(name)
        elif isinstance(value, dict):
            records.append(name)
        elif isinstance(value, list | tuple | LazyNames) and len(value) > _MAX_JSON_ITEMS:
            lists.append(name)
        else:
            values[name] = _to_json(tuple(value) if isinstance(value, LazyNames) else value)
    attributes = {"values": values, "arrays": arrays, "records": records, "lists": lists}
    zarr.create_group(folder, zarr_format=3, attributes=attributes)
    for name in arrays:
        (_write_flat if isinstance(record[name], _Flat) else _write_array)(
            folder / name, record[name]
        )
    for name in lists:  # a million names would make the metadata slow to open
        _write_array(folder / name, _json_bytes(record[name]))
    for name in records:
        write_record(folder / name, record[name])


def read_record(folder: Path) -> Record:
    import zarr

    group = zarr.open_group(folder, mode="r")
    attributes: Record = group.attrs.asdict()
    record = {name: _from_json(value) for name, value in attributes["values"].items()}
    for name in attributes["arrays"]:
        record[name] = _read_array(member(folder, name))
    for name in attributes["lists"]:
        record[name] = tuple(json.loads(_read_array(member(folder, name)).tobytes()))
    for name in attributes["records"]:
        record[name] = _unstacked(read_record(member(folder, name)))
    return record


def member(folder: Path, name: str) -> Path:
    """The path of what a saved folder says that it holds, which may lead nowhere else."""
    if Path(name).name != name or name in ("", ".."):
        raise BigridgeError(
            f"{folder} names {name!r} as a member, which does not lie inside it. bigridge never "
            "writes that, so do not use this file."
        )
    return folder / name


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
    """Write a record of its compressed arrays, along the axis by which it is held."""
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
    """The source's type in this machine's byte order, or float64 for a long double."""
    return np.dtype(float) if source.dtype.itemsize > 8 else source.dtype.newbyteorder("=")


def _as_storable(value: Any) -> Any:
    """A list of records becomes a record of lists, and a list of arrays one flat array."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.tolist()
    if isinstance(value, np.ndarray) and value.ndim > 2:
        return {_SHAPE: value.shape, _FLAT: _Flat([value])}
    if not isinstance(value, list):
        return value
    if any(isinstance(each, dict) for each in value):
        return {_STACKED: len(value)} | {name: [each[name] for each in value] for name in value[0]}
    if arrays := [each for each in value if isinstance(each, np.ndarray)]:
        shapes = tuple(None if each is None else each.shape for each in value)
        return {_SHAPES: shapes, _FLAT: _Flat(arrays)}
    return [each.item() if isinstance(each, np.generic) else each for each in value]


def _unstacked(record: Record) -> Any:
    """The inverse of `_as_storable`, for a record that has been read."""
    if _STACKED in record:
        count = record.pop(_STACKED)
        return [{name: each[at] for name, each in record.items()} for at in range(count)]
    if _FLAT not in record:
        return record
    if _SHAPE in record:
        return record[_FLAT].reshape(record[_SHAPE])
    shapes, flat = record[_SHAPES], record[_FLAT]
    ends = np.cumsum([0 if shape is None else math.prod(shape) for shape in shapes])
    parts = zip(shapes, np.split(flat, ends[:-1]), strict=True)
    return [None if shape is None else part.reshape(shape) for shape, part in parts]


def _write_flat(folder: Path, flat: _Flat) -> None:
    from bigridge.formats.zarr.array import CHECKED_CODECS, create_array, mark_complete

    size, dtype = sum(each.size for each in flat.arrays), flat.arrays[0].dtype
    length = max(1, min(size, _CHUNK_BYTES // dtype.itemsize))
    array = create_array(
        folder, shape=(size,), dtype=dtype, chunks=(length,), compressors=CHECKED_CODECS
    )
    pieces = (piece for each in flat.arrays for piece in _pieces(each, length))
    for span, chunk in zip(spans(size, length), regrouped(pieces, length), strict=True):
        array[span] = chunk
    mark_complete(array)


def _pieces(values: Block, length: int) -> Iterator[Block]:
    """Yield its cells by rows, about `length` at a time, so that it is never copied whole."""
    step = max(1, length // max(1, math.prod(values.shape[1:])))
    return (values[rows].ravel() for rows in spans(len(values), step))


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
    """A chunk shape of at most this many cells, as whole along the last axes as can be."""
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
    return np.require(source.read(), requirements="W").reshape(array.shape)


def _to_json(value: object) -> object:
    if isinstance(value, list | tuple):
        return list(map(_to_json, value))
    value = value.item() if isinstance(value, np.generic) else value
    # JSON has no infinity.
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: object) -> object:
    if isinstance(value, dict):
        return float(value["float"])
    return tuple(map(_from_json, value)) if isinstance(value, list) else value
