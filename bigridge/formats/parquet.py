"""Parquet files, read a row group at a time."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

import numpy as np

from bigridge.arrays import Block, Record, span_length
from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import ROWS, Key, Source, cut_between, overlaps
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, Location, in_natural_order
from bigridge.formats.table import BaseTable, Kind, Text, as_strings

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

_SUFFIXES = (".parquet", ".parq", ".pq")
_PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")


class Parquet(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        return file.as_matrix() if file.head.startswith(b"PAR1") else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        """All the files below it, but for those that writers hide behind a dot or an underscore."""
        if inner:
            return []
        files = [
            str(file)
            for file in folder.rglob("*")
            if file.suffix in _SUFFIXES
            and os.path.isfile(file)
            and not any(part[0] in "._" for part in file.relative_to(folder).parts)
        ]
        return [Location(file) for file in in_natural_order(files)]

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        return self.join([location], context)

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable:
        return AnnotatedTable(ParquetTable([part.container for part in parts]))

    def reopen(self, address: Record, context: Context) -> Source | None:
        if "parquet" not in address:
            return None
        return context.open(address["parquet"]).table.numbers(address["columns"])


class _File(NamedTuple):
    path: str
    group_sizes: list[int]
    names: list[str]  # how it spells the first file's columns


class ParquetTable(BaseTable):
    """Files with the same columns, one below another. `key=value` folders give text columns."""

    is_file = True

    def __init__(self, paths: Sequence[str]) -> None:
        self.label = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
        described = [_describe(path) for path in paths]
        self._schema = described[0][1]
        stored = self._schema.names
        self._files = [
            _File(path, sizes, _as_spelled(stored, schema.names, path))
            for path, (sizes, schema) in zip(paths, described, strict=True)
        ]
        self._n_stored = len(stored)
        keys = [key for key in _partition(paths[0]) if key not in stored]
        self.names = [name.strip() for name in (*stored, *keys)]
        index = (self._schema.pandas_metadata or {}).get("index_columns", ())
        labels = [name for name in index if name in self.names]
        self.columns = [at for at in range(self._n_stored) if self.names[at] not in labels]
        if labels and self.is_text(self.names.index(labels[0])):
            self.row_names = self.names.index(labels[0])
        self.n_rows = sum(sum(file.group_sizes) for file in self._files)

    def kind(self, column: int) -> Kind:
        from pyarrow.types import is_boolean, is_decimal, is_floating, is_integer, is_null

        if column >= self._n_stored:
            return Kind.TEXT
        kind = self._schema.field(column).type
        numeric = (is_floating, is_integer, is_boolean, is_decimal, is_null)
        return Kind.NUMBER if any(is_kind(kind) for is_kind in numeric) else Kind.TEXT

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        source = _ParquetSource(self.label, self._files, list(columns))
        source.column_names = self.names_of(columns)
        return source

    def values(self, column: int) -> Text:
        import pyarrow as pa

        pieces = []
        for file in self._files:
            if column < self._n_stored:
                with _open(file.path) as opened:
                    pieces += as_strings(opened.read([file.names[column]])[0]).chunks
            else:
                value = unquote(_partition(file.path)[self.name(column)])
                pieces.append(pa.repeat(value, sum(file.group_sizes)))
        return pa.chunked_array(pieces, pa.string())


class _ParquetSource(Source):
    read_copies = 4

    def __init__(self, label: str, files: Sequence[_File], columns: list[int]) -> None:
        self._columns, self.paths = columns, [Path(file.path) for file in files]
        self._address = {"parquet": [file.path for file in files], "columns": columns}
        self._groups = [(file, group) for file in files for group in range(len(file.group_sizes))]
        self._sizes = [size for file in files for size in file.group_sizes]
        self._edges = list(itertools.accumulate(self._sizes, initial=0))
        chunks = (max(self._sizes, default=1), 1)
        super().__init__(label, (self._edges[-1], len(columns)), np.dtype(float), chunks)

    def _read(self, key: Key) -> Block:
        rows, columns = key
        block, start = np.empty((span_length(rows), span_length(columns)), order="F"), 0
        touched = ((*self._groups[index], part) for index, part in overlaps(self._edges, rows))
        for file, groups in itertools.groupby(touched, lambda each: each[0]):
            names = [file.names[column] for column in self._columns[columns]]
            with _open(file.path) as opened:
                for _, group, part in groups:
                    table = opened.read_row_group(group, names, use_threads=False)[part]
                    here = slice(start, start + len(table))
                    for column, name in enumerate(names):
                        block[here, column] = table[name].cast("float64", safe=False)
                    start = here.stop
        return block

    def cut(self, axis: int, length: int) -> list[slice]:
        return cut_between(self._sizes, length) if axis == ROWS else super().cut(axis, length)


def _open(path: str) -> pq.ParquetFile:
    import pyarrow.parquet as pq

    return pq.ParquetFile(path)


def _describe(path: str) -> tuple[list[int], pa.Schema]:
    """The sizes of a file's row groups, and its columns."""
    import pyarrow as pa

    try:
        with _open(path) as opened:
            groups = map(opened.metadata.row_group, range(opened.num_row_groups))
            return [group.num_rows for group in groups], opened.schema_arrow
    except (OSError, pa.ArrowException) as error:
        raise BigridgeError(f"Could not open {path} as Parquet ({error}). Restore it.") from error


def _as_spelled(wanted: list[str], names: list[str], path: str) -> list[str]:
    return [names[at] for at in NameIndex(names, path).find_all(wanted)]


def _partition(path: str) -> dict[str, str]:
    return dict(_PARTITION.findall(path))
