"""From a caller's object to a table. What is lazy, or can be read only once, goes to scratch."""

import os
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from bigridge.errors import BigridgeError
from bigridge.files import Scratch
from bigridge.formats.arrow.columns import plain
from bigridge.formats.arrow.parts import IpcPart, MemoryPart, TablePart
from bigridge.formats.arrow.table import ArrowTable
from bigridge.formats.format import converting, packages_of

_GROUP_BYTES = 4 * 2**20
_REMEDY = "Check that it can be computed, and that pyarrow.table() takes it."

# A reader is spent by one reading, but may be opened again: to predict, for instance.
_copies: weakref.WeakKeyDictionary[pa.RecordBatchReader, TablePart] = weakref.WeakKeyDictionary()


def table_of(objects: Sequence[Any], label: str) -> ArrowTable:
    """The objects one below another."""
    parts, is_series = [], False
    for at, data in enumerate(objects):
        name = label if len(objects) == 1 else f"{label}[{at}]"
        with converting(data, name, _REMEDY):
            found = _imported(data, name)
            if is_series := isinstance(found, pa.Array | pa.ChunkedArray):
                found = pa.table({str(getattr(data, "name", "")): found})
            parts.append(found if isinstance(found, TablePart) else MemoryPart(found, name))
    table = ArrowTable(parts, label)
    table.is_vector = is_series and len(table.columns) == 1
    if is_series and parts[0].schema.names == [""]:
        table.names = None
    files = [file for data in objects if _is_dataset(data) for file in getattr(data, "files", ())]
    table.paths = [Path(file).resolve() for file in files if os.path.exists(file)]
    return table


def copied(schema: pa.Schema, batches: Iterable[pa.RecordBatch], label: str) -> TablePart:
    """In a scratch file. That allows each field one list of categories, so they are decoded."""
    coded = [at for at, field in enumerate(schema) if pa.types.is_dictionary(field.type)]

    def decoded(table: pa.Table) -> pa.Table:
        for at in coded:
            table = table.set_column(at, schema.names[at], plain(table[at]))
        return table

    scratch, written = Scratch(), decoded(pa.Table.from_batches([], schema)).schema
    path = str(scratch.path / "table")
    with scratch.writing():
        writer = pa.ipc.new_file(path, written)
    with writer:
        for batch in batches:
            table = decoded(pa.Table.from_batches([batch]))
            n_rows = len(table) * _GROUP_BYTES // max(1, table.get_total_buffer_size())
            with scratch.writing():
                writer.write_table(table, max(1, n_rows))
    part = IpcPart(path, label, scratch)
    part.categorical = {schema.names[at] for at in coded}
    return part


def _imported(data: Any, label: str) -> TablePart | pa.Table | pa.Array | pa.ChunkedArray:
    if "polars" in packages_of(data):
        if hasattr(data, "sink_ipc"):
            scratch = Scratch()
            data.sink_ipc(scratch.path / "table")
            return IpcPart(str(scratch.path / "table"), label, scratch)
        data = data.to_arrow()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(data)
    if isinstance(data, pa.RecordBatchReader):
        if data not in _copies:
            _copies[data] = _from_stream(data, label)
        return _copies[data]
    if _is_dataset(data):
        if hasattr(data, "scanner"):
            data = data.scanner(batch_readahead=1, fragment_readahead=1, use_threads=False)
        return copied(data.projected_schema, data.to_batches(), label)
    if not isinstance(data, pa.Array | pa.ChunkedArray):
        if not hasattr(data, "__arrow_c_stream__"):
            data = pa.array(data)
        else:
            try:
                reader = pa.RecordBatchReader.from_stream(data)
            except pa.ArrowInvalid:  # it is a stream of one column, and not of tables
                data = pa.chunked_array(data)
            else:
                return _from_stream(reader, label)
    return pa.Table.from_struct_array(data) if pa.types.is_struct(data.type) else data


def _from_stream(reader: pa.RecordBatchReader, label: str) -> TablePart:
    part = copied(reader.schema, reader, label)
    if part.n_rows == 0:
        raise BigridgeError(
            f"{label} is a stream with no rows left in it. Make a new one, or pass a table."
        )
    return part


def _is_dataset(data: object) -> bool:
    """Whether it is a pyarrow dataset, or the scanner of one."""
    return type(data).__module__.startswith("pyarrow._dataset")
