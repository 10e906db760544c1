"""Code categorical covariates as indicators, the same way at prediction."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Block, Indices
from bigridge.blocks.names import folded
from bigridge.blocks.source import Key, Source
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.formats.table import Text

Levels: TypeAlias = Sequence[str] | None
"""A categorical column's levels, of which the first is the reference; None for numbers."""

_MAX_LEVELS = 5000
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


def levels_of(values: Text, name: str) -> list[str]:
    levels = sorted(values.drop_null().unique().to_pylist())
    if not 0 < len(levels) <= _MAX_LEVELS:
        raise BigridgeError(
            f"{name!r} has {len(levels):,} categories. Check that it is the right column."
        )
    warn_of_lookalikes(name, levels)
    return levels


def warn_of_lookalikes(name: str, levels: Iterable[str]) -> None:
    """Of levels that differ only in case, spacing, a full stop or Unicode form."""
    groups = defaultdict(list)
    for level in levels:
        groups[_IGNORED.sub("", folded(level))].append(level)
    if alike := [group for group in groups.values() if len(group) > 1]:
        shown = "; ".join(map(listing, alike[:3]))
        warnings.warn(
            f"{name!r} has categories that look alike, and were kept apart: {shown}. Spell them "
            "the same if they are.",
            DataWarning,
            stacklevel=2,
        )


def codes_of(values: Text, levels: Sequence[str], name: str) -> Indices:
    """Each value's place among the levels, or -1 where it is missing."""
    import pyarrow as pa
    import pyarrow.compute as pc

    codes = pc.index_in(values, pa.array(levels, pa.string()))
    if codes.null_count > values.null_count:
        unseen = sorted(set(values.drop_null().unique().to_pylist()) - set(levels))
        raise BigridgeError(
            f"The covariate {name!r} has the categories {listing(unseen)}, but was fitted with "
            f"{listing(levels)}. Recode those rows, or leave them out."
        )
    return np.asarray(codes.fill_null(-1))
