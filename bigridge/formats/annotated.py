"""An input once it is open: its table, and what is known of its rows and columns."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from bigridge.arrays import DataFrame, Indices, Record
from bigridge.blocks.names import folded
from bigridge.blocks.source import Source
from bigridge.blocks.views import Vector
from bigridge.formats.specs import NO_INSTRUCTIONS, Column, Expanded, Table, as_keys
from bigridge.formats.table import BaseTable, MatrixTable, Text
from bigridge.formats.variants import Variants

_ROW_LABELS = re.compile(r"|unnamed: 0(\.\d)?|row[._ ]?names?|\.\.\.1|__index_level_0__")


def is_row_label(heading: str) -> bool:
    """Whether it is what R or pandas puts above the labels of the rows."""
    return bool(_ROW_LABELS.fullmatch(folded(heading)))


class Ids(NamedTuple):
    """What identifies each row.

    Attributes:
        named: False for a table's bare row labels, which may be no more than its writer's count.
        address: Where they are in a file's table, if they are.
    """

    individual: Text
    family: Text | None = None
    heading: str = "id"
    named: bool = True
    address: Record | None = None

    @classmethod
    def of_labels(cls, labels: Text) -> Ids:
        """Those of a format that always labels its rows, by default with their count from 0."""
        ends = labels[:1].to_pylist() + labels[-1:].to_pylist()
        return cls(labels, named=ends != ["0", str(len(labels) - 1)])

    @classmethod
    def end_to_end(cls, parts: Sequence[Ids | None]) -> Ids | None:
        """The ids of tables one below another; None unless all have ids of one kind."""
        known = [part for part in parts if part]
        if len(known) < len(parts) or len({part.family is None for part in known}) > 1:
            return None
        import pyarrow as pa

        def joined(columns: Sequence[Text]) -> Text:
            chunks = [chunk for each in columns for chunk in getattr(each, "chunks", [each])]
            return pa.chunked_array(chunks, pa.string())

        first, individual = known[0], joined([part.individual for part in known])
        family = None if first.family is None else joined([part.family for part in known])
        return cls(individual, family, first.heading, first.named)

    def take(self, rows: Indices) -> Ids:
        family = None if self.family is None else self.family.take(rows)
        return Ids(self.individual.take(rows), family, self.heading, self.named)

    def digest(self) -> str:
        values = [column.to_pylist() for column in self.columns().values()]
        return hashlib.sha256(repr(values).encode()).hexdigest()

    def record(self) -> Record:
        """Their address if they have one, and else the ids themselves."""
        record: Record = {"heading": self.heading, "named": self.named}
        if self.address:
            return record | {"address": json.dumps(self.address)}
        family = None if self.family is None else self.family.to_pylist()
        return record | {"individual": self.individual.to_pylist(), "family": family}

    def columns(self) -> dict[str, Text]:
        if self.family is None:
            return {self.heading: self.individual}
        return {"FID": self.family, "IID": self.individual}


@dataclass(frozen=True)
class AnnotatedTable:
    """Any input can be seen as a table; a matrix is one that holds only numbers.

    Attributes:
        ids: Known from outside the table's own columns, as from a .fam.
        variants: What its columns are, if it is a panel of genotypes.
        annotations: Loads further columns for the same rows, such as AnnData's `obs`.
        stored: The y, covariates and weights that come with it, for when none are passed.
        other_names: The columns of a list or other table that has been read apart from it.
        unfiltered: If samples were filtered out, the table with them all, and the rows kept.
        categories: If it was coded earlier, a label of its category for each indicator's name.
        stored_share: That of its numbers' cells, if it was another before it was converted.
        kinship: If it is the root of a kinship, the digest of that matrix.
    """

    table: BaseTable
    spec: Table = NO_INSTRUCTIONS
    ids: Ids | None = None
    variants: Variants | None = None
    annotations: Callable[[], DataFrame] | None = None
    stored: Mapping[str, Source | Column] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    expansion: Expanded | None = None
    other_names: Sequence[str] = ()
    unfiltered: tuple[AnnotatedTable, Indices] | None = None
    categories: Mapping[str, str] = field(default_factory=dict)
    stored_share: float | None = None
    kinship: str | None = None

    @classmethod
    def of(cls, source: Source) -> Self:
        return cls(MatrixTable(source))

    @property
    def all_notes(self) -> list[str]:
        """The input's notes, and those that reading its table has added."""
        return [*self.notes, *self.table.notes]

    @property
    def is_of_samples(self) -> bool:
        """Whether it is a panel or a kinship, beside which PLINK's conventions hold."""
        return bool(self.variants or self.kinship)

    @property
    def keeps_codes(self) -> bool:
        """Whether a number like -9 is a value wherever it stands. A panel holds none."""
        return self.spec.keep_codes or self.is_of_samples

    def label_columns(self) -> list[int]:
        """The columns that hold the table's row names, or its frame's index."""
        labels = (self.table.row_names, self.table.index_column)
        return [column for column in labels if column is not None]

    def named_id_columns(self) -> list[int]:
        """The columns that the caller named as ids: family (if any), then individual."""
        keys = as_keys(self.spec.id)
        return [(self.labels_named(key) or self.table.find([key]))[0] for key in keys]

    def labels_named(self, key: Column) -> list[int]:
        """The `label_columns` that have this heading."""
        name = folded(key) if isinstance(key, str) else None
        return [at for at in self.label_columns() if folded(self.heading(at)) == name]

    def id_columns(self) -> list[int]:
        """The columns that were named as ids, or else the row names."""
        row_names = [] if self.table.row_names is None else [self.table.row_names]
        return self.named_id_columns() or row_names

    def heading(self, column: int) -> str:
        """A column's name, which is empty if it has none."""
        has_one = self.table.names or column in self.label_columns()
        return self.table.name(column) if has_one else ""

    def ids_from(self, columns: Sequence[int]) -> Ids | None:
        return self.ids_in(columns) if columns else self.ids

    def ids_in(self, columns: Sequence[int]) -> Ids:
        table, last = self.table, columns[-1]
        family = self._id_text(columns[0]) if len(columns) > 1 else None
        heading = self.heading(last) if last != table.row_names else ""
        named = last in self.named_id_columns() or not (
            is_row_label(self.heading(last)) and (table.names or last in self.label_columns())
        )
        address = table.origin and {"table": table.origin, "columns": list(columns)}
        return Ids(self._id_text(last), family, heading or "id", named, address)

    def _id_text(self, column: int) -> Text:
        """The sample numbered 9 is not missing, though a 9 among the values may be."""
        if self.spec.na is None:
            return self.table.text(column)
        import pyarrow.compute as pc

        written = self.table.verbatim(column)
        return pc.if_else(pc.utf8_is_digit(written), written, self.table.text(column))

    def free_columns(
        self, taken: Sequence[int] = (), among: Sequence[int] | None = None
    ) -> Sequence[int]:
        """The columns that the spec asks for, or else all, less the dropped and the `taken`."""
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
