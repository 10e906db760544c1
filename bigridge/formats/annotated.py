"""An input once it is open: its table, and what is known of its rows and columns."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from bigridge.blocks.recoded import Vector
from bigridge.blocks.source import Source
from bigridge.formats.specs import Expanded, Table, as_keys
from bigridge.formats.table import BaseTable, MatrixTable, Text

if TYPE_CHECKING:
    import pandas as pd


PLINK_MISSING = -9


class Ids(NamedTuple):
    """What identifies each row."""

    individual: Text
    family: Text | None = None
    heading: str = "id"

    def digest(self) -> str:
        return hashlib.sha256(
            repr([each.to_pylist() for each in self.columns().values()]).encode()
        ).hexdigest()

    def columns(self) -> dict[str, Text]:
        if self.family is None:
            return {self.heading: self.individual}
        return {"FID": self.family, "IID": self.individual}


class Alleles(NamedTuple):
    """For each variant. Several alleles that count alike are joined with commas."""

    counted: tuple[str, ...]
    other: tuple[str, ...]


@dataclass(frozen=True)
class AnnotatedTable:
    """Any input can be seen as a table; a matrix is one that holds only numbers.

    Attributes:
        ids: Known from outside the table's own columns, as from a .fam.
        annotations: Loads further columns for the same rows, such as AnnData's `obs`.
        stored: The y, covariates and weights that come with it, for when none are passed.
    """

    table: BaseTable
    spec: Table = field(default_factory=lambda: Table(None))
    ids: Ids | None = None
    alleles: Alleles | None = None
    annotations: Callable[[], pd.DataFrame] | None = None
    stored: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    expansion: Expanded | None = None

    @classmethod
    def of(cls, source: Source, **known: Any) -> AnnotatedTable:
        return cls(MatrixTable(source), **known)

    def id_columns(self) -> list[int]:
        """The table's columns that identify rows: family (if any), then individual."""
        named = self.table.find(as_keys(self.spec.id))
        return named or ([] if self.table.row_names is None else [self.table.row_names])

    def ids_from(self, columns: Sequence[int]) -> Ids | None:
        if not columns:
            return self.ids
        named = columns[-1] != self.table.row_names and self.table.names
        family = self.table.text(columns[0]) if len(columns) > 1 else None
        return Ids(
            self.table.text(columns[-1]), family, self.table.name(columns[-1]) if named else "id"
        )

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
        return Vector(source) if getattr(self.table, "is_vector", False) else source
