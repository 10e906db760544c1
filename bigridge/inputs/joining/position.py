"""Rows go by position only if nothing in the table speaks against it."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from bigridge.arrays import Index
from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import BaseTable
from bigridge.inputs.joining.candidates import Candidate, Evidence, Samples
from bigridge.inputs.joining.pairs import NAME_THEM, Pair, unmatched
from bigridge.inputs.joining.rows import BY_POSITION, examples, plainly_spelled

_MIN_ROWS_FOR_A_PATTERN = 10


def refuse_position(
    x: Samples,
    table: BaseTable,
    theirs: Sequence[Candidate],
    pairs: Sequence[Pair],
    unused: Collection[int],
) -> None:
    """Of a table none of whose candidates agrees with X's. `unused` are not wanted as values."""
    label, mine = table.label, next(iter(x.evident), None)
    for pair in pairs:
        if _row_numbers_conflict(pair):
            raise BigridgeError(
                f"X and {label} number their rows in different orders: X has "
                f"{examples(pair.mine.ids)}; it has {examples(pair.theirs.ids)}. Row numbers need "
                f"not be ids. If these are, name them with --id {pair.theirs.heading!r}; or "
                f"{BY_POSITION}."
            )
        if pair.mine is mine and pair.differs_in_case:
            raise unmatched(pair.mine, pair.theirs, label, f"No sample of X is in {label}")
    both_frames = x.index is not None and table.index is not None
    for each in theirs:
        if (each.is_label and both_frames) or not _looks_like_ids(each, bool(mine), table, unused):
            continue
        if mine:
            raise unmatched(mine, each, label, f"No sample of X is in {label}")
        # In memory, ids that the caller named or set aside go by position, as does an index.
        is_set_aside = each.is_label or each.declared or each.columns[-1] in unused
        if table.is_file or not (both_frames or is_set_aside):
            _refuse_shared_columns(x, theirs, label)
            raise BigridgeError(
                f"{label} has ids, in {each}, but X has none to match. Name X's with {NAME_THEM}; "
                f"or {BY_POSITION}."
            )
    _refuse_shared_columns(x, theirs, label)
    refuse_reordered(x.index, table.index, "X", label)


def refuse_reordered(mine: Index | None, theirs: Index | None, name: str, label: str) -> None:
    """pandas objects go by position, which is a mistake if their labels come in another order."""
    if mine is None or theirs is None or len(mine) != len(theirs) or mine.equals(theirs):
        return
    was_reset = _is_range(mine) or _is_range(theirs)
    if mine.dtype != theirs.dtype or mine.dtype.kind == "O":
        mine, theirs = (each.map(lambda label: str(label).lower()) for each in (mine, theirs))
    if not (mine.is_unique and theirs.is_unique):
        return
    places = theirs.get_indexer(mine)
    moves = np.unique((places - np.arange(len(places)))[places >= 0])
    # One shift of all the labels is a lag; and a reset index shares labels only by accident.
    if len(moves) > 1 and (not was_reset or (places >= 0).all()):
        raise BigridgeError(
            f"{name} and {label} have the same index in another order. Align them with "
            ".loc[X.index], or pass .to_numpy() to match rows by position."
        )


def _is_range(index: Index) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _row_numbers_conflict(pair: Pair) -> bool:
    """Whether to go by position would contradict numbers that may be ids."""
    mine, theirs = pair.mine, pair.theirs
    if pair.in_same_order or mine.evidence is Evidence.NUMBERS:
        return False
    if theirs.evidence is Evidence.AUTOMATIC:
        return mine.evidence is not Evidence.AUTOMATIC and pair.shared == len(mine.distinct)
    return not theirs.ids.named and not theirs.ascends and pair.overlap > 0.5


def _looks_like_ids(
    column: Candidate, x_has_ids: bool, table: BaseTable, unused: Collection[int]
) -> bool:
    is_unused = any(each in unused for each in column.columns[-1:])
    if column.evidence is Evidence.AUTOMATIC:
        return False
    if column.evidence is Evidence.ROW_NUMBERS:
        return table.is_file and not column.ascends
    if column.evidence is Evidence.TEXT:
        return column.is_text_id or (x_has_ids and is_unused and column.names_the_subject)
    if column.is_no_value:
        return x_has_ids or not column.counts
    numbers = column.numbers
    if numbers is None or not column.is_unique or len(numbers) < _MIN_ROWS_FOR_A_PATTERN:
        return False
    if column.is_a_count and not column.ascends:
        return True
    leads = list(column.columns[-1:]) == list(table.columns[:1])
    is_unbroken = bool(np.ptp(numbers) < 2 * len(numbers))
    if x_has_ids:
        return (is_unused and bool(table.names)) or (leads and is_unbroken)
    return is_unused and not column.ascends and (leads or is_unbroken)


def _refuse_shared_columns(x: Samples, theirs: Sequence[Candidate], label: str) -> None:
    """Columns that both tables have, such as a country and a year, must be in the same order."""
    pairs = (
        Pair(mine, each)
        for mine in x.candidates
        for each in theirs
        if mine.columns and not each.is_label
    )
    reordered = []
    for pair in (each for each in pairs if each.is_namesake and each.overlap == 1):
        mine, others = (plainly_spelled(each.ids.individual) for each in (pair.mine, pair.theirs))
        first, second = ([each or "" for each in ids.to_pylist()] for ids in (mine, others))
        if first != second and sorted(first) == sorted(second):
            reordered.append(pair.theirs.heading)
    if reordered:
        raise BigridgeError(
            f"X and {label} both have {listing(reordered)}, in different orders. Name one or two "
            f"columns that identify the rows with {NAME_THEM}; or {BY_POSITION}."
        )
