"""The columns of a table that could identify its rows, and what speaks for each."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.names import folded
from bigridge.formats.annotated import AnnotatedTable, Ids, is_row_label
from bigridge.formats.table import Kind, MatrixTable, Text

_ID_HEADING = re.compile(r"(?i:#?([ie]?id|sample ?(id)?)|.*[._ -]id)|.*[a-z]I[dD]")
_FAMILY_HEADING = re.compile(r"#?(fid|fam(ily)?[._ ]?(id)?)")
_COUNT_HEADING = re.compile(r"index|row([._ ]?n\w*)?|obs|n[or]\.?|#")
_PARENT_HEADING = re.compile(r"(dam|sire|mother|father|parent|[pm]at|[pm]id)(\d|[._ ]?id|[._ ].*)?")
_SERIAL_AT_EACH_END = 4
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
        dropped: Whether the caller dropped the column. It may still be what ties two tables.
    """

    ids: Ids
    heading: str
    columns: Sequence[int] = ()
    declared: bool = False
    is_label: bool = False
    dropped: bool = False

    @cached_property
    def evidence(self) -> Evidence:
        numbered = self.numbers is not None
        # R's read.csv heads the row numbers "X", which in X's own table could well be a predictor.
        counts_rows = is_count_heading(self.heading) or self.heading in ("X", "V1")
        if (
            not self.columns
            and self.heading == "id"
            and self.counts
            and str(self.distinct[0]) == "0"
        ):
            return Evidence.AUTOMATIC  # as AnnData names the rows that have no names
        if self.declared and self.ids.named:
            return Evidence.DECLARED
        if numbered and self.counts and (counts_rows or not self.ids.named):
            return Evidence.AUTOMATIC
        if not self.ids.named:
            return Evidence.ROW_NUMBERS if numbered else Evidence.ROW_NAMES
        if self.is_label or is_id_heading(self.heading):
            return Evidence.HEADING
        return Evidence.NUMBERS if numbered else Evidence.TEXT

    @property
    def is_sure(self) -> bool:
        return self.evidence in (Evidence.DECLARED, Evidence.HEADING, Evidence.ROW_NAMES)

    @property
    def names_a_parent(self) -> bool:
        return not self.declared and bool(_PARENT_HEADING.fullmatch(folded(self.heading)))

    @cached_property
    def distinct(self) -> Text:
        return self.ids.individual.drop_null().unique()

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
        whole = pc.all(pc.match_substring_regex(values, r"^\d{1,18}$")).as_py()
        return np.asarray(values.cast("int64")) if whole else None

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
        if self.numbers is None or not self.is_unique:
            return False
        return bool(self.numbers.min() <= 1 and np.ptp(self.numbers) == len(self.numbers) - 1)


def is_id_heading(heading: str) -> bool:
    return bool(_ID_HEADING.fullmatch(heading.strip())) and not is_family_heading(heading)


def is_family_heading(heading: str) -> bool:
    return bool(_FAMILY_HEADING.fullmatch(folded(heading)))


def is_count_heading(heading: str) -> bool:
    return bool(_COUNT_HEADING.fullmatch(folded(heading)))


def plainly_spelled(ids: Text) -> Text:
    """pandas writes the numbers of a column that has gaps as 12.0."""
    import pyarrow.compute as pc

    if pc.all(pc.match_substring_regex(ids, r"^\d+\.0$")).as_py():
        return pc.utf8_slice_codeunits(ids, 0, -2)
    return ids


def headed_columns(opened: AnnotatedTable) -> list[int]:
    """Those whose headings say that they identify or count the rows."""
    table = opened.table
    if not table.names or isinstance(table, MatrixTable):
        return []
    tests = (is_id_heading, is_family_heading, is_count_heading, is_row_label)
    return [at for at in table.columns if any(test(table.names[at]) for test in tests)]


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
    """One for each of the `columns` that holds text or whole numbers; or just the declared ids."""
    if named := opened.named_id_columns():
        return [Candidate(opened.ids_in(named), opened.heading(named[-1]), named, declared=True)]
    if opened.ids:
        return [Candidate(opened.ids, opened.ids.heading, declared=True)]
    table, labels = opened.table, opened.label_columns()
    family = [column for column in columns if is_family_heading(opened.heading(column))][:1]
    found = []
    for column in columns:
        heading = opened.heading(column)
        is_label = column in labels
        if column in family or (not is_label and table.kind(column) in _NEVER_IDS):
            continue
        keys = [column] if is_label else [*family, column]
        each = Candidate(opened.ids_in(keys), heading, keys, False, is_label, column in dropped)
        is_measured = not (is_label or table.is_text(column)) and _has_fractions(each)
        if len(each.distinct) and not is_measured:
            found.append(each)
    return found


def _has_fractions(column: Candidate) -> bool:
    import pyarrow.compute as pc

    fractions = pc.match_substring_regex(column.distinct, r"^-|[.,]\d*[1-9]")
    return bool(pc.mean(fractions.cast("int8"), min_count=0).as_py() > 0.1)


def self_evident(x: AnnotatedTable, columns: Sequence[int]) -> list[Candidate]:
    """Those of X's `columns` that number or label its rows, by heading and by values alike."""

    def is_evident(candidate: Candidate) -> bool:
        if candidate.evidence is Evidence.HEADING:
            return candidate.numbers is not None and candidate.is_unique
        if not candidate.ids.named:
            return candidate.is_unique
        return is_count_heading(candidate.heading) and candidate.is_a_count

    bare = AnnotatedTable(x.table)
    return list(filter(is_evident, candidates_in(bare, columns)))
