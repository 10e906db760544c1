"""The groups' labels from a file or a table: one to a row, or each beside its column's name."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from bigridge.blocks.names import NameIndex, folded
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, did_you_mean, listing
from bigridge.formats.lists import listed_rows
from bigridge.inputs.opener import Opener

_HEADINGS = ("group", "groups", "label", "labels", "chromosome", "chrom", "chr", "band")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "<na>", "null")


class GroupLabels(NamedTuple):
    """Labels, and the names of their columns unless they go by position."""

    labels: Sequence[object]
    names: Sequence[str] | None = None
    source: str = "groups"


def read_labels(
    given: object, namings: Sequence[Sequence[str]], runtime: Runtime, notes: list[str]
) -> GroupLabels:
    """`namings` has each way in which X's columns may be listed. They show what a header is."""
    source = os.fspath(given) if isinstance(given, str | os.PathLike) else "groups"
    indexes, counts = [NameIndex(names, "X") for names in namings], set(map(len, namings))

    def is_name(cell: str) -> bool:
        return any(cell in index for index in indexes)

    try:
        rows = listed_rows(given, Opener(runtime, "groups"), indexes[0])  # type: ignore[arg-type]
    except BigridgeError as error:
        hint = did_you_mean(source.lower(), ["chromosome", "frequency"])
        hint = hint or 'groups is a file, "chromosome" or "frequency".'
        raise BigridgeError(f"{error} {hint}") from error
    if not rows:
        raise BigridgeError(f"{source} has no labels. Give one for each column of X.")
    if len(rows) == 1 and len(rows[0]) in counts:  # all on one line
        rows = [[cell] for cell in rows[0]]
    has_names = any(is_name(cell) for row in rows if len(row) > 1 for cell in row)
    if not has_names and len({row[0] for row in rows}) < len(rows):  # labels of several words
        rows = [[" ".join(row)] for row in rows]
    if any(len(row) > 1 for row in rows):
        if not any(map(is_name, rows[0])) and _is_heading(rows):
            rows = _named_and_labelled(rows[0], rows[1:], is_name)
        return _pairs(rows, is_name, source)
    cells = [row[0] for row in rows]
    if _starts_with_heading(cells, counts):
        notes.append(f"took {cells.pop(0)!r}, the first line of {source}, for a header")
    if len(set(cells)) == len(cells) > 1 and all(_number(c) is None and is_name(c) for c in cells):
        raise BigridgeError(f"{source} has only the columns' names. Put a label beside each.")
    return GroupLabels(_typed(cells), None, source)


def _pairs(
    rows: Sequence[Sequence[str]], is_name: Callable[[str], bool], source: str
) -> GroupLabels:
    """Names and labels, in either order."""
    if odd := next((row for row in rows if len(row) != 2), None):
        raise BigridgeError(
            f"{source} has the row {listing(odd)}. Give every row a column's name and its label, "
            "with a comma between. If there is more, head the labels 'group'."
        )
    first, second = ([row[at] for row in rows] for at in (0, 1))
    is_reversed = len(set(filter(is_name, second))) > len(set(filter(is_name, first)))
    names, labels = (second, first) if is_reversed else (first, second)
    return GroupLabels(_typed(labels), names, source)


def _named_and_labelled(
    header: Sequence[str], rows: list[list[str]], is_name: Callable[[str], bool]
) -> list[list[str]]:
    """Cut rows of more than two columns down to the name and the column headed "group"."""
    headings = list(map(folded, header))
    if len(header) <= 2 or "group" not in headings or any(len(row) != len(header) for row in rows):
        return rows
    labels = headings.index("group")
    others = [at for at in range(len(header)) if at != labels]
    names = max(others, key=lambda at: sum(is_name(row[at]) for row in rows))
    return [[row[names], row[labels]] for row in rows]


def _starts_with_heading(cells: Sequence[str], counts: set[int]) -> bool:
    """A word that comes once: a usual heading, one above numbers, or one too many for X."""
    first, below = cells[0], cells[1:]
    if first in below or _number(first) is not None or folded(first) in _MISSING:
        return False
    is_extra = len(below) in counts and len(cells) not in counts
    heads_numbers = len(first) > 2 and None not in map(_number, below)  # MT is a chromosome
    return folded(first) in _HEADINGS or is_extra or heads_numbers


def _is_heading(rows: Sequence[Sequence[str]]) -> bool:
    """Else the first row has a label like the others, and a name that X lacks."""
    label, below = rows[0][-1], {row[-1] for row in rows[1:]}
    return rows[0][0] == "" or (label not in below and _number(label) is None)


def _typed(cells: Sequence[str]) -> list[object]:
    """Numbers, if all are and no two spell the same one. None stands for a missing label."""
    present = {cell for cell in set(cells) if folded(cell) not in _MISSING}
    numbers = {cell: _number(cell) for cell in present}
    are_numbers = len(set(numbers.values()) - {None}) == len(present)
    meanings = numbers if are_numbers else dict(zip(present, present, strict=True))
    return [meanings.get(cell) for cell in cells]


def _number(text: str) -> float | None:
    if "_" not in text:  # Python reads 1_2 as 12
        with suppress(ValueError):
            return int(text)
        with suppress(ValueError):
            return int(number) if (number := float(text)).is_integer() else number
    return None
