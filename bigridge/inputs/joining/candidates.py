"""The columns of a table that could identify its rows, and what speaks for each."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from bigridge.arrays import Index, Indices
from bigridge.formats.annotated import AnnotatedTable, Ids, is_row_label
from bigridge.formats.arrow.buffers import to_numpy
from bigridge.formats.table import Kind, MatrixTable, Text
from bigridge.inputs.joining import headings
from bigridge.inputs.joining.rows import examples, plainly_spelled, share_matching

_SERIAL_AT_EACH_END, _HEADINGS_AT_EACH_END = 4, 2000  # each costs time in a very wide table
_MIN_TEXT_IDS = 5
_WORDED = (Kind.TEXT, Kind.CATEGORY, Kind.DATE)
_NEVER_IDS = (Kind.BOOLEAN, Kind.OTHER)


class Evidence(Enum):
    DECLARED = auto()  # by the caller, or by the format
    HEADING = auto()  # such as "IID" or "sample_id"
    ROW_NAMES = auto()
    TEXT = auto()  # nothing but its values
    NUMBERS = auto()  # the same, so it may as well be a measurement
    ROW_NUMBERS = auto()  # unnamed; left, perhaps, by a shuffle or a subset
    AUTOMATIC = auto()  # unnamed, and counting the rows: never ids


@dataclass(frozen=True, eq=False)
class Candidate:
    """Values that could be the ids of a table's rows.

    Attributes:
        columns: The family, if any, and the individual; none if the format keeps the ids.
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
        if self.is_label and not self.heading:
            return f"the row names ({examples(self.ids)})"
        name = (
            repr(self.heading) if self.heading or not self.columns else f"column {self.columns[-1]}"
        )
        return f"{name} ({examples(self.ids)})"

    @cached_property
    def evidence(self) -> Evidence:
        if (
            not self.columns
            and self.heading == "id"
            and self.counts
            and str(self.distinct[0]) == "0"
        ):
            return Evidence.AUTOMATIC  # as AnnData names the rows that have no names
        if not self.ids.named:
            if self.is_text or self.numbers is None or self._is_padded:
                return Evidence.ROW_NAMES
            return Evidence.AUTOMATIC if self.counts else Evidence.ROW_NUMBERS
        if self.declared:
            return Evidence.DECLARED
        if self.counts and (headings.says_count(self.heading) or self.heading in ("X", "V1")):
            return Evidence.AUTOMATIC
        if self.is_label or headings.says_id(self.heading):
            return Evidence.HEADING
        is_numeric = self.numbers is not None or not (self.is_text or self._has_letters)
        return Evidence.NUMBERS if is_numeric else Evidence.TEXT

    @property
    def is_sure(self) -> bool:
        return self.evidence in (Evidence.DECLARED, Evidence.HEADING, Evidence.ROW_NAMES)

    @property
    def names_the_subject(self) -> bool:
        return self.is_sure or headings.says_subject(self.heading)

    @property
    def names_a_relative(self) -> bool:
        return not self.declared and headings.says_relative(self.heading)

    @property
    def is_no_value(self) -> bool:
        """Whether it identifies or counts the rows, even if it matches nothing."""
        if self.evidence is Evidence.HEADING:  # "herd_id" may be a covariate
            return self.is_mostly_distinct or self.heading.lower().lstrip("#") in ("id", "iid")
        if self.evidence is Evidence.NUMBERS:
            return self.names_the_subject and self.is_unique
        return self.evidence is not Evidence.TEXT

    @property
    def is_text_id(self) -> bool:
        is_text = self.evidence is Evidence.TEXT
        return is_text and self.is_mostly_distinct and len(self.distinct) >= _MIN_TEXT_IDS

    @cached_property
    def distinct(self) -> Text:
        return plainly_spelled(self.ids.individual).drop_null().unique()

    @property
    def is_unique(self) -> bool:
        return len(self.distinct) == len(self.ids.individual)

    @property
    def is_mostly_distinct(self) -> bool:
        values = self.ids.individual
        return len(self.distinct) > max(1, 0.8 * (len(values) - values.null_count))

    @cached_property
    def numbers(self) -> Indices | None:
        """Its values, if they are all whole numbers."""
        import pyarrow.compute as pc

        values = plainly_spelled(self.ids.individual).drop_null()
        if not len(values) or share_matching(values, r"^(\d{1,18}|\d{1,3}(,\d{3}){1,5})$") < 1:
            return None
        return to_numpy(pc.replace_substring(values, ",", ""), np.int64)

    @property
    def ascends(self) -> bool:
        return self.numbers is not None and bool((np.diff(self.numbers) > 0).all())

    @property
    def counts(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..."""
        return self.ascends and self.is_a_count

    @property
    def is_a_count(self) -> bool:
        """The same, in any order."""
        if self.numbers is None or not self.is_unique or self._is_padded:
            return False
        return bool(self.numbers.min() <= 1 and np.ptp(self.numbers) == len(self.numbers) - 1)

    @cached_property
    def _is_padded(self) -> bool:
        return share_matching(self.distinct, r"^0\d") > 0

    @property
    def _has_letters(self) -> bool:
        return share_matching(self.distinct, r"(?i)^(\d{19,}|.*[a-df-z].*)$") > 0.1


@dataclass(frozen=True)
class Samples:
    """What could identify the rows of X. `index` is its frame's."""

    candidates: Sequence[Candidate]
    index: Index | None = None

    @classmethod
    def of(cls, ids: Ids | None, index: Index | None = None) -> Samples:
        if ids is None:
            return cls([], index)
        is_label = index is not None and not ids.named
        return cls([Candidate(ids, ids.heading, declared=True, is_label=is_label)], index)

    @property
    def identifying(self) -> list[Candidate]:
        """Those that are ids, or might be."""
        return [
            each
            for each in self.candidates
            if each.is_sure
            or each.is_mostly_distinct
            or (each.names_the_subject and each.is_unique)
        ]

    @property
    def evident(self) -> list[Candidate]:
        """Those that are."""
        return [
            each
            for each in self.identifying
            if each.evidence is not Evidence.AUTOMATIC
            and (each.evidence is not Evidence.NUMBERS or each.names_the_subject)
        ]


def headed_columns(opened: AnnotatedTable) -> list[int]:
    """Those whose headings say that they identify or count the rows."""
    table = opened.table
    if not table.names or isinstance(table, MatrixTable):
        return []
    tests = (
        headings.says_id, headings.says_family, headings.says_subject, headings.says_count,
        is_row_label,
    )  # fmt: skip
    ends = {*table.columns[:_HEADINGS_AT_EACH_END], *table.columns[-_HEADINGS_AT_EACH_END:]}
    headed = [at for at in ends if any(test(table.names[at]) for test in tests)]
    leading = [at for at in table.columns[:1] if headings.may_say_count(table.names[at])]
    return sorted({*headed, *leading})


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


def candidates_in(
    opened: AnnotatedTable, columns: Sequence[int], dropped: Collection[int] = ()
) -> list[Candidate]:
    """One for each of the `columns`; or just the declared ids."""
    if named := opened.named_id_columns():
        return [Candidate(opened.ids_in(named), opened.heading(named[-1]), named, declared=True)]
    if opened.ids:
        return [Candidate(opened.ids, opened.ids.heading, declared=True)]
    table, labels = opened.table, opened.label_columns()
    family = [column for column in columns if headings.says_family(opened.heading(column))][:1]
    found = [
        Candidate(
            opened.ids_in([column] if column in labels else [*family, column]),
            opened.heading(column),
            [column] if column in labels else [*family, column],
            is_label=column in labels,
            is_text=table.is_text(column),
            dropped=column in dropped,
        )
        for column in columns
        if column in labels or (column not in family and table.kind(column) not in _NEVER_IDS)
    ]
    return [each for each in found if len(each.distinct)]


def self_evident(x: AnnotatedTable, columns: Sequence[int]) -> list[Candidate]:
    """Those of X's `columns` that number or label its rows, by heading and by values alike."""

    def is_evident(column: Candidate) -> bool:
        if not column.ids.named:
            return column.is_unique
        if column.names_the_subject:
            return column.numbers is not None and column.is_unique
        is_the_predictor = column.heading == "X" and len(x.table.columns) < 4
        return column.is_a_count and not is_the_predictor

    return list(filter(is_evident, candidates_in(AnnotatedTable(x.table), columns)))
