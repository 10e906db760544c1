"""Parquet files, read a row group at a time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import ROWS, Address, Source, cut_between, overlaps
from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import TEXT_REMEDY, BaseTable, Text, as_strings

_PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")


class ParquetTable(BaseTable):
    """Files with the same columns, one below another. `key=value` folders give text columns."""

    def __init__(self, files: Sequence[str]) -> None:
        self._files = files
        self.label = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
        self._sizes, schemas = zip(*map(_describe, files), strict=True)
        self._schema = schemas[0]
        self._spellings = [
            _spelled(schema, self._schema.names, file)
            for schema, file in zip(schemas, files, strict=True)
        ]
        self._partitions = [dict(_PARTITION.findall(file)) for file in files]
        self._stored = len(self._schema.names)
        keys = [key for key in self._partitions[0] if key not in self._schema.names]
        self.names = [name.strip() for name in (*self._schema.names, *keys)]
        labels = [
            name
            for name in (self._schema.pandas_metadata or {}).get("index_columns", ())
            if name in self.names
        ]
        self.columns = [
            column for column in range(self._stored) if self.names[column] not in labels
        ]
        self.row_names = (
            self.names.index(labels[0])
            if labels and self.is_text(self.names.index(labels[0]))
            else None
        )
        self.n_rows = sum(map(sum, self._sizes))

    def is_text(self, column: int) -> bool:
        kinds = (
            pa.types.is_floating,
            pa.types.is_integer,
            pa.types.is_boolean,
            pa.types.is_decimal,
            pa.types.is_null,
        )
        return column >= self._stored or not any(
            kind(self._schema.field(column).type) for kind in kinds
        )

    def numbers(self, columns: Sequence[int]) -> Source:
        if text := [self.name(column) for column in columns if self.is_text(column)]:
            raise BigridgeError(
                f"{self.label} has columns that are not numbers: {listing(text)}. {TEXT_REMEDY}"
            )
        spellings = [[spelling[column] for column in columns] for spelling in self._spellings]
        source = _ParquetSource(self.label, self._files, self._sizes, spellings, list(columns))
        source.column_names = self.names_of(columns)
        return source

    def text(self, column: int) -> Text:
        pieces = []
        for file, sizes, spelling, partition in zip(
            self._files, self._sizes, self._spellings, self._partitions, strict=True
        ):
            if column < self._stored:
                with pq.ParquetFile(file) as opened:
                    pieces += as_strings(opened.read([spelling[column]])[0]).chunks
            else:
                pieces.append(pa.repeat(unquote(partition[self.name(column)]), sum(sizes)))
        return pa.chunked_array(pieces, pa.string())


class _ParquetSource(Source):
    read_copies = 4

    def __init__(
        self,
        label: str,
        files: Sequence[str],
        sizes: Sequence[list[int]],
        names: list[list[str]],
        columns: list[int],
    ) -> None:
        self._files, self._names, self._columns = files, names, columns
        self._groups = [
            (file, group) for file, each in enumerate(sizes) for group in range(len(each))
        ]
        self._sizes = [size for each in sizes for size in each]
        self._edges = list(itertools.accumulate(self._sizes, initial=0))
        super().__init__(
            label,
            (self._edges[-1], len(columns)),
            np.dtype(float),
            (max(self._sizes, default=1), 1),
        )

    def _read(self, key: tuple[slice, ...]) -> Any:
        rows, columns = key
        block, start = (
            np.empty((rows.stop - rows.start, columns.stop - columns.start), order="F"),
            0,
        )
        for file, pieces in itertools.groupby(
            overlaps(self._edges, rows), lambda piece: self._groups[piece[0]][0]
        ):
            with pq.ParquetFile(self._files[file]) as opened:
                for index, part in pieces:
                    names = self._names[file][columns]
                    table = opened.read_row_group(self._groups[index][1], names, use_threads=False)[
                        part
                    ]
                    for column, name in enumerate(names):
                        block[start : start + len(table), column] = table[name].cast(
                            pa.float64(), safe=False
                        )
                    start += len(table)
        return block

    def cut(self, axis: int, length: int) -> list[slice]:
        return cut_between(self._sizes, length) if axis == ROWS else super().cut(axis, length)

    def address(self) -> Address:
        return {"parquet": list(self._files), "columns": self._columns}

    def paths(self) -> Iterator[Path]:
        return map(Path, self._files)


def _describe(file: str) -> tuple[list[int], pa.Schema]:
    try:
        with pq.ParquetFile(file) as opened:
            groups = range(opened.num_row_groups)
            return [
                opened.metadata.row_group(group).num_rows for group in groups
            ], opened.schema_arrow
    except (OSError, pa.ArrowException) as error:
        raise BigridgeError(f"Could not open {file} as Parquet ({error}). Restore it.") from error


def _spelled(schema: pa.Schema, wanted: list[str], file: str) -> list[str]:
    """How a file spells the first file's columns."""
    names = schema.names
    return [names[at] for at in NameIndex(names, file).find_all(wanted)]
