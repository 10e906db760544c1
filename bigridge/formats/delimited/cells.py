"""Split lines into cells, and read cells as numbers, at a cost that does not grow with width."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigridge.arrays import Floats, Indices, Mask
from bigridge.errors import BigridgeError

WHITESPACE = " "
"""As a delimiter: any run of spaces and tabs."""

MISSING = (
    "", "NA", "N/A", "NaN", "-NaN", "NULL", "None", "<NA>", "#N/A", "#NA", "\\N", ".", "?", "-"
)  # fmt: skip

_PADDING = " \t\r\u00a0\u202f\u2007\u2009\u200b\u3000\ufeff"
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"


class BadLine(Exception):
    """A problem on a line, counted from 0 within a block."""

    def __init__(self, line: int, problem: str) -> None:
        self.line, self.problem = int(line), problem

    def in_file(self, file: object, first_line: int = 0) -> BigridgeError:
        return BigridgeError(f"Line {first_line + self.line + 1} of {file} {self.problem}")


@dataclass(frozen=True)
class Cells:
    """The rows of a block that are not blank.

    Attributes:
        values: All their cells, trimmed, row after row, as a pyarrow array.
        widths: How many cells each row has.
        lines: The line on which each row starts.
    """

    values: pa.Array
    widths: Indices
    lines: Indices

    @property
    def starts(self) -> Indices:
        return np.cumsum(self.widths) - self.widths

    def row(self, index: int) -> pa.Array:
        return self.values.slice(self.starts[index], self.widths[index])

    def take(self, rows: Mask) -> Cells:
        values = self.values.filter(np.repeat(rows, self.widths))
        return Cells(values, self.widths[rows], self.lines[rows])


def split_cells(block: bytes, delimiter: str) -> Cells:
    """Rows with nothing in any of several cells count as blank, as spreadsheets write them."""
    lines = block.decode().split("\n")[:-1]
    if delimiter == WHITESPACE:
        lines = [line.replace("\t", " ").strip(_PADDING) for line in lines]
    if b'"' in block:
        balanced = block.count(b'"') % 2 == 0
        values, widths, starts = _split_quoted(lines, delimiter, balanced)
    else:
        whole, starts = pa.array(lines, pa.string()), np.arange(len(lines))
        if delimiter == WHITESPACE:
            rows = pc.ascii_split_whitespace(whole)
        else:
            rows = pc.split_pattern(whole, delimiter)
        values, widths = rows.flatten(), rows.value_lengths().to_numpy().astype(np.intp)
    cells = Cells(trimmed(values), widths, starts)
    filled = np.append(0, np.cumsum(pc.binary_length(cells.values).to_numpy()))
    kept = filled[cells.starts + widths] > filled[cells.starts]
    for row in np.flatnonzero(~kept & (widths == 1)):
        kept[row] = '"' in lines[starts[row]]  # how a lone missing value is written
    return cells if kept.all() else cells.take(kept)


def trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim(values, _PADDING)


def is_missing(values: pa.Array, na: Sequence[str] | None = None) -> Mask:
    """Among numbers, where the usual spellings can mean nothing else, `na` adds to them."""
    spellings = pc.ascii_upper(pa.array([*MISSING, *(na or ())]))
    return as_mask(pc.is_in(pc.ascii_upper(values), spellings))


def to_labels(values: pa.ChunkedArray, na: Sequence[str] | None) -> pa.ChunkedArray:
    """A whole column of text, with null where it is missing. `na` replaces the usual spellings."""
    if na is None:
        is_short = pc.less_equal(pc.binary_length(values), max(map(len, MISSING)))
        levels = values.filter(is_short).unique()
        # "None" is a common name for a category, and an uncommon way to leave one out.
        signs = "|-" if matches(levels, r"^\+$").any() else ""
        missing = levels.filter(is_missing(levels) & ~matches(levels, f"(?i)^(none{signs})$"))
    else:
        missing = pa.array(["", *na])
    return pc.if_else(pc.is_in(values, missing), None, values)


def to_numbers(
    values: pa.Array, decimal: str | None, na: Sequence[str] | None = None
) -> tuple[Floats, Mask]:
    """The cells as floats, NaN where missing or unreadable; and which are unreadable.

    `decimal` is None while a file has shown no decimal mark. Digit groups are then refused,
    since "1,234" could be either.
    """
    missing = is_missing(values, na)
    if decimal != ",":
        try:
            return _floats(values, missing), np.zeros(len(values), bool)
        except pa.ArrowInvalid:
            pass
    values = pc.replace_substring(values, "\u2212", "-")
    if decimal:
        group = f"[{',' if decimal == '.' else '.'}'\u2019 \u00a0\u202f]"
        grouped = matches(values, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?$")
        values = pc.if_else(grouped, pc.replace_substring_regex(values, group, ""), values)
    if decimal == ",":
        values = pc.replace_substring(pc.replace_substring(values, ".", "!"), ",", ".")
    for word, digit in (("TRUE", "1"), ("FALSE", "0")):
        values = pc.if_else(pc.equal(pc.ascii_upper(values), word), digit, values)
    unreadable = ~missing & ~matches(values, _NUMBER)
    return _floats(values, missing | unreadable), unreadable


def matches(values: pa.Array, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(values, pattern))


def as_mask(flags: pa.Array) -> Mask:
    return flags.to_numpy(zero_copy_only=False)


def _floats(values: pa.Array, skipped: Mask) -> Floats:
    return pc.if_else(skipped, "nan", values).cast(pa.float64()).to_numpy()


def _split_quoted(
    lines: list[str], delimiter: str, balanced: bool
) -> tuple[pa.Array, Indices, Indices]:
    ended = (line.rstrip("\r") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    values: list[str] = []
    widths, starts = [], [0]
    try:
        for row in reader:
            if not balanced and any("\n" in cell for cell in row):
                raise csv.Error
            values += row or [""]
            widths.append(len(row) or 1)
            starts.append(reader.line_num)
    except csv.Error:
        raise BadLine(
            starts[-1], "opens a quote that is never closed. Close or remove it."
        ) from None
    return pa.array(values, pa.string()), np.array(widths, np.intp), np.array(starts[:-1], np.intp)
