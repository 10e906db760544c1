"""Compare two lists of ids, and pair their rows."""

import re
import warnings
from contextlib import suppress

import numpy as np

from bigridge.arrays import Indices, Mask
from bigridge.blocks.names import folded
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.formats.annotated import Ids
from bigridge.formats.arrow.buffers import string, to_numpy, where
from bigridge.formats.table import Text

NAME_THEM = "--id (bigridge.Table(..., id=))"
BY_POSITION = (
    "if the rows are in the same order, pass --by-position (bigridge.Table(..., by_position=True))"
)
_NUMBER = re.compile(r"\d+(\.\d*)?(e\+?\d\d?)?")


def match_rows(ids: Ids, other: Ids, label: str, may_repeat: bool) -> tuple[Indices, str]:
    """For each row of X, its row in the other table or -1; and a note with the counts.

    Ids that `may_repeat` do so only if both sides list them alike, as two parts of one AnnData do.
    """
    keys, others = comparable(ids, other)
    if may_repeat and keys.equals(others):
        rows = np.arange(len(keys))
    else:
        _refuse_repeated(keys, "X")
        _refuse_repeated(others, label)
        rows = _places(keys, others)
    matched = int((rows >= 0).sum())
    only_in_x = where(keys, rows < 0)
    only_in_other = where(others, ~np.isin(np.arange(len(others)), rows))
    sides = f"X has {_first(only_in_x)}; it has {_first(only_in_other)}"
    if matched == 0:
        raise BigridgeError(f"No sample of X is in {label}. {sides}. Make the ids agree.")
    check_near_misses(only_in_x, only_in_other, matched, label)
    if 2 * matched <= min(len(keys), len(others)):
        message = f"Only {matched:,} ids of {label} match. Of the rest, {sides}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return rows, (
        f"{label}: {matched:,} samples matched by id; {len(keys) - matched:,} of X are not in it, "
        f"and {len(others) - matched:,} of it are not in X"
    )


def match_repeated(ids: Ids, other: Ids, label: str) -> tuple[Indices, Indices, str]:
    """Where ids may repeat: each row's first match in the other table or -1, for X and for it."""
    keys, others = comparable(ids, other)
    firsts, other_firsts = (np.flatnonzero(~_is_repeat(each)) for each in (keys, others))
    _, note = match_rows(ids.take(firsts), other.take(other_firsts), label, False)
    if keys.equals(others):
        return np.arange(len(keys)), np.arange(len(keys)), note
    return _places(keys, others), _places(others, keys), note


def places_among_ids(known: Ids, ids: Ids) -> Indices:
    """For each of the `ids`, its first place among those that are `known`, or -1."""
    among, keys = comparable(known, ids) if known.family is None else comparable(ids, known)[::-1]
    return _places(keys, among)


def are_more_than_counts(ids: Ids) -> bool:
    """Whether they were named as ids, or else are text. Bare numbers may only count the rows."""
    return ids.named or share_matching(ids.individual, r"^\d+$") < 1


def are_same_rows(ids: Ids, other: Ids) -> bool:
    """Whether they name the same rows in the same order."""
    keys, others = comparable(ids, other)
    return bool(keys.equals(others))


def keys_of(ids: Ids) -> Text:
    """One key for each row, by which the rows of one table are told apart."""
    return comparable(ids, ids)[0]


def has_repeats(ids: Ids) -> bool:
    return bool(_is_repeat(keys_of(ids)).any())


def _is_repeat(keys: Text) -> Mask:
    """Which keys repeat an earlier one."""
    first = _places(keys, keys)
    return (first >= 0) & (first < np.arange(len(keys)))


def _places(keys: Text, among: Text) -> Indices:
    import pyarrow.compute as pc

    return to_numpy(pc.index_in(keys, among, skip_nulls=True), np.intp, null=-1)


def require_same_order(ids: Ids | None, other: Ids | None, label: str) -> None:
    """Further columns of X go by position, which is wrong if an id stands in another row."""
    if ids and other:
        import pyarrow.compute as pc

        keys, others = comparable(ids, other)
        places = to_numpy(pc.index_in(others, keys), np.intp, null=-1)
        if not keys.equals(others) and ((places >= 0) & (places != np.arange(len(places)))).any():
            raise BigridgeError(
                f"{label} differs from the other columns of X in its samples or their order: they "
                f"have {_first(keys)}; it has {_first(others)}. Sort them alike; or {BY_POSITION}."
            )


def comparable(ids: Ids, other: Ids) -> tuple[Text, Text]:
    """One key for each row of X and of another table. It has the family if both have families.

    A VCF or a BGEN has one name for a sample, so PLINK pastes its two ids together as FID_IID. The
    other table's are pasted too if more of them then match.
    """
    if has_families(ids) and has_families(other):
        return with_family(ids), with_family(other)
    keys, others = plainly_spelled(ids.individual), plainly_spelled(other.individual)
    if ids.family is None and other.family is not None:
        pasted = with_family(other, "_")
        others = pasted if count_in(keys, pasted) > count_in(keys, others) else others
    return keys, others


def with_family(ids: Ids, separator: str = " ") -> Text:
    import pyarrow.compute as pc

    family, individual = map(plainly_spelled, (ids.family, ids.individual))
    return pc.binary_join_element_wise(family, individual, string(separator))


def plainly_spelled(ids: Text) -> Text:
    """The ids as one array, with whole numbers such as 12.0 or 1.2e+01 written as 12."""
    ids = ids.combine_chunks() if hasattr(ids, "chunks") else ids
    if share_matching(ids, r"^(\d{1,15}\.0+|\d(\.\d+)?e\+(0\d|1[0-4]))$") == 1:
        numbers = ids.cast("float64")
        with suppress(ValueError):  # not all are whole
            return numbers.cast("int64").cast("string")
    return ids


def share_matching(values: Text, pattern: str) -> float:
    """The share of the values, nulls aside, that match the pattern."""
    import pyarrow.compute as pc

    return float(pc.mean(pc.match_substring_regex(values, pattern).cast("int8")).as_py() or 0)


def count_in(known: Text, keys: Text) -> int:
    return len(keys) - keys.null_count - len(absent_from(known, keys.drop_null()))


def absent_from(known: Text, keys: Text) -> Text:
    import pyarrow.compute as pc

    return keys.filter(pc.invert(pc.is_in(keys, known)))


def check_near_misses(only_in_x: Text, only_in_other: Text, matched: int, label: str) -> None:
    """Ids that differ only in case, spacing or the spelling of a number are one sample, lost."""
    if not (len(only_in_x) and len(only_in_other)):
        return
    spellings = {_loosely(key): key for key in only_in_x.drop_null().to_pylist()}
    alike = [key for key in only_in_other.drop_null().to_pylist() if _loosely(key) in spellings]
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


def _refuse_repeated(keys: Text, label: str) -> None:
    counted = keys.drop_null().value_counts()
    repeated = where(counted.field("values"), to_numpy(counted.field("counts"), np.int64) > 1)
    if len(repeated):
        raise BigridgeError(
            f"{label} lists the samples {listing(repeated.to_pylist())} more than once. Keep one "
            "row for each, or name two columns that identify the rows with --id. If they are "
            "several records of one individual, pass --repeated (bigridge.Table(..., "
            "repeated=True))."
        )


def has_families(ids: Ids) -> bool:
    return ids.family is not None and ids.family.unique().to_pylist() != ["0"]
