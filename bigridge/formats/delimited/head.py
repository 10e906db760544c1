"""What the first rows of a text file show of its columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigridge.arrays import Mask, spans
from bigridge.formats.delimited.cells import is_missing, matches, to_numbers
from bigridge.formats.table import Text, are_serial

_SUMMED_AT_EACH_END = 16
_COLUMNS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Head:
    """A flag for each column.

    Attributes:
        text: Most of its values are not numbers.
        boolean: All of them are true or false.
        serial: They could be numbered ids, perhaps with a few that have letters.
        stray: It holds numbers, and a few words.
        empty: It has none so far, so only a later row can tell its kind.
    """

    text: Mask
    boolean: Mask
    serial: Mask
    stray: Mask
    empty: Mask

    @classmethod
    def of(cls, cells: Text, width: int, decimal: str | None, na: Sequence[str] | None) -> Head:
        numbers, words = (each.reshape(-1, width) for each in to_numbers(cells, decimal, na))
        present = (~is_missing(cells, na)).reshape(-1, width).sum(axis=0)
        truths = matches(cells, "(?i)^(true|false)$").reshape(-1, width).sum(axis=0)
        text, boolean = 2 * words.sum(axis=0) > present, (truths == present) & (present > 0)
        text |= words.any(axis=0) & (truths + words.sum(axis=0) == present)  # true, false, unknown
        counting = [are_serial(numbers[:, span]) for span in spans(width, _COLUMNS_AT_ONCE)]
        serial = (np.concatenate(counting) | words.any(axis=0)) & ~text & ~boolean
        return cls(text, boolean, serial, words.any(axis=0) & ~text, present == 0)

    @cached_property
    def summed(self) -> list[int]:
        """The columns by which a row of totals is told. They never depend on what is asked for."""
        numeric = np.flatnonzero(~(self.text | self.boolean | self.empty))
        return np.union1d(numeric[:_SUMMED_AT_EACH_END], numeric[-_SUMMED_AT_EACH_END:]).tolist()
