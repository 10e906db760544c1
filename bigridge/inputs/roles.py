"""The response, covariates or weights: columns of X's table, of its annotations, or of another."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.memory import held_copy
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack, Vector
from bigridge.errors import listing
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.specs import Column, Columns, as_keys
from bigridge.formats.table import BaseTable, Text
from bigridge.inputs.categories import Indicators, Levels, codes_of, levels_of
from bigridge.inputs.joining import key_columns, match_rows, refuse_reordered

_PATH_SIGNS = re.compile(r"[/\\*]|\.\w{2,7}$")


@dataclass
class RoleColumns:
    """Some columns of a table, on their way to being a source with X's rows.

    Attributes:
        categorical: Those of the columns that are read as text.
        keys: The columns that hold ids to match by.
        rows: For each row of X, the table's row or -1; None if they go by position.
        missing_code: What marks a missing value, if X's format has such a convention.
    """

    opened: AnnotatedTable
    columns: Sequence[int]
    is_vector: bool
    categorical: list[int] = field(default_factory=list)
    rows: Indices | None = None
    keys: Sequence[int] = ()
    missing_code: int | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def table(self) -> BaseTable:
        return self.opened.table

    @property
    def numeric(self) -> list[int]:
        return [column for column in self.columns if column not in self.categorical]

    @property
    def may_lack_rows(self) -> bool:
        """Whether a missing value means that a sample is absent, and is to be left out."""
        return self.rows is not None or self.missing_code is not None

    def find_categories(self, named: Columns | None = None) -> None:
        wanted = [key for key in as_keys(named) if self.table.has(key)]
        forced = self.table.find([*wanted, *as_keys(self.opened.spec.categorical)])
        self.categorical = [
            each for each in self.columns if each in forced or self.table.is_text(each)
        ]

    def load(self, ids: Ids | None, x: AnnotatedTable) -> None:
        """Parse a table that is not X's own, and match its rows if both sides have ids."""
        self.table.prepare(self.numeric, [*self.categorical, *self.keys])
        theirs = self.opened.ids_from(self.keys) if self.keys else None
        if ids and theirs:
            self.rows, note = match_rows(ids, theirs, self.table.label)
            self.notes.append(note)
        else:
            refuse_reordered(x, self.opened)

    def text(self, column: int) -> Text:
        values = self.table.text(column)
        if self.rows is not None:
            values = values.take(np.ma.masked_less(self.rows, 0))
        if self.missing_code is not None:
            import pyarrow.compute as pc

            values = pc.if_else(pc.equal(values, str(self.missing_code)), None, values)
        return values

    def levels(self) -> list[Levels]:
        return [
            levels_of(self.text(each), self.table.name(each)) if each in self.categorical else None
            for each in self.columns
        ]

    def source(self, levels: Sequence[Levels] = (), intercept: bool = True) -> Source:
        source = self._coded(levels, intercept) if any(levels) else self.numbers(self.columns)
        if self.is_vector and source.shape[1] == 1 and not source.is_vector:
            return Vector(source)
        return source

    def _coded(self, levels: Sequence[Levels], intercept: bool) -> Source:
        """Without an intercept, the first categorical column keeps every level."""
        parts, skipped = [], 1 if intercept else 0
        for column, known in zip(self.columns, levels, strict=True):
            name = self.table.name(column)
            if known is None:
                parts.append(self.numbers([column]))
                parts[-1].column_names = (name,)
                continue
            codes = codes_of(self.text(column), known, name)
            counts = np.bincount(codes[codes >= 0])
            if lone := [known[code] for code in np.flatnonzero(counts == 1).tolist()]:
                self.notes.append(
                    f"{name} has categories with a single row, which is fitted exactly: "
                    f"{listing(lone, 3)}"
                )
            # An only level keeps its column, so that its missing values are still seen.
            skipped = min(skipped, len(known) - 1)
            parts.append(Indicators(codes, known, skipped, name, self.table.label))
            skipped = 1
        stack = Stack(parts, COLUMNS)
        stack.label = self.table.label
        return stack

    def numbers(self, columns: Sequence[int]) -> Source:
        source = self.table.numbers(columns)
        if not self.may_lack_rows:
            return source
        values = source.read().astype(float)
        if self.rows is not None:
            values = np.where(self.rows[:, None] < 0, np.nan, values[self.rows])
        if self.missing_code is not None:
            values[values == self.missing_code] = np.nan
        return held_copy(source, values)


def may_be_keys(data: object) -> bool:
    return isinstance(data, str | int | np.integer | list | tuple)


def column_keys(data: object, table: BaseTable) -> list[Column] | None:
    """`data` as names or positions of the table's columns; None if it is data or a path."""
    keys = as_keys(data) if may_be_keys(data) else []
    if not keys or not all(isinstance(key, str | int | np.integer) for key in keys):
        return None
    like_values = len(keys) == table.n_rows or len(set(keys)) < len(keys)
    names = [key for key in keys if isinstance(key, str)]
    if len(names) == len(keys):
        if len(keys) > 1 and like_values:
            return None
        like_path = any(os.path.exists(name) or _PATH_SIGNS.search(name) for name in names)
        return None if like_path and not all(map(table.has, keys)) else keys
    if isinstance(data, list | tuple) and (like_values or len(keys) >= len(table.columns)):
        return None
    return keys


def named_in_x(
    data: object, x: AnnotatedTable, annotations: AnnotatedTable | None
) -> RoleColumns | None:
    """The columns that `data` names in X's annotations, or else in X's own table."""
    home = annotations or x
    if (keys := column_keys(data, home.table)) is None:
        return None
    if not x.alleles and not all(map(home.table.has, keys)) and all(map(x.table.has, keys)):
        home = x
    is_vector = not isinstance(data, list | tuple)
    return RoleColumns(home, home.table.find(keys), is_vector, missing_code=x.missing_code)


def apart_from_x(opened: AnnotatedTable, x: AnnotatedTable, ids: Ids | None) -> RoleColumns:
    """All the columns of another input that are not ids."""
    table, notes = opened.table, list(opened.notes)
    both_frames = x.table.index is not None and table.index is not None
    keys: list[int] = []
    if ids and not (both_frames and x.spec.id is None):
        keys = key_columns(opened, ids, numeric_ids=bool(x.alleles))
    taken = {*keys, *opened.id_columns()}
    among = [column for column in table.columns if column not in taken] if taken else None
    columns = opened.free_columns(among=among)
    is_listing = table.is_file or bool(keys)
    names_one = not isinstance(opened.spec.columns, list | tuple | None)
    if ids and table.is_file and not keys:
        notes.append(f"{table.label} has no sample ids, so its rows were matched by position")
    return RoleColumns(
        opened,
        columns,
        is_vector=len(columns) == 1 and (is_listing or names_one or table.is_vector),
        keys=keys,
        missing_code=x.missing_code if is_listing else None,
        notes=notes,
    )
