"""The levels of a categorical column, and a covariate's indicators of them."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Block, Indices
from bigridge.blocks.indicators import GAP, NO_LEVEL
from bigridge.blocks.names import folded
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.formats.arrow.buffers import strings, to_numpy
from bigridge.formats.table import BaseTable, Text
from bigridge.limits import Limit

Levels: TypeAlias = Sequence[str] | None
"""A categorical column's levels, of which the first is the reference; None for numbers."""

_ZERO_FRACTION = re.compile(r"(?<=\d)\.0+$")
_IGNORED = re.compile(r"[ \u200b]|\.(?!\d)")  # but 1.5 is not 15


class Indicators(Source):
    """One column for each level but those `skipped`; NaN where the value is missing."""

    saved_by_copy = True

    def __init__(
        self, codes: Indices, levels: Sequence[str], skipped: int, name: str, label: str
    ) -> None:
        super().__init__(label, (len(codes), len(levels) - skipped), np.dtype("f4"))
        self._codes, self._skipped, self._name = codes, skipped, name
        self.column_names = tuple(f"{name}[{level}]" for level in levels[skipped:])

    def _read(self, key: Key) -> Block:
        codes = self._codes[key[0], None]
        wanted = np.arange(key[1].start, key[1].stop) + self._skipped
        return np.where(codes < 0, np.float32("nan"), codes == wanted)

    def describe_cell(self, row: int, column: int) -> str:
        return f"row {row} (counting from 0) of the covariate {self._name!r} in {self.label}"


def levels_of(values: Text, name: str, limit: Limit) -> list[str]:
    """The values that occur, sorted. `name` tells a message which column of which table."""
    distinct = values.drop_null().unique()
    limit.check(len(distinct), name)
    levels = sorted(distinct.to_pylist())
    warn_of_lookalikes(name, levels)
    return levels


def warn_of_lookalikes(name: str, levels: Iterable[str]) -> None:
    """Warn of levels that differ only in case, spacing, a full stop or Unicode form."""
    groups = defaultdict(list)
    for level in levels:
        groups[_IGNORED.sub("", folded(level))].append(level)
    if alike := [group for group in groups.values() if len(group) > 1]:
        shown = "; ".join(map(listing, alike[:3]))
        warnings.warn(
            f"{name} has categories that look alike, and were kept apart: {shown}. Spell them "
            "the same if they are.",
            DataWarning,
            stacklevel=2,
        )


def codes_of(values: Text, levels: Sequence[str], name: str) -> Indices:
    """Each value's place among the levels, or -1 where it is missing."""
    codes, strangers = places_among(levels, values)
    if unseen := sorted(value for value in strangers if value is not None):
        raise BigridgeError(
            f"The covariate {name!r} has the categories {listing(unseen)}, but was fitted with "
            f"{listing(levels)}. Recode those rows, or leave them out."
        )
    return codes.astype(np.int32)


def places_among(levels: Sequence[str | None], values: Text) -> tuple[Block, list[str | None]]:
    """Each value's place, or `NO_LEVEL`; and the values that have none.

    A value that differs from just one level in case, spacing or the zeros after a point is that
    level.
    """
    import pyarrow.compute as pc

    exact, present = {level: place for place, level in enumerate(levels)}, values.unique()
    places = {value: exact.get(value, NO_LEVEL) for value in present.to_pylist()}
    if inexact := [value for value in places if value not in exact]:
        spellings = list(map(_respelled, levels))
        counts = Counter(spellings)
        loose = {each: place for place, each in enumerate(spellings) if counts[each] == 1}
        places |= {value: loose.get(_respelled(value), NO_LEVEL) for value in inexact}
    lookup = np.array(list(places.values()), np.min_scalar_type(GAP - len(levels)))
    strangers = [value for value, place in places.items() if place == NO_LEVEL]
    return lookup[to_numpy(pc.index_in(values, present), np.int32)], strangers


def _respelled(level: str | None) -> str | None:
    return level and _ZERO_FRACTION.sub("", folded(level).replace(" ", "").replace("\u200b", ""))


def text_as_fitted(table: BaseTable, column: int, levels: Sequence[str | None]) -> Text:
    """A word such as "NA" or "-" is not missing where it is one of the levels."""
    import pyarrow.compute as pc

    values = table.text(column)
    if not (levels and values.null_count):
        return values
    verbatim = table.verbatim(column)
    return pc.if_else(pc.is_in(verbatim, strings(levels)), verbatim, values)
