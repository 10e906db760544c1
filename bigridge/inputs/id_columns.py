"""The columns of a table that could identify its rows, and what their headings and values show."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigridge.arrays import Index, Indices
from bigridge.blocks.names import folded
from bigridge.formats.annotated import AnnotatedTable, Ids, is_row_label
from bigridge.formats.arrow.buffers import to_numpy
from bigridge.formats.ids import examples, plainly_spelled, share_matching
from bigridge.formats.table import BaseTable, Kind, MatrixTable, Text

# A heading counts only as a whole word: "sample_id" and "sampleId" name ids, and "acid" does not.
ID_HEADING = re.compile(r"(?i:#?([ie]?id|sample ?(id)?)|.*[._ -]id|id[._ -].*)|.*[a-z]I[dD]")
_SUBJECT = re.compile(
    r"(animal|cow|bull|calf|mouse|offspring|progeny|patient|subject|subj|participant|individual|"
    r"person|donor|line|genotype|accession|taxa|customer|user|tag|barcode)"
    r"([._ ]?(id|no|nr|number))?"
)
_FAMILY = re.compile(r"#?(fid|fam(ily)?[._ ]?(id)?)")
_PARENT = re.compile(r"[pm](at|id)|(.*[._ ])?(dam|sire|mother|father|parent)(\d|id|[._ ].*)?")
_COUNT = re.compile(r"index|level_0|row([._ ]?n\w*|id)?|obs|(s[lr]?\.? ?)?n[or]\.?|#")
_R_COUNTS = ("X", "V1")  # as read.csv and fread head a column that has no name

_SERIAL_AT_EACH_END, _HEADINGS_AT_EACH_END = 4, 2000  # each costs time in a very wide table
_WORDED = (Kind.TEXT, Kind.CATEGORY, Kind.DATE)


@dataclass(frozen=True, eq=False)
class IdColumn:
    """Values that could be the ids of a table's rows.

    Attributes:
        columns: The family, if any, and the individual; none if the format keeps the ids.
        declared: Whether the caller or the format says that they are the ids.
        is_label: Whether they are the row names, or a frame's index.
        is_text: Whether they are stored as text, whatever they spell.
        dropped: Whether the caller dropped the column. It may still be what ties two tables.
    """

    ids: Ids
    heading: str
    columns: Sequence[int] = ()
    declared: bool = False
    is_label: bool = False
    is_text: bool = False
    dropped: bool = False

    def __str__(self) -> str:
        if self.heading or not self.columns:
            return f"{self.heading!r} ({examples(self.ids)})"
        name = "the row names" if self.is_label else f"column {self.columns[-1]}"
        return f"{name} ({examples(self.ids)})"

    @cached_property
    def name(self) -> str:
        """The heading, as it is compared."""
        return folded(self.heading).lstrip("#")

    @cached_property
    def is_row_numbers(self) -> bool:
        """Whether they are whole numbers with no heading, as pandas and R write unasked."""
        return not (self.ids.named or self.is_text or self.numbers is None or self._is_padded)

    @cached_property
    def is_automatic(self) -> bool:
        """Whether they only count the rows, and so are never ids."""
        if not self.counts:
            return False
        if not self.columns and self.heading == "id" and self.distinct[0].as_py() == "0":
            return True  # as AnnData names the rows that have no names
        is_so_headed = _COUNT.fullmatch(folded(self.heading)) or self.heading in _R_COUNTS
        return self.is_row_numbers or (bool(is_so_headed) and not self.declared)

    @cached_property
    def is_sure(self) -> bool:
        """Whether they are declared, or are row names, or have a heading like "sample_id"."""
        is_marked = self.declared or self.is_label or not self.ids.named
        is_marked = is_marked or bool(ID_HEADING.fullmatch(self.heading.strip()))
        return is_marked and not (self.is_row_numbers or self.is_automatic)

    @property
    def is_headed(self) -> bool:
        """Whether they are sure, or have a heading like "patient"."""
        return self.is_sure or bool(_SUBJECT.fullmatch(self.name))

    @property
    def is_parent(self) -> bool:
        return not self.declared and bool(_PARENT.fullmatch(self.name))

    @cached_property
    def is_worded(self) -> bool:
        """Whether they are text, or have too many digits to be a measurement."""
        has_letters = share_matching(self.distinct, r"(?i)^(\d{19,}|.*[a-df-z].*)$") > 0.1
        return self.numbers is None and (self.is_text or has_letters)

    @property
    def is_bare_number(self) -> bool:
        """Whether nothing but their values tells them from a measurement."""
        return not (self.is_headed or self.is_worded or self.is_row_numbers or self.is_automatic)

    @property
    def labels_the_rows(self) -> bool:
        """Whether they identify or count the rows even if they match nothing, and are no values."""
        if self.is_label or self.declared or self.is_automatic or not self.ids.named:
            return True
        if self.is_sure:  # "herd_id" may be a covariate
            return self.is_mostly_distinct or self.name in ("id", "iid")
        return self.is_headed and self.is_unique and not self.is_worded

    @property
    def is_distinct_text(self) -> bool:
        return self.is_worded and self.is_mostly_distinct and len(self.distinct) >= 5

    @cached_property
    def distinct(self) -> Text:
        return self._present.unique()

    @property
    def is_unique(self) -> bool:
        return len(self.distinct) == len(self.ids.individual)

    @property
    def is_mostly_distinct(self) -> bool:
        values = self.ids.individual
        return len(self.distinct) > max(1, 0.8 * (len(values) - values.null_count))

    @cached_property
    def numbers(self) -> Indices | None:
        """The values, if they are all whole numbers."""
        import pyarrow.compute as pc

        values = self._present
        if not len(values) or share_matching(values, r"^(\d{1,18}|\d{1,3}(,\d{3}){1,5})$") < 1:
            return None
        return to_numpy(pc.replace_substring(values, ",", ""), np.int64)

    @property
    def ascends(self) -> bool:
        return self.numbers is not None and bool((np.diff(self.numbers) > 0).all())

    @property
    def is_a_count(self) -> bool:
        """Whether they are 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
        if self.numbers is None or not self.is_unique or self._is_padded:
            return False
        return bool(self.numbers.min() <= 1 and np.ptp(self.numbers) == len(self.numbers) - 1)

    @property
    def counts(self) -> bool:
        """Whether they are a count, in its order."""
        return self.ascends and self.is_a_count

    @cached_property
    def _present(self) -> Text:
        return plainly_spelled(self.ids.individual).drop_null()

    @cached_property
    def _is_padded(self) -> bool:
        return share_matching(self.distinct, r"^0\d") > 0


@dataclass(frozen=True)
class Samples:
    """What could identify the rows of X. `index` is its frame's, and `table` is X if it is open."""

    columns: Sequence[IdColumn]
    index: Index | None = None
    table: BaseTable | None = None

    @classmethod
    def of(cls, ids: Ids | None, index: Index | None = None) -> Samples:
        if ids is None:
            return cls([], index)
        is_label = index is not None and not ids.named
        return cls([IdColumn(ids, ids.heading, declared=True, is_label=is_label)], index)

    @property
    def identifying(self) -> list[IdColumn]:
        """The columns that are ids, or might be."""
        return [each for each in self.columns if each.is_sure or each.is_mostly_distinct]

    @property
    def evident(self) -> IdColumn | None:
        """The first column that plainly is ids."""
        found = (
            each for each in self.identifying if not (each.is_automatic or each.is_bare_number)
        )
        return next(found, None)


def headed_columns(opened: AnnotatedTable) -> list[int]:
    """The columns whose headings say that they identify or count the rows."""
    table = opened.table
    if not table.names or isinstance(table, MatrixTable):
        return []

    def is_headed(column: int) -> bool:
        heading = table.name(column)
        name = folded(heading)
        is_named = any(each.fullmatch(name) for each in (_SUBJECT, _FAMILY, _COUNT))
        is_unnamed = is_row_label(heading) or (heading == "X" and column == table.columns[0])
        return is_named or is_unnamed or bool(ID_HEADING.fullmatch(heading.strip()))

    ends = {*table.columns[:_HEADINGS_AT_EACH_END], *table.columns[-_HEADINGS_AT_EACH_END:]}
    return sorted(filter(is_headed, ends))


def possible_columns(opened: AnnotatedTable, taken: Collection[int] = ()) -> list[int]:
    """Where ids could be, going by the headings and the first rows. `taken` have other roles."""
    table = opened.table
    if named := opened.named_id_columns():
        return named
    if opened.ids or isinstance(table, MatrixTable):
        return []
    possible = opened.label_columns()
    if len(table.columns) > 1:  # an only column holds the values
        serial = table.serial_columns()
        possible += [*serial[:_SERIAL_AT_EACH_END], *serial[-_SERIAL_AT_EACH_END:]]
        possible += [column for column in table.columns if table.kind(column) in _WORDED]
        possible += headed_columns(opened) if table.names else table.columns[:-1][:2]
    return sorted(set(possible) - set(taken))


def id_columns_in(
    opened: AnnotatedTable, columns: Sequence[int], dropped: Collection[int] = ()
) -> list[IdColumn]:
    """The declared ids; or else each of the `columns` as ids, with any column of families."""
    if named := opened.named_id_columns():
        return [IdColumn(opened.ids_in(named), opened.heading(named[-1]), named, declared=True)]
    if opened.ids:
        return [IdColumn(opened.ids, opened.ids.heading, declared=True)]
    table, labels = opened.table, opened.label_columns()
    family = [at for at in columns if _FAMILY.fullmatch(folded(opened.heading(at)))][:1]
    found = []
    for at in columns:
        if at in labels or (at not in family and table.kind(at) not in (Kind.BOOLEAN, Kind.OTHER)):
            key, is_text = [at] if at in labels else [*family, at], table.is_text(at)
            ids, heading = opened.ids_in(key), opened.heading(at)
            found.append(IdColumn(ids, heading, key, False, at in labels, is_text, at in dropped))
    return [each for each in found if len(each.distinct)]


def self_evident(x: AnnotatedTable, columns: Sequence[int]) -> list[IdColumn]:
    """The `columns` of X that number or label its rows, by heading and by values alike."""

    def is_evident(column: IdColumn) -> bool:
        if not column.ids.named:
            return column.is_unique
        if column.is_headed:
            return column.numbers is not None and column.is_unique
        is_the_predictor = column.heading == "X" and len(x.table.columns) < 4
        return column.is_a_count and not is_the_predictor

    return list(filter(is_evident, id_columns_in(AnnotatedTable(x.table), columns)))
