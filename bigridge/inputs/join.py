"""Line the rows of a table up with X's, by one rule.

1. Ids that the caller or the format declares are used.
2. Otherwise the one pair of columns whose values match is used.
3. Otherwise rows go by position, if the table has no ids and no column that both have disagrees.
4. Otherwise the table is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Indices
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.ids import (
    BY_POSITION,
    NAME_THEM,
    comparable,
    count_in,
    examples,
    match_repeated,
    match_rows,
    share_matching,
    with_family,
)
from bigridge.formats.specs import as_keys
from bigridge.formats.table import BaseTable
from bigridge.inputs.id_columns import IdColumn, Samples, id_columns_in
from bigridge.inputs.position import refuse_disagreement, refuse_reordered


class Join(NamedTuple):
    """How a table's rows go with X's.

    Attributes:
        keys: Its columns that identify or count rows, and so are no values.
        rows: For each row of X, the table's row or -1; None if they go by position.
        x_ids: The column of X that was matched.
        owners: Where ids may repeat: for each row of the table, the row of X or -1. Here and in
            `rows`, of several it is the first.
    """

    keys: Collection[int]
    notes: Sequence[str]
    rows: Indices | None = None
    x_ids: IdColumn | None = None
    owners: Indices | None = None

    @property
    def repeats(self) -> bool:
        """Whether the table has several rows for one of X's."""
        return _has_repeats(self.owners)

    @property
    def x_repeats(self) -> bool:
        return _has_repeats(self.rows)


@dataclass(frozen=True, eq=False)
class _Pair:
    """A column of X, and one of the other table."""

    x: IdColumn
    other: IdColumn

    @cached_property
    def shared(self) -> int:
        keys, others = comparable(self.x.ids._replace(family=None), self.other.ids)
        return count_in(keys, others.unique())

    @property
    def overlap(self) -> float:
        """The values in both, as a share of those in the column that has fewer."""
        return min(1, self.shared / max(1, min(len(self.x.distinct), len(self.other.distinct))))

    @property
    def in_same_order(self) -> bool:
        return self.x.is_unique and self.x.distinct.equals(self.other.distinct)

    @property
    def is_namesake(self) -> bool:
        return self.other.name in (self.x.name, "iid") and bool(self.other.name)

    @cached_property
    def matches(self) -> bool:
        """Whether most values of either are in the other, and that is no accident of counting."""
        x, other = self.x, self.other
        is_parent = (x.is_parent or other.is_parent) and x.name != other.name
        if other.is_automatic or is_parent or not self.shared:
            return False
        if x.is_automatic:
            # A format's own row names can be neither named nor left out, so labels may use them.
            return not x.columns and (other.is_label or other.declared) and self.overlap == 1
        if x.is_row_numbers != other.is_row_numbers:  # a shuffled count meets any numbered ids
            is_meant = other.declared or not (x if x.is_row_numbers else other).is_a_count
            were_shuffled = x.heading == "id" and not (x.columns or x.counts)  # as AnnData's
            return self.in_same_order or (self.overlap == 1 and (is_meant or were_shuffled))
        if x.is_bare_number:  # a predictor, unless the other table has its heading too
            is_key = self.is_namesake and x.is_unique and x.numbers is not None
            return is_key and self.overlap > 0.5 and other.is_mostly_distinct
        could_be_ids = other.is_mostly_distinct or not other.is_bare_number
        return other.is_sure or (self.overlap > 0.5 and could_be_ids)

    @property
    def disagrees(self) -> bool:
        """Whether they hold the same values in other rows, so that position cannot be right."""
        x, other = self.x, self.other
        if self.in_same_order or not self.shared:
            return False
        if other.is_automatic:
            return not (x.is_automatic or x.is_bare_number) and self.shared == len(x.distinct)
        if other.is_row_numbers:
            return not (other.ascends or x.is_bare_number) and self.overlap > 0.5
        are_ids = x.is_unique and other.is_mostly_distinct and not x.is_automatic
        return are_ids and x.numbers is not None and self.overlap > 0.5

    @property
    def differs_in_case(self) -> bool:
        """Whether most values would match, but for the case of their letters."""
        import pyarrow.compute as pc

        if self.overlap > 0.5 or self.other.numbers is not None:
            return False
        keys, others = (pc.utf8_lower(each.distinct) for each in (self.x, self.other))
        return 2 * count_in(keys, others) > min(len(keys), len(others))


def join(
    x: Samples,
    other: AnnotatedTable,
    columns: Sequence[int],
    unused: Collection[int],
    repeated: bool = False,
) -> Join:
    """Find the row of `other` that goes with each of X's.

    Args:
        columns: Where its ids could be.
        unused: Those of them that are not wanted as values.
        repeated: Whether it may have several rows for one id.
    """
    table, label, offered = other.table, other.table.label, _offered_ids(x, other, columns)
    pairs = [_Pair(own, each) for own in x.identifying for each in offered]
    if x.index is not None and table.index is not None and not repeated:
        # Two frames go by position, and not by their indexes, unless the caller names one.
        pairs = [pair for pair in pairs if not (pair.x.is_label and pair.other.is_label)]
    labels = [each for each in offered if each.labels_the_rows]
    texts = [each for each in offered if each.is_distinct_text]
    matching = [pair for pair in pairs if pair.matches]
    if other.spec.by_position:
        matched = [pair.other for pair in matching if not pair.other.is_a_count]
        note = f"{label} was matched to X by position, as asked"
        return _leaving_out(other, [*labels, *texts, *matched], note)
    if not matching:
        _refuse_position(x, table, offered, pairs, unused)
        is_noted = table.is_file and (x.evident or labels or texts or unused)
        note = f"{label} has no sample ids, so its rows were matched by position"
        return _leaving_out(other, [*labels, *texts], *([note] if is_noted else []))
    best = _the_one_join(matching, pairs, table, unused, repeated)
    x_ids, chosen, owners = best[0].x, _after_family(other, best[0].other), None
    described = _described(other, chosen)
    if repeated:
        rows, owners, note = match_repeated(x_ids.ids, chosen.ids, described)
    else:
        may_repeat = chosen.is_label or not chosen.columns
        rows, note = match_rows(x_ids.ids, chosen.ids, described, may_repeat)
    spare = [*labels, *(pair.other for pair in best)]
    found = _leaving_out(
        other, [each for each in spare if each.columns[-1:] != chosen.columns[-1:]], note
    )
    return Join({*found.keys, *chosen.columns}, found.notes, rows, x_ids, owners)


def _the_one_join(
    best: list[_Pair],
    pairs: Sequence[_Pair],
    table: BaseTable,
    unused: Collection[int],
    repeated: bool,
) -> list[_Pair]:
    """The likeliest of the matching pairs, which must all give the same join."""

    def prefer(test: Callable[[_Pair], object]) -> None:
        best[:] = [pair for pair in best if test(pair)] or best

    if repeated:  # a count of the records meets numbered individuals by accident
        prefer(lambda pair: not pair.other.is_unique and (pair.is_namesake or pair.other.is_headed))
    prefer(lambda pair: pair.other.is_mostly_distinct or pair.other.is_sure)
    if any(pair.x.columns and not pair.x.counts for pair in best):  # then each file's own count
        prefer(lambda pair: not (pair.x.counts and pair.other.counts))
    prefer(lambda pair: not (pair.x.dropped or pair.other.dropped or pair.other.is_parent))
    prefer(lambda pair: pair.is_namesake)
    prefer(lambda pair: pair.other.is_mostly_distinct and pair.overlap > 0.5)
    first, label = best[0], table.label
    x_ids, chosen = first.x, first.other
    if rival := next((pair for pair in best if not _is_same_join(pair, first)), None):
        in_x = _are_equal(chosen, rival.other)
        two = f"{x_ids} and {rival.x}" if in_x else f"{chosen} and {rival.other}"
        raise BigridgeError(
            f"{'X' if in_x else label} has two columns that could be the ids: {two}; "
            f"{label if in_x else 'X'} has {examples((chosen if in_x else x_ids).ids)}. Name the "
            f"right one with {NAME_THEM}."
        )
    for pair in () if chosen.declared or first.is_namesake else pairs:  # a twin's or a mate's
        other = pair.other
        is_likelier = other.is_headed and other.is_mostly_distinct and not chosen.is_headed
        is_unmatched = is_likelier and not (other.counts or other.is_parent) and pair.overlap <= 0.5
        if pair.x is x_ids and not other.dropped and (is_unmatched or pair.differs_in_case):
            problem = f"Only {chosen.heading!r} matches, and {other.heading!r} does not"
            raise _unmatched(x_ids, other, label, problem)
    if chosen.is_bare_number and chosen.is_a_count and not first.in_same_order:
        place = chosen.columns[-1]  # it may be a covariate, such as the order of a run
        leads = table.is_file and (place == table.columns[0] or not table.names)
        if not leads and place not in unused:
            raise _may_not_be_meant(first, label)
    return best


def _refuse_position(
    x: Samples,
    table: BaseTable,
    offered: Sequence[IdColumn],
    pairs: Sequence[_Pair],
    unused: Collection[int],
) -> None:
    """Refuse a table that matches X in no column, if anything speaks against going by position."""
    label, x_ids = table.label, x.evident
    if x.table:
        refuse_disagreement(x.table, table, "X")
    for pair in pairs:
        if pair.disagrees and pair.other.ids.named and not pair.other.is_automatic:
            raise _may_not_be_meant(pair, label)
        if pair.disagrees:
            raise BigridgeError(
                f"X and {label} number their rows in different orders: X has "
                f"{examples(pair.x.ids)}; it has {examples(pair.other.ids)}. Row numbers need not "
                f"be ids. If these are, name them with --id {pair.other.heading!r}; or "
                f"{BY_POSITION}."
            )
    are_frames = x.index is not None and table.index is not None
    for each in offered:
        own = _Pair(x_ids, each) if x_ids else None
        is_ids = _looks_like_ids(each, bool(x_ids), table, unused) or (own and own.differs_in_case)
        if not is_ids or (each.is_label and are_frames):
            continue
        if own:
            problem = (
                f"Only {own.shared:,} ids match" if own.shared else f"No sample of X is in {label}"
            )
            raise _unmatched(own.x, each, label, problem)
        # In memory, ids that the caller named or set aside go by position, as does an index.
        is_set_aside = each.is_label or each.declared or each.columns[-1] in unused
        if table.is_file or not (are_frames or is_set_aside):
            raise BigridgeError(
                f"{label} has ids, in {each}, but X has none to match. Name X's with {NAME_THEM}; "
                f"or {BY_POSITION}."
            )
    refuse_reordered(x.index, table.index, "X", label)


def _looks_like_ids(
    column: IdColumn, x_has_ids: bool, table: BaseTable, unused: Collection[int]
) -> bool:
    is_unused, numbers = any(at in unused for at in column.columns[-1:]), column.numbers
    if column.is_automatic or column.is_row_numbers:
        return table.is_file and not column.ascends
    if column.labels_the_rows:
        return x_has_ids or not column.counts
    if column.is_worded:
        return column.is_distinct_text or (x_has_ids and is_unused and column.is_headed)
    if numbers is None or not column.is_unique or len(numbers) < 10:
        return False
    leads, is_unbroken = column.columns[-1] == table.columns[0], np.ptp(numbers) < 2 * len(numbers)
    if x_has_ids and ((is_unused and table.names) or (leads and is_unbroken)):
        return True
    return not column.ascends and bool(column.is_a_count or (is_unused and (leads or is_unbroken)))


def _offered_ids(x: Samples, other: AnnotatedTable, columns: Sequence[int]) -> list[IdColumn]:
    table = other.table
    if x.index is not None and table.index is not None and x.index.equals(table.index):
        columns = [column for column in columns if column not in other.label_columns()]
    if table.is_file and not table.names and other.spec.id is None and {0, 1} <= set(columns):
        # With no header, PLINK's layout shows in pairs that are X's families and individuals.
        ids = other.ids_in([0, 1])
        for own in x.columns:
            keys = own.distinct if own.ids.family is None else with_family(own.ids)
            pairs = with_family(ids, "_" if own.ids.family is None else " ").unique()
            if 2 * count_in(keys, pairs) > min(len(keys), len(pairs)):
                return [IdColumn(ids, "IID", [0, 1])]
    return id_columns_in(other, columns, table.find(as_keys(other.spec.drop)))


def _after_family(other: AnnotatedTable, chosen: IdColumn) -> IdColumn:
    """The ids with their families, if a table with no header has its ids in the second column."""
    is_second = list(chosen.columns) == [1] and not chosen.is_label and len(other.table.columns) > 2
    if other.table.names or other.spec.id is not None or not is_second:
        return chosen
    is_measured = share_matching(other.table.text(0), r"^-?\d*\.\d*[1-9]") > 0
    return chosen if is_measured else replace(chosen, columns=[0, 1])


def _leaving_out(other: AnnotatedTable, spare: Sequence[IdColumn], *notes: str) -> Join:
    """A join by position, in which the `spare` columns label the rows and are no values."""
    names = [each.heading for each in spare if each.columns and each.heading and not each.is_label]
    if names:
        names_shown = listing(dict.fromkeys(names))
        notes += (f"{other.table.label} labels its rows by {names_shown}, not fitted",)
    return Join({column for each in spare for column in each.columns}, notes)


def _described(other: AnnotatedTable, ids: IdColumn) -> str:
    label = other.table.label
    if not ids.columns or ids.is_label:
        return f"{label} (its row names)" if ids.columns else label
    return f"{label} (column {' with '.join(repr(other.table.name(at)) for at in ids.columns)})"


def _is_same_join(first: _Pair, second: _Pair) -> bool:
    are_alike = _are_equal(first.x, second.x) and _are_equal(first.other, second.other)
    return are_alike or (first.in_same_order and second.in_same_order)


def _are_equal(first: IdColumn, second: IdColumn) -> bool:
    return first is second or first.ids.individual.to_pylist() == second.ids.individual.to_pylist()


def _has_repeats(rows: Indices | None) -> bool:
    return rows is not None and bool(np.bincount(rows + 1)[1:].max(initial=0) > 1)


def _unmatched(x_ids: IdColumn, other: IdColumn, label: str, problem: str) -> BigridgeError:
    return BigridgeError(
        f"{problem}: X has {examples(x_ids.ids)}; {label} has {other}. Make the ids agree, or "
        f"name their columns with {NAME_THEM}; or {BY_POSITION}."
    )


def _may_not_be_meant(pair: _Pair, label: str) -> BigridgeError:
    return BigridgeError(
        f"Only {pair.other} of {label} matches {pair.x} of X, which may not be meant. Name the ids "
        f"of both with {NAME_THEM}; or {BY_POSITION}."
    )
