"""The one join: match the rows of any table that goes with X to those of X.

Each column that could hold the table's ids is set against each that could hold X's. Exactly one
pair must agree. Rows go by position only if the table has no ids, or the caller asks for it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.specs import as_keys
from bigridge.inputs.ids import Candidate, Evidence, candidates_in, plainly_spelled
from bigridge.inputs.pairing import examples, match_rows

if TYPE_CHECKING:
    import pandas as pd

_BY_POSITION = (
    "if the rows are in the same order, pass --by-position (bigridge.Table(..., by_position=True))"
)
_MIN_ROWS_FOR_A_PATTERN = 10


@dataclass(frozen=True)
class Samples:
    """What could identify the rows of X. `index` is its frame's."""

    candidates: Sequence[Candidate]
    index: pd.Index | None = None

    @classmethod
    def of(cls, ids: Ids | None) -> Samples:
        return cls([Candidate(ids, ids.heading, declared=True)] if ids else [])

    @property
    def identifying(self) -> list[Candidate]:
        """Those that are ids, or might be."""
        return [each for each in self.candidates if each.is_sure or each.is_mostly_distinct]

    @property
    def evident(self) -> list[Candidate]:
        vague = (Evidence.AUTOMATIC, Evidence.NUMBERS)
        return [each for each in self.identifying if each.evidence not in vague]


class Join(NamedTuple):
    """How a table's rows go with X's.

    Attributes:
        keys: Its columns that identify or count rows, and so are no values.
        rows: For each row of X, the table's row or -1; None if they go by position.
        mine: Those of X's ids that were matched.
    """

    keys: Collection[int]
    notes: Sequence[str]
    rows: Indices | None = None
    mine: Candidate | None = None


@dataclass(frozen=True, eq=False)
class Pair:
    mine: Candidate
    theirs: Candidate

    @cached_property
    def shared(self) -> int:
        import pyarrow.compute as pc

        mine, theirs = (plainly_spelled(each.distinct) for each in (self.mine, self.theirs))
        return int(pc.sum(pc.is_in(theirs, mine), min_count=0).as_py())

    @property
    def overlap(self) -> float:
        """As a share of the side that has fewer ids."""
        return self.shared / max(1, min(len(self.mine.distinct), len(self.theirs.distinct)))

    @property
    def in_same_order(self) -> bool:
        mine, theirs = self.mine.distinct, self.theirs.distinct
        return self.mine.is_unique and plainly_spelled(mine).equals(plainly_spelled(theirs))

    @property
    def is_namesake(self) -> bool:
        mine, theirs = (folded(each.heading).lstrip("#") for each in (self.mine, self.theirs))
        return theirs in (mine, "iid") and bool(theirs)

    @property
    def is_coincidence(self) -> bool:
        """Whether X's column may be a predictor that merely holds the same numbers."""
        return self.mine.evidence is Evidence.NUMBERS and not self.is_namesake

    def agrees(self) -> bool:
        evidence = {self.mine.evidence, self.theirs.evidence}
        if self.theirs.evidence is Evidence.AUTOMATIC or not self.shared:
            return False
        if self.mine.evidence is Evidence.AUTOMATIC:
            # A format's own row names can be neither named nor left out, so labels may use them.
            refers = self.theirs.is_label or self.theirs.declared
            return not self.mine.columns and refers and self.shared == len(self.theirs.distinct)
        if evidence == {Evidence.ROW_NUMBERS}:
            return self.overlap > 0.5
        if Evidence.ROW_NUMBERS in evidence:
            # A shuffled count from 0 or 1 meets any numbered ids by accident.
            numbered = self.mine if self.mine.evidence is Evidence.ROW_NUMBERS else self.theirs
            meant = self.theirs.declared or not numbered.is_a_count
            return self.in_same_order or (self.overlap == 1 and meant)
        if self.is_coincidence:
            idle = self.in_same_order and not self.theirs.is_sure
            return self.overlap > 0.5 and self.theirs.is_mostly_distinct and not idle
        if self.theirs.is_sure:
            return True
        if self.theirs.is_mostly_distinct:
            return self.theirs.evidence is Evidence.TEXT or self.overlap > 0.1
        return self.overlap > 0.5 and (self.theirs.numbers is None or self.mine.numbers is None)


def join(
    x: Samples, other: AnnotatedTable, columns: Sequence[int], unused: Collection[int]
) -> Join:
    """`columns` are where its ids could be, and `unused` those that are not wanted as values."""
    table, label = other.table, other.table.label
    theirs = _candidates(x, other, columns)
    pairs = [Pair(mine, each) for mine in x.identifying for each in theirs]
    if x.index is not None and table.index is not None:
        # Two frames go by position, and not by their indexes, unless the caller names one.
        pairs = [pair for pair in pairs if not (pair.mine.is_label and pair.theirs.is_label)]
    agreeing = [pair for pair in pairs if pair.agrees()]
    never_values = [each for each in theirs if _is_no_value(each)]
    if other.spec.by_position:
        found = [*never_values, *(pair.theirs for pair in agreeing)]
        found += [each for each in theirs if _is_text_id(each)]
        return Join(_columns_of(found), [f"{label} was matched to X by position, as asked"])
    if best := _best(agreeing, label):
        mine, chosen = best[0].mine, _with_family(other, best[0].theirs)
        rows, note = match_rows(mine.ids, chosen.ids, _described(other, chosen))
        keys = _columns_of([chosen, *never_values, *(pair.theirs for pair in best)])
        return Join(keys, [note], rows, mine)
    _refuse_unmatched(x, other, theirs, pairs, unused)
    _refuse_reordered(x.index, table.index, label)
    says_so = table.is_file and (x.evident or never_values)
    notes = [f"{label} has no sample ids, so its rows were matched by position"] if says_so else []
    left_out = [each for each in theirs if _is_text_id(each)]
    return Join(_columns_of([*never_values, *left_out]), notes)


def listed_ids(x: Samples, other: AnnotatedTable) -> tuple[Ids, str]:
    """The ids in a table that only lists samples, and where they are."""
    table, (mine,) = other.table, x.candidates
    theirs = _candidates(x, other, table.columns)
    if len(theirs) == 1:
        theirs = [replace(theirs[0], declared=True)]
    best = _best([pair for each in theirs if (pair := Pair(mine, each)).agrees()], table.label)
    if not best:
        has = "; ".join(map(_shown, theirs[:3])) or "no ids"
        raise BigridgeError(
            f"No samples of X are in the list: X has {examples(mine.ids)}; {table.label} has "
            f"{has}. Make the ids agree."
        )
    chosen = _with_family(other, best[0].theirs)
    return chosen.ids, _described(other, chosen)


def _with_family(other: AnnotatedTable, chosen: Candidate) -> Candidate:
    """With no header, ids in the second column follow their families, as in PLINK."""
    is_second = list(chosen.columns) == [1] and not chosen.is_label
    if other.table.names or other.spec.id is not None or not is_second:
        return chosen
    return replace(chosen, ids=other.ids_in([0, 1]), columns=[0, 1])


def _candidates(x: Samples, other: AnnotatedTable, columns: Sequence[int]) -> list[Candidate]:
    table = other.table
    if x.index is not None and table.index is not None and x.index.equals(table.index):
        columns = [column for column in columns if column not in other.label_columns()]
    found = candidates_in(other, columns, table.find(as_keys(other.spec.drop)))
    if table.names or other.spec.id is not None or not table.is_file or 1 not in columns:
        return found
    # With no header, PLINK's layout shows in a first column that holds X's families.
    families = [each.ids.family for each in x.candidates if each.ids.family is not None]
    if families and 0 in columns:
        ids = other.ids_in([0, 1])
        mine, theirs = Candidate(Ids(families[0]), ""), Candidate(other.ids_in([0]), "")
        plink = Candidate(ids, "IID", [0, 1])
        if Pair(mine, theirs).overlap > 0.5 and Pair(x.candidates[0], plink).overlap > 0.5:
            return [plink]
    return found


def _best(pairs: list[Pair], label: str) -> list[Pair]:
    """The pairs that win, which all give the same join; none if there are none."""

    def prefer(test: Callable[[Pair], object]) -> None:
        pairs[:] = [pair for pair in pairs if test(pair)] or pairs

    # A few matching numbers make a rival, but never a join.
    if all(pair.theirs.evidence is Evidence.NUMBERS and pair.overlap <= 0.5 for pair in pairs):
        return []
    prefer(lambda pair: not pair.mine.dropped and not pair.theirs.dropped)
    prefer(lambda pair: pair.is_namesake and not pair.theirs.names_a_parent)
    prefer(lambda pair: pair.theirs.is_mostly_distinct)
    prefer(lambda pair: not pair.is_coincidence)
    if any(pair.theirs.is_sure and not pair.theirs.names_a_parent for pair in pairs):
        prefer(lambda pair: not pair.theirs.names_a_parent)
    most = max(pair.shared for pair in pairs)
    prefer(lambda pair: 10 * pair.shared >= most)
    first = pairs[0]
    if rivals := [pair for pair in pairs if not _same_join(pair, first)]:
        second = rivals[0]
        in_x = _same_values(first.theirs, second.theirs)
        one, other = (first.mine, second.mine) if in_x else (first.theirs, second.theirs)
        raise BigridgeError(
            f"{'X' if in_x else label} has two columns that could be the ids: {_shown(one)} and "
            f"{_shown(other)}; {f'{label} has' if in_x else 'X has'} "
            f"{examples((first.theirs if in_x else first.mine).ids)}. Name the right one with "
            "--id (bigridge.Table(..., id=))."
        )
    doubtful = first.is_coincidence and not first.in_same_order
    if doubtful or first.theirs.names_a_parent or first.mine.names_a_parent:
        raise BigridgeError(
            f"Only {_shown(first.theirs)} of {label} matches {_shown(first.mine)} of X, which may "
            f"not be meant. Name the ids with --id (bigridge.Table(..., id=)); or {_BY_POSITION}."
        )
    if first.overlap <= 0.5 and not first.theirs.is_sure:
        raise _unmatched(first.mine, first.theirs, label, f"Only {first.shared:,} ids match")
    return pairs


def _same_join(first: Pair, second: Pair) -> bool:
    if first.in_same_order and second.in_same_order:
        return True
    return _same_values(first.mine, second.mine) and _same_values(first.theirs, second.theirs)


def _same_values(first: Candidate, second: Candidate) -> bool:
    return first is second or first.ids.individual.to_pylist() == second.ids.individual.to_pylist()


def _refuse_unmatched(
    x: Samples,
    other: AnnotatedTable,
    theirs: Sequence[Candidate],
    pairs: Sequence[Pair],
    unused: Collection[int],
) -> None:
    """Position is no fallback for a table that has ids."""
    table, mine = other.table, next(iter(x.evident), None)
    for pair in pairs:
        if _row_numbers_conflict(pair):
            raise BigridgeError(
                f"X and {table.label} number their rows in different orders: X has "
                f"{examples(pair.mine.ids)}; it has {examples(pair.theirs.ids)}. Row numbers need "
                f"not be ids. If these are, name them with --id {pair.theirs.heading!r}; or "
                f"{_BY_POSITION}."
            )
    both_frames = x.index is not None and table.index is not None
    for each in theirs:
        if (each.is_label and both_frames) or not (mine or table.is_file):
            continue
        leads = each.columns[-1:] == list(table.columns[:1])
        is_unused = bool(each.columns) and each.columns[-1] in unused
        if _looks_like_ids(each, bool(mine), table.is_file, leads, is_unused):
            raise _unmatched(mine, each, table.label, f"No sample of X is in {table.label}")


def _row_numbers_conflict(pair: Pair) -> bool:
    """Whether to go by position would contradict numbers that may be ids."""
    mine, theirs = pair.mine, pair.theirs
    if pair.in_same_order or mine.evidence is Evidence.NUMBERS:
        return False
    if theirs.evidence is Evidence.AUTOMATIC:
        return mine.evidence is not Evidence.AUTOMATIC and pair.shared == len(mine.distinct)
    return theirs.evidence is Evidence.ROW_NUMBERS and not theirs.ascends and pair.overlap > 0.5


def _looks_like_ids(
    column: Candidate, x_has_ids: bool, is_file: bool, leads: bool, is_unused: bool
) -> bool:
    match column.evidence:
        case Evidence.AUTOMATIC:
            return False
        case Evidence.ROW_NUMBERS:
            return is_file and not column.ascends
        case Evidence.TEXT:
            return _is_text_id(column)
        case Evidence.NUMBERS:
            suspect = (x_has_ids and leads) or (is_unused and (x_has_ids or not column.ascends))
            return suspect and _is_patterned(column, leads)
    return _is_no_value(column) and (x_has_ids or not column.counts)


def _is_patterned(column: Candidate, leads: bool) -> bool:
    """Whether numbers run nearly unbroken; or, in a first column, are all of one length."""
    numbers = column.numbers
    if numbers is None or not column.is_unique or len(numbers) < _MIN_ROWS_FOR_A_PATTERN:
        return False
    one_length = len(str(numbers.min())) == len(str(numbers.max())) > 2
    return bool(np.ptp(numbers) < 2 * len(numbers)) or (leads and one_length)


def _is_text_id(column: Candidate) -> bool:
    return (
        column.evidence is Evidence.TEXT and column.is_mostly_distinct and len(column.distinct) > 4
    )


def _is_no_value(column: Candidate) -> bool:
    if column.evidence is Evidence.HEADING:  # "herd_id" may be a covariate
        return column.is_mostly_distinct or folded(column.heading).lstrip("#") in ("id", "iid")
    return column.evidence not in (Evidence.TEXT, Evidence.NUMBERS)


def _unmatched(
    mine: Candidate | None, theirs: Candidate, label: str, problem: str
) -> BigridgeError:
    if mine is None:
        return BigridgeError(
            f"{label} has ids, in {_shown(theirs)}, but X has none to match. Name X's with --id "
            f"(bigridge.Table(..., id=)); or {_BY_POSITION}."
        )
    return BigridgeError(
        f"{problem}: X has {examples(mine.ids)}; {label} has {_shown(theirs)}. Make the ids agree, "
        f"or name their columns with --id (bigridge.Table(..., id=)); or {_BY_POSITION}."
    )


def _refuse_reordered(mine: pd.Index | None, theirs: pd.Index | None, label: str) -> None:
    """pandas objects go by position, which is a mistake if their labels come in another order."""
    if mine is None or theirs is None or len(mine) != len(theirs) or mine.equals(theirs):
        return
    if mine.is_unique and theirs.is_unique and mine.isin(theirs).all():
        raise BigridgeError(
            f"X and {label} have the same index in another order. Align them with "
            ".loc[X.index], or pass .to_numpy() to match rows by position."
        )


def _columns_of(candidates: Sequence[Candidate]) -> set[int]:
    return {column for each in candidates for column in each.columns}


def _described(other: AnnotatedTable, ids: Candidate) -> str:
    label = other.table.label
    if not ids.columns:
        return label
    if ids.is_label:
        return f"{label} (its row names)"
    return f"{label} (column {' with '.join(repr(other.table.name(at)) for at in ids.columns)})"


def _shown(ids: Candidate) -> str:
    where = "the row names" if ids.is_label else f"column {ids.columns[-1]}" if ids.columns else ""
    return f"{repr(ids.heading) if ids.heading else where} ({examples(ids.ids)})"
