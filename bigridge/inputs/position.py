"""Tables go together by position only if their indexes and the columns that they share agree."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bigridge.arrays import Index
from bigridge.blocks.names import folded, shared_names
from bigridge.errors import BigridgeError, listing
from bigridge.formats.ids import BY_POSITION, NAME_THEM, count_in
from bigridge.formats.table import BaseTable, MatrixTable, Text

_MOST_NAMESAKES = 8


def namesakes(first: BaseTable, second: BaseTable) -> list[tuple[int, int]]:
    """A few columns that both tables have, each as its place in the first and in the second."""
    if any(isinstance(table, MatrixTable) for table in (first, second)):  # a column takes a pass
        return []
    if not (names := shared_names(first.names, second.names) - {""}):
        return []
    own, other = (
        {name: at for at in table.columns if (name := folded(table.name(at))) in names}
        for table in (first, second)
    )
    return [(at, other[name]) for name, at in own.items() if name in other][:_MOST_NAMESAKES]


def refuse_disagreement(first: BaseTable, second: BaseTable, name: str) -> None:
    """Refuse a column that both have, with its values in other rows. `name` is the first's."""
    pairs = namesakes(first, second) if first.count_rows() == second.count_rows() else []
    if found := [
        second.name(its) for own, its in pairs if _disagree(first.text(own), second.text(its))
    ]:
        raise BigridgeError(
            f"{name} and {second.label} both have {listing(found)}, in different orders. Name one "
            f"or two columns that identify the rows with {NAME_THEM}; or {BY_POSITION}."
        )


def _disagree(first: Text, second: Text) -> bool:
    import pyarrow.compute as pc

    with suppress(ValueError):  # numbers may be spelled in several ways
        first, second = first.cast("float64"), second.cast("float64")
    values, others = first.drop_null().unique(), second.drop_null().unique()
    is_same_variable = 2 * count_in(values, others) > max(len(values), len(others))
    return is_same_variable and bool(pc.any(pc.not_equal(first, second)).as_py())


def refuse_reordered(index: Index | None, other: Index | None, name: str, label: str) -> None:
    """pandas objects go by position, which is a mistake if their labels come in another order."""
    if index is None or other is None or len(index) != len(other) or index.equals(other):
        return
    was_reset = _is_range(index) or _is_range(other)
    if index.dtype != other.dtype or index.dtype.kind == "O":
        index, other = (each.map(lambda label: str(label).lower()) for each in (index, other))
    if not (index.is_unique and other.is_unique):
        return
    places = other.get_indexer(index)
    moves = np.unique((places - np.arange(len(places)))[places >= 0])
    # One shift of all the labels is a lag; and a reset index shares labels only by accident.
    if len(moves) > 1 and (not was_reset or (places >= 0).all()):
        raise BigridgeError(
            f"{name} and {label} have the same index in another order. Align them with "
            ".loc[X.index], or pass .to_numpy() to match rows by position."
        )


def _is_range(index: Index) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
