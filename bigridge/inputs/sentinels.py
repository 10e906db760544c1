"""Read the values that the caller names, such as -999 or "unknown", as missing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bigridge.blocks.source import Source
from bigridge.blocks.views import Masked
from bigridge.formats.table import BaseTable, Kind, MatrixTable, as_strings

if TYPE_CHECKING:
    import pyarrow as pa

_SHARED = (
    "label", "names", "columns", "row_names", "index_column", "n_rows", "notes", "is_file",
    "is_vector", "index", "paths",
)  # fmt: skip


def with_missing(table: BaseTable, spellings: Sequence[str]) -> BaseTable:
    if isinstance(table, MatrixTable):
        return MatrixTable(_masked(table.source, spellings))
    return _WithMissing(table, spellings) if spellings else table


class _WithMissing(BaseTable):
    def __init__(self, table: BaseTable, spellings: Sequence[str]) -> None:
        self._table, self._spellings = table, list(spellings)
        vars(self).update({name: getattr(table, name) for name in _SHARED})
        self.origin = table.origin and {**table.origin, "na": self._spellings}

    def numbers(self, columns: Sequence[int]) -> Source:
        return _masked(self._table.numbers(columns), self._spellings)

    def values(self, column: int) -> pa.Array | pa.ChunkedArray:
        import pyarrow as pa
        import pyarrow.compute as pc

        values = self._table.values(column)
        numbers = as_strings(_numbers_among(self._spellings)).to_pylist()
        missing = pc.is_in(as_strings(values), pa.array([*self._spellings, *numbers]))
        return pc.if_else(missing, pa.scalar(None, values.type), values)

    def prepare(self, columns: Sequence[int], text: Sequence[int] = ()) -> None:
        self._table.prepare(columns, text)
        self.n_rows = self._table.n_rows

    def kind(self, column: int) -> Kind:
        return self._table.kind(column)

    def serial_columns(self) -> list[int]:
        return self._table.serial_columns()

    def name(self, column: int) -> str:
        return self._table.name(column)

    def has(self, key: object) -> bool:
        return self._table.has(key)

    def find(self, keys: Iterable[object], among: Sequence[int] | None = None) -> list[int]:
        return self._table.find(keys, among)


def _masked(source: Source, spellings: Sequence[str]) -> Source:
    codes = _numbers_among(spellings)
    return Masked(source, codes) if codes else source


def _numbers_among(spellings: Sequence[str]) -> list[float]:
    numbers = []
    for spelling in spellings:
        with suppress(ValueError):
            numbers.append(float(spelling))
    return [number for number in numbers if not math.isnan(number)]
