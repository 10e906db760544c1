"""The response, covariates or weights: columns of X's own table, of its annotations, or apart."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.recoded import Vector
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack
from bigridge.errors import listing
from bigridge.formats.annotated import PLINK_MISSING, AnnotatedTable, Ids
from bigridge.formats.specs import Table, as_keys
from bigridge.formats.table import BaseTable, MatrixTable, Text
from bigridge.inputs.categories import Indicators, Levels, codes_of, levels_of
from bigridge.inputs.joining import key_columns, match_rows, refuse_reordered


@dataclass
class RoleColumns:
    """Some columns of a table, on their way to being a source with X's rows.

    Attributes:
        categorical: Those of the columns that are read as text.
        keys: The columns that hold ids to match by.
        rows: For each row of X, the table's row or -1; None if they go by position.
        from_panel: Whether a missing covariate leaves its sample out, as in PLINK.
    """

    opened: AnnotatedTable
    columns: Sequence[int]
    is_vector: bool
    categorical: list[int] = field(default_factory=list)
    rows: Indices | None = None
    keys: Sequence[int] = ()
    from_panel: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def table(self) -> BaseTable:
        return self.opened.table

    @property
    def numeric(self) -> list[int]:
        return [column for column in self.columns if column not in self.categorical]

    def find_categories(self, named: Any = None) -> None:
        wanted = [key for key in as_keys(named) if self.table.has(key)] + as_keys(
            self.opened.spec.categorical
        )
        forced = self.table.find(wanted)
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
        if self.from_panel:
            import pyarrow.compute as pc

            values = pc.if_else(pc.equal(values, str(PLINK_MISSING)), None, values)
        return values

    def levels(self) -> list[Levels]:
        return [
            levels_of(self.text(each), self.table.name(each)) if each in self.categorical else None
            for each in self.columns
        ]

    def source(self, levels: Sequence[Levels] = (), intercept: bool = True) -> Source:
        source = self._coded(levels, intercept) if any(levels) else self.numbers(self.columns)
        return (
            Vector(source)
            if self.is_vector and source.shape[1] == 1 and not source.is_vector
            else source
        )

    def _coded(self, levels: Sequence[Levels], intercept: bool) -> Source:
        """Without an intercept, the first categorical column keeps every level."""
        parts, skipped = [], int(intercept)
        for column, known in zip(self.columns, levels, strict=True):
            name = self.table.name(column)
            if known is None:
                parts.append(self.numbers([column]))
                parts[-1].column_names = (name,)
                continue
            # A lone level keeps its column, so that its missing values are still seen.
            codes = codes_of(self.text(column), known, name)
            if lone := [
                known[code] for code in np.flatnonzero(np.bincount(codes[codes >= 0]) == 1).tolist()
            ]:
                self.notes.append(
                    f"{name} has categories with a single row, which is fitted exactly: "
                    f"{listing(lone, 3)}"
                )
            parts.append(
                Indicators(codes, known, min(skipped, len(known) - 1), name, self.table.label)
            )
            skipped = 1
        stack = Stack(parts, COLUMNS)
        stack.label = self.table.label
        return stack

    def numbers(self, columns: Sequence[int]) -> Source:
        source = self.table.numbers(columns)
        if self.rows is None and not self.from_panel:
            return source
        values = source.read().astype(float)
        if self.rows is not None:
            values = np.where(self.rows[:, None] < 0, np.nan, values[self.rows])
        if self.from_panel:
            values[values == PLINK_MISSING] = np.nan
        return ReadSource(values, source)


class ReadSource(ArraySource):
    """Values that were read from a file, which must still not be overwritten."""

    reads_its_paths = False

    def __init__(self, values: Any, origin: Source) -> None:
        super().__init__(values, origin.label, origin.column_names)
        self._paths = list(origin.paths())

    def paths(self) -> Iterator[Path]:
        return iter(self._paths)


def may_be_keys(data: Any) -> bool:
    return isinstance(data, str | int | np.integer | list | tuple)


def column_keys(data: Any, table: BaseTable) -> list[Any] | None:
    """`data` as names or positions of the table's columns; None if it is data or a path."""
    if not may_be_keys(data):
        return None
    keys = as_keys(data)
    if not keys or not all(isinstance(key, str | int | np.integer) for key in keys):
        return None
    if all(isinstance(key, str) for key in keys):
        if len(keys) > 1 and (len(keys) == table.n_rows or len(set(keys)) < len(keys)):
            return None  # labels
        looks_like_path = any(
            os.path.exists(key) or re.search(r"[/\\*]|\.\w{2,7}$", key) for key in keys
        )
        return keys if all(map(table.has, keys)) or not looks_like_path else None
    is_data = isinstance(data, list | tuple) and (
        len(keys) == table.n_rows or len(set(keys)) < len(keys) or len(keys) >= len(table.columns)
    )
    return None if is_data else keys


def own_side(
    data: Any, x: AnnotatedTable, annotations: AnnotatedTable | None
) -> RoleColumns | None:
    """The columns that `data` names in X's annotations, or else in X's own table."""
    home = annotations or x
    if (keys := column_keys(data, home.table)) is None:
        return None
    if (
        annotations
        and not x.alleles
        and not all(map(home.table.has, keys))
        and all(map(x.table.has, keys))
    ):
        home = x
    single = not isinstance(data, list | tuple)
    return RoleColumns(home, home.table.find(keys), single, from_panel=bool(x.alleles))


def open_annotations(x: AnnotatedTable) -> AnnotatedTable | None:
    if x.annotations is None:
        return None
    from bigridge.formats.pandas_frame import FrameTable

    frame = x.annotations()
    table = FrameTable(frame.reset_index(drop=True), f"the annotations of {x.table.label}")
    table.columns = table.columns[: frame.attrs.get("positional")]
    return AnnotatedTable(table, Table(None, categorical=x.spec.categorical))


def separate_side(opened: AnnotatedTable, x: AnnotatedTable, ids: Ids | None) -> RoleColumns:
    """All the columns of another input that are not ids."""
    is_file = not isinstance(opened.table, MatrixTable) and not hasattr(opened.table, "frame")
    both_pandas = hasattr(x.table, "frame") and hasattr(opened.table, "frame") and x.spec.id is None
    keys = key_columns(opened, ids, numeric_ids=bool(x.alleles)) if ids and not both_pandas else []
    taken = {*keys, *opened.id_columns()}
    columns = opened.free_columns(
        among=[each for each in opened.table.columns if each not in taken] if taken else None
    )
    single = is_file or bool(keys) or not isinstance(opened.spec.columns, list | tuple | None)
    is_vector = len(columns) == 1 and (single or getattr(opened.table, "is_vector", False))
    side = RoleColumns(
        opened,
        columns,
        is_vector,
        keys=keys,
        from_panel=bool(x.alleles) and (is_file or bool(keys)),
        notes=list(opened.notes),
    )
    if ids and is_file and not keys:
        side.notes.append(
            f"{opened.table.label} has no sample ids, so its rows were matched by position"
        )
    return side
