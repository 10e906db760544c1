"""Read cells as numbers or labels, a bounded piece at a time however many there are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigridge.arrays import Floats, Mask, spans
from bigridge.formats.arrow.buffers import from_numpy, string, strings, to_numpy, where
from bigridge.formats.table import Text, are_serial
from bigridge.thresholds import thresholds

MISSING = (
    "", "NA", "N/A", "NaN", "-NaN", "NULL", "None", "<NA>", "#N/A", "#NA", "\\N", ".", "?", "-"
)  # fmt: skip

_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_COLUMNS_AT_ONCE = 2**13


def is_missing(values: Text, na: Sequence[str] | None = None) -> Mask:
    """Among numbers, where the usual spellings can mean nothing else, `na` adds to them."""
    spellings = pc.ascii_upper(strings([*MISSING, *(na or ())]))
    missing = np.empty(len(values), bool)
    for span, piece in _pieces(values):
        missing[span] = to_numpy(pc.is_in(pc.ascii_upper(piece), spellings), bool)
    return missing


def to_labels(values: pa.ChunkedArray, na: Sequence[str] | None) -> pa.ChunkedArray:
    """A whole column of text, with null where it is missing. `na` replaces the usual spellings."""
    if na is None:
        is_short = to_numpy(pc.binary_length(values), np.int32) <= max(map(len, MISSING))
        levels = where(values, is_short).unique()
        # "None" is a common name for a category, and an uncommon way to leave one out.
        signs = "|-" if matches(levels, r"^\+$").any() else ""
        missing = where(levels, is_missing(levels) & ~matches(levels, f"(?i)^(none{signs})$"))
    else:
        missing = strings(["", *na])
    return pc.if_else(pc.is_in(values, missing), string(None), values)


def to_numbers(
    values: Text, decimal: str | None, na: Sequence[str] | None = None
) -> tuple[Floats, Mask]:
    """The cells as floats, NaN where missing or unreadable; and which are unreadable.

    `decimal` is None while a file has shown no decimal mark. Digit groups are then refused,
    since "1,234" could be either.
    """
    missing = is_missing(values, na)
    numbers, unreadable = np.empty(len(values)), np.zeros(len(values), bool)
    if decimal != ",":
        with suppress(pa.ArrowInvalid):
            for span, piece in _pieces(values):
                numbers[span] = _floats(piece, missing[span])
            return numbers, unreadable
    for span, piece in _pieces(values):
        plain = _plainly_written(piece, decimal)
        unreadable[span] = ~missing[span] & ~matches(plain, _NUMBER)
        numbers[span] = _floats(plain, missing[span] | unreadable[span])
    return numbers, unreadable


def matches(values: Text, pattern: str) -> Mask:
    return to_numpy(pc.match_substring_regex(values, pattern), bool)


def _pieces(values: Text) -> Iterator[tuple[slice, Text]]:
    """Each step on strings makes a copy of them, which would be large in a very wide row."""
    return ((span, values[span]) for span in spans(len(values), thresholds.text_piece_cells))


def _plainly_written(values: Text, decimal: str | None) -> Text:
    """The values with an ASCII minus, a decimal point, no digit groups, and 1 or 0 for truth."""
    values = pc.replace_substring(values, "\u2212", "-")
    if decimal:
        group = f"[{',' if decimal == '.' else '.'}'\u2019 \u00a0\u202f]"
        pattern = rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?$"
        grouped = pc.match_substring_regex(values, pattern)
        values = pc.if_else(grouped, pc.replace_substring_regex(values, group, ""), values)
    if decimal == ",":
        values = pc.replace_substring(pc.replace_substring(values, ".", "!"), ",", ".")
    for word, digit in (strings(["TRUE", "1"]), strings(["FALSE", "0"])):
        values = pc.if_else(pc.equal(pc.ascii_upper(values), word), digit, values)
    return values


def _floats(values: Text, skipped: Mask) -> Floats:
    if skipped.any():
        values = pc.if_else(from_numpy(skipped), string("nan"), values)
    return to_numpy(values, float)


@dataclass(frozen=True)
class Head:
    """What the first rows show: a flag for each column.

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
