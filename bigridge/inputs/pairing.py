"""Pair two lists of ids, once it is known that they are the right ones."""

import re
import warnings

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.formats.annotated import Ids
from bigridge.formats.table import Text
from bigridge.inputs.ids import plainly_spelled

_NUMBER = re.compile(r"\d+(\.\d*)?(e\+?\d\d?)?")


def match_rows(ids: Ids, theirs: Ids, label: str) -> tuple[Indices, str]:
    """For each row of X, its row in the other table or -1; and a note with the counts."""
    import pyarrow.compute as pc

    mine, others = comparable(ids, theirs)
    if mine.equals(others):  # ids may then repeat, as in records of the same subjects
        rows = np.arange(len(mine))
    else:
        _refuse_repeated(mine, "X")
        _refuse_repeated(others, label)
        rows = np.array(pc.index_in(mine, others, skip_nulls=True).fill_null(-1), np.intp)
    matched = int((rows >= 0).sum())
    only_mine, only_theirs = mine.filter(rows < 0), absent_from(mine, others)
    sides = f"X has {_first(only_mine)}; it has {_first(only_theirs)}"
    if matched == 0:
        raise BigridgeError(f"No sample of X is in {label}. {sides}. Make the ids agree.")
    check_near_misses(only_mine, only_theirs, matched, label)
    if 2 * matched <= min(len(mine), len(others)):
        message = f"Only {matched:,} ids of {label} match. Of the rest, {sides}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return rows, (
        f"{label}: {matched:,} samples matched by id; {len(mine) - matched:,} of X are not in it, "
        f"and {len(others) - matched:,} of it are not in X"
    )


def require_same_order(ids: Ids | None, theirs: Ids | None, label: str) -> None:
    """Further columns of X go by position, which is wrong if an id stands in another row."""
    if ids and theirs:
        import pyarrow.compute as pc

        mine, others = comparable(ids, theirs)
        places = np.asarray(pc.index_in(others, mine).fill_null(-1))
        if not mine.equals(others) and ((places >= 0) & (places != np.arange(len(places)))).any():
            raise BigridgeError(
                f"{label} differs from the other columns of X in its samples or their order: they "
                f"have {_first(mine)}; it has {_first(others)}. Sort them alike, or pass "
                "--by-position (bigridge.Table(..., by_position=True))."
            )


def comparable(ids: Ids, theirs: Ids) -> tuple[Text, Text]:
    """One key for each row of each. It includes the family if both have families."""
    import pyarrow as pa
    import pyarrow.compute as pc

    by_family = _has_families(ids) and _has_families(theirs)

    def keys(each: Ids) -> Text:
        values = plainly_spelled(each.individual)
        if by_family:
            values = pc.binary_join_element_wise(plainly_spelled(each.family), values, " ")
        return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values

    return keys(ids), keys(theirs)


def absent_from(known: Text, keys: Text) -> Text:
    import pyarrow.compute as pc

    return keys.filter(pc.invert(pc.is_in(keys, known)))


def check_near_misses(only_mine: Text, only_theirs: Text, matched: int, label: str) -> None:
    """Ids that differ only in case, spacing or the spelling of a number are one sample, lost."""
    if not (len(only_mine) and len(only_theirs)):
        return
    spellings = {_loosely(key): key for key in only_mine.drop_null().to_pylist()}
    alike = [key for key in only_theirs.drop_null().to_pylist() if _loosely(key) in spellings]
    if not alike:
        return
    message = (
        f"{label} spells {len(alike):,} ids otherwise than X does, so they do not match: X has "
        f"{listing(spellings[_loosely(key)] for key in alike[:3])}; it has {listing(alike[:3])}. "
        "Make them agree."
    )
    if 20 * len(alike) > matched:
        raise BigridgeError(message)
    warnings.warn(message, DataWarning, stacklevel=2)  # a few may be different samples after all


def examples(ids: Ids) -> str:
    return _first(ids.individual)


def _first(keys: Text) -> str:
    return listing(keys.drop_null()[:3].to_pylist()) + (", ..." if len(keys) > 3 else "")


def _loosely(key: str) -> str:
    def plain(word: str) -> str:
        if word.isdigit():
            return word.lstrip("0")
        return f"{float(word):.15g}" if _NUMBER.fullmatch(word) else word

    return " ".join(map(plain, re.split(r"[ _-]+", folded(key))))


def _refuse_repeated(keys: Text, where: str) -> None:
    counted = keys.drop_null().value_counts()
    repeated = counted.field("values").filter(counted.field("counts").to_numpy() > 1)
    if len(repeated):
        raise BigridgeError(
            f"{where} lists the samples {listing(repeated.to_pylist())} more than once. Keep one "
            "row for each."
        )


def _has_families(ids: Ids) -> bool:
    return ids.family is not None and ids.family.unique().to_pylist() != ["0"]
