"""Read the values that the caller names, such as -999 or "unknown", as missing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Masked, Stack
from bigridge.formats.arrow.buffers import from_numpy, strings
from bigridge.formats.table import BaseTable, Kind, MatrixTable, TableView, Text, as_strings

if TYPE_CHECKING:
    import pyarrow as pa


def with_missing(table: BaseTable, spellings: Sequence[str]) -> BaseTable:
    if isinstance(table, MatrixTable):
        return MatrixTable(_masked(table.source, spellings))
    return _WithMissing(table, spellings) if spellings else table


class _WithMissing(TableView):
    def __init__(self, table: BaseTable, spellings: Sequence[str]) -> None:
        super().__init__(table)
        self._spellings = list(spellings)
        self._numbers: dict[int, Floats | None] = {}
        self.origin = table.origin and {**table.origin, "na": self._spellings}

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        if not any(map(self._table.is_text, columns)):
            return _masked(self._table.numbers(columns), self._spellings)
        parts: list[Source] = []
        for was_text, run in itertools.groupby(columns, self._table.is_text):
            if was_text:
                values = np.array([self._as_numbers(column) for column in run]).T
                parts.append(ArraySource(values, self.label))
            else:
                parts.append(self.numbers(list(run)))
        stack = Stack(parts, COLUMNS)
        stack.label, stack.paths = self.label, self.paths
        stack.column_names = self.names_of(columns)
        return stack

    def _as_numbers(self, column: int) -> Floats | None:
        """A column of text, if the words for a missing value were all that made it text."""
        if column not in self._numbers:
            values, self._numbers[column] = self.text(column), None
            if self._table.text(column).null_count < values.null_count < len(values):
                with suppress(ValueError):
                    self._numbers[column] = np.asarray(values.cast("float64"))
        return self._numbers[column]

    def verbatim(self, column: int) -> Text:
        return self._table.verbatim(column)

    def values(self, column: int) -> pa.Array | pa.ChunkedArray:
        import pyarrow as pa
        import pyarrow.compute as pc

        values = self._table.values(column)
        numbers = as_strings(from_numpy(np.array(_numbers_among(self._spellings)))).to_pylist()
        missing = pc.is_in(as_strings(values), strings([*self._spellings, *numbers]))
        return pc.if_else(missing, pa.nulls(1, values.type)[0], values)

    def prepare(self, columns: Sequence[int], text: Sequence[int] = ()) -> None:
        self._table.prepare(columns, text)
        self._describe()

    def kind(self, column: int) -> Kind:
        kind = self._table.kind(column)
        # A format that is told of the words has already read them as missing.
        is_told = "na" in (self._table.origin or ())
        may_be_numbers = kind is Kind.TEXT and not is_told
        return Kind.NUMBER if may_be_numbers and self._as_numbers(column) is not None else kind


def _masked(source: Source, spellings: Sequence[str]) -> Source:
    codes = _numbers_among(spellings)
    # A table widens float32 as it reads, and -999.9 is then no longer that.
    widened = [float(np.float32(code)) for code in codes if code % 1 and abs(code) < 1e38]
    return Masked(source, [*codes, *widened]) if codes else source


def _numbers_among(spellings: Sequence[str]) -> list[float]:
    numbers = []
    for spelling in spellings:
        with suppress(ValueError):
            numbers.append(float(spelling))
    return [number for number in numbers if not math.isnan(number)]
