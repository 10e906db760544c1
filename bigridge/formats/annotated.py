"""An input once it is open: its table, and what is known of its rows and columns."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from bigridge.arrays import DataFrame, Indices
from bigridge.blocks.source import Source
from bigridge.blocks.views import Vector
from bigridge.formats.specs import NO_INSTRUCTIONS, Column, Expanded, Table, as_keys
from bigridge.formats.table import BaseTable, MatrixTable, Text


class Ids(NamedTuple):
    """What identifies each row."""

    individual: Text
    family: Text | None = None
    heading: str = "id"

    def digest(self) -> str:
        values = [column.to_pylist() for column in self.columns().values()]
        return hashlib.sha256(repr(values).encode()).hexdigest()

    def columns(self) -> dict[str, Text]:
        if self.family is None:
            return {self.heading: self.individual}
        return {"FID": self.family, "IID": self.individual}


class Alleles(NamedTuple):
    """For each variant. Several alleles that count alike are joined with commas."""

    counted: tuple[str, ...]
    other: tuple[str, ...]

    def take(self, variants: Sequence[int] | Indices) -> Alleles:
        counted = tuple(self.counted[variant] for variant in variants)
        return Alleles(counted, tuple(self.other[variant] for variant in variants))


@dataclass(frozen=True)
class AnnotatedTable:
    """Any input can be seen as a table; a matrix is one that holds only numbers.

    Attributes:
        ids: Known from outside the table's own columns, as from a .fam.
        annotations: Loads further columns for the same rows, such as AnnData's `obs`.
        stored: The y, covariates and weights that come with it, for when none are passed.
        missing_code: What marks a missing value in the tables that go with it, besides a blank.
    """

    table: BaseTable
    spec: Table = NO_INSTRUCTIONS
    ids: Ids | None = None
    alleles: Alleles | None = None
    annotations: Callable[[], DataFrame] | None = None
    stored: Mapping[str, Source | Column] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    expansion: Expanded | None = None
    missing_code: int | None = None

    @classmethod
    def of(cls, source: Source) -> Self:
        return cls(MatrixTable(source))

    def id_columns(self) -> list[int]:
        """The table's columns that identify rows: family (if any), then individual."""
        named = self.table.find(as_keys(self.spec.id))
        return named or ([] if self.table.row_names is None else [self.table.row_names])

    def ids_from(self, columns: Sequence[int]) -> Ids | None:
        if not columns:
            return self.ids
        named = columns[-1] != self.table.row_names and self.table.names
        family = self.table.text(columns[0]) if len(columns) > 1 else None
        heading = self.table.name(columns[-1]) if named else "id"
        return Ids(self.table.text(columns[-1]), family, heading)

    def free_columns(
        self, taken: Sequence[int] = (), among: Sequence[int] | None = None
    ) -> Sequence[int]:
        """Those that the spec asks for, or else all, less the dropped and the `taken`."""
        table = self.table
        columns = table.columns if among is None else among
        if self.spec.columns is not None:
            columns = table.find(as_keys(self.spec.columns), columns)
        unwanted = {*taken, *self.id_columns(), *table.find(as_keys(self.spec.drop))}
        return [column for column in columns if column not in unwanted] if unwanted else columns

    def matrix(self) -> Source:
        """The free columns, as numbers."""
        source = self.table.numbers(self.free_columns())
        return Vector(source) if self.table.is_vector else source
