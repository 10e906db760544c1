"""The contract between formats and the code that gives their columns roles."""

from __future__ import annotations

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bigridge.arrays import Block, Indices, Mask, Record, spans
from bigridge.blocks.names import NameIndex, NameLookup
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Selection
from bigridge.errors import BigridgeError, listing
from bigridge.formats.arrow.buffers import strings

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

Text: TypeAlias = "pa.Array | pa.ChunkedArray"
"""A pyarrow array of strings, with nulls for missing values."""

_HEAD_ROWS, _HEAD_COLUMNS, _OUTER_COLUMNS = 200, 64, 8
_DESCRIBED = (
    "label", "names", "columns", "row_names", "index_column", "n_rows", "notes", "is_file",
    "is_vector", "index", "paths", "kept_rows", "n_stored_rows",
)  # fmt: skip


class Kind(Enum):
    """What a column holds, as its format declares it or its first rows show."""

    NUMBER = auto()
    BOOLEAN = auto()
    TEXT = auto()
    CATEGORY = auto()
    DATE = auto()  # or a time, or a duration
    OTHER = auto()  # bytes, records, or lists that are no embedding


class BaseTable(ABC):
    """A column is identified by its index among all those stored.

    Attributes:
        names: Of the stored columns; None without a header.
        columns: Those that positions count: not row names, nor empty margins.
        row_names: The column that labels the rows, if the format has one.
        index_column: The column that holds a frame's index, if that is neither text, which makes
            it the row names, nor the count from 0 that pandas gives by default.
        n_rows: None until the table has been read.
        rows_by_file: How many of them each file holds, if it was parsed from text.
        kept_rows: If some of its `n_stored_rows` were left out as statistics, the others.
        notes: Guesses made in reading it.
        is_file: Whether it was written as a table, and so may be expected to have ids.
        is_vector: Whether it stands for one column, and not for a matrix that has one.
        index: The labels of a frame's rows.
        paths: The local files that it is read from.
        origin: As JSON, the arguments of a `Table` that opens it again; None if it is in memory.
    """

    label: str
    names: Sequence[str] | None
    columns: Sequence[int]
    row_names: int | None = None
    index_column: int | None = None
    n_rows: int | None = None
    rows_by_file: Sequence[int] = ()
    kept_rows: Indices | None = None
    n_stored_rows: int | None = None
    notes: Sequence[str] = ()
    is_file = False
    is_vector = False
    index: pd.Index | None = None
    paths: Sequence[Path] = ()
    origin: Record | None = None

    @abstractmethod
    def numbers(self, columns: Sequence[int]) -> Source: ...

    @abstractmethod
    def values(self, column: int) -> pa.Array | pa.ChunkedArray:
        """A whole column in the type that it is stored in: categories decoded, and NaN as null."""

    def text(self, column: int) -> Text:
        return as_strings(self.values(column))

    def verbatim(self, column: int) -> Text:
        """A column as text, with the words and codes that are taken for missing kept."""
        return self.text(column)

    def kind(self, column: int) -> Kind:
        return Kind.NUMBER

    def is_text(self, column: int) -> bool:
        return self.kind(column) not in (Kind.NUMBER, Kind.BOOLEAN)

    def prepare(self, columns: Sequence[int], text: Sequence[int] = ()) -> None:  # noqa: B027
        """Say which columns will be asked for, so that a format that is parsed is parsed once.

        `columns` are read as their kinds, which are only then certain; `text`, whatever its kind.
        """

    def count_rows(self) -> int:
        if self.n_rows is None:
            self.prepare([])
        return self.n_rows or 0

    def serial_columns(self) -> list[int]:
        """Columns that start with whole numbers, nearly all different, as numbered ids do."""
        numeric = [column for column in self.columns if self.kind(column) is Kind.NUMBER]
        serial: list[int] = []
        for span in spans(len(numeric) if self.n_rows else 0, _HEAD_COLUMNS):
            head = self.numbers(numeric[span]).read(slice(0, _HEAD_ROWS))
            serial += itertools.compress(numeric[span], are_serial(head))
        return serial

    def outer_columns(self) -> list[int]:
        """A few columns of numbers from each end, by which a row of statistics is told."""
        ends = {*self.columns[:_OUTER_COLUMNS], *self.columns[-_OUTER_COLUMNS:]}
        return [column for column in sorted(ends) if self.kind(column) is Kind.NUMBER]

    def outer_numbers(self) -> Source | None:
        """The values of `outer_columns`, or None if they have a fault, which is refused later."""
        try:
            return self.numbers(columns) if (columns := self.outer_columns()) else None
        except BigridgeError:
            return None

    def require_numbers(self, columns: Sequence[int]) -> None:
        if text := [self.name(column) for column in columns if self.is_text(column)]:
            raise BigridgeError(
                f"{self.label} has columns that are not numbers: {listing(text)}. Name the "
                "numbers that are wanted (--target), or the ids (--id), or drop these (--drop)."
            )

    def name(self, column: int) -> str:
        return self.names[column] if self.names else str(self.columns.index(column))

    def names_of(self, columns: Iterable[int]) -> tuple[str, ...] | None:
        return tuple(self.names[column] for column in columns) if self.names else None

    def has(self, key: object) -> bool:
        return (isinstance(key, str) and key in self._by_name) or _position(key) is not None

    def has_name(self, key: object) -> bool:
        return self.has(key) and (_position(key) is None or key in (self.names or ()))

    def find(self, keys: Iterable[object], among: Sequence[int] | None = None) -> list[int]:
        """Columns by name, or by position in `among`. Digits are a name before a position."""
        among, found = self.columns if among is None else among, []
        for key in keys:
            position = None if isinstance(key, str) and key in self._by_name else _position(key)
            if position is None and self.names is None:
                raise BigridgeError(
                    f"{self.label} has no header, so it has no column {key!r}. Give its position, "
                    "or pass --header if its first row does hold names."
                )
            if position is not None and not -len(among) <= position < len(among):
                raise BigridgeError(
                    f"{self.label} has {len(among):,} columns, so there is none at position "
                    f"{position}. Count from 0, or back from -1."
                )
            found.append(self._by_name.find(str(key)) if position is None else among[position])
        return found

    def find_names(self, names: Sequence[str]) -> list[int]:
        if self.names_of(self.columns) == tuple(names):
            return list(self.columns)
        return NameIndex(self.names or (), self.label).find_all(names)

    @cached_property
    def _by_name(self) -> NameLookup:
        return NameLookup(self.names or (), self.label)


class MatrixTable(BaseTable):
    """Any matrix, seen as a table of numbers."""

    def __init__(self, source: Source) -> None:
        self.source, self.label, self.names = source, source.label, source.column_names
        self.n_rows, self.columns = source.shape[0], range(source.shape[COLUMNS])
        self.paths = source.paths

    def numbers(self, columns: Sequence[int]) -> Source:
        if len(columns) == len(self.columns) and (
            columns == self.columns or np.array_equal(columns, self.columns)
        ):
            return self.source
        return Selection(self.source, COLUMNS, np.array(columns, np.intp))

    def serial_columns(self) -> list[int]:
        return []

    def values(self, column: int) -> pa.Array:
        values = self.source.read(columns=slice(column, column + 1))[:, 0]
        return as_arrow(values.astype(float if values.dtype.kind == "f" else values.dtype.name))


class TableView(BaseTable):
    """Has the columns of another table, and changes how some of its values are read."""

    def __init__(self, table: BaseTable) -> None:
        self._table, self.origin = table, table.origin
        self._describe()

    def _describe(self) -> None:
        """Say of itself what the other table now says."""
        vars(self).update({name: getattr(self._table, name) for name in _DESCRIBED})

    def kind(self, column: int) -> Kind:
        return self._table.kind(column)

    def serial_columns(self) -> list[int]:
        return self._table.serial_columns()

    def name(self, column: int) -> str:
        return self._table.name(column)

    def names_of(self, columns: Iterable[int]) -> tuple[str, ...] | None:
        return self._table.names_of(columns)

    def has(self, key: object) -> bool:
        return self._table.has(key)

    def find(self, keys: Iterable[object], among: Sequence[int] | None = None) -> list[int]:
        return self._table.find(keys, among)


def are_serial(head: Block) -> Mask:
    """Which columns hold whole numbers, none negative and nearly all different."""
    present = ~np.isnan(head)
    whole = ((head == np.floor(head)) & (head >= 0) | ~present).all(axis=0)
    ascending = np.sort(head, axis=0)
    distinct = 1 + (ascending[1:] > ascending[:-1]).sum(axis=0)
    is_rounded = (head > 2**53).any(axis=0)  # such ids may differ only in the digits that were lost
    return whole & present.any(axis=0) & ((distinct >= 0.8 * len(head)) | is_rounded)


def as_arrow(values: Any) -> pa.Array | pa.ChunkedArray:
    """Values in their own type, or as text if their types are mixed. NaN becomes null."""
    import pyarrow as pa

    if isinstance(values, list | tuple) and values and all(type(each) is str for each in values):
        return strings(values)
    try:
        array = values if hasattr(values, "null_count") else pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        import pandas as pd

        return pa.array([None if pd.isna(value) is True else str(value) for value in values])
    return array.cast(array.type.value_type) if pa.types.is_dictionary(array.type) else array


def as_strings(values: Any) -> Text:
    """Labels as text. A whole number is spelled the same whether it was stored as 2 or as 2.0."""
    import pyarrow as pa

    array = as_arrow(values)
    try:
        return array.cast(pa.string())
    except pa.ArrowException:
        return pa.array([each if each is None else str(each) for each in array.to_pylist()])


def is_position(key: object) -> bool:
    return _position(key) is not None


def _position(key: object) -> int | None:
    if isinstance(key, str):
        return int(key) if re.fullmatch(r"\s*-?\d+\s*", key) else None
    return int(key) if isinstance(key, int | np.integer) and not isinstance(key, bool) else None
