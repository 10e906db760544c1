"""Split lines into cells, which are one Arrow array and so cost a few bytes each at any width."""

from __future__ import annotations

import csv
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigridge.arrays import Indices, Mask
from bigridge.errors import BigridgeError
from bigridge.formats.arrow.buffers import strings, to_numpy, where
from bigridge.formats.delimited.memory import release_after
from bigridge.formats.table import Text

WHITESPACE = " "
"""As a delimiter: any run of spaces and tabs."""

_PADDING = " \t\r\u00a0\u202f\u2007\u2009\u200b\u3000\ufeff"
_PART_BYTES, _PART_CELLS = 2**18, 2**15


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
        values: All their cells, trimmed, row after row.
        widths: How many cells each row has.
        lines: The line on which each row starts.
    """

    values: Text
    widths: Indices
    lines: Indices

    @property
    def starts(self) -> Indices:
        return np.cumsum(self.widths) - self.widths

    def row(self, index: int) -> Text:
        return self.values.slice(self.starts[index], self.widths[index])

    def column(self, index: int) -> Text:
        """Of the rows that reach so far."""
        chosen = np.zeros(len(self.values), bool)
        chosen[self.starts[self.widths > index] + index] = True
        return where(self.values, chosen)

    def take(self, rows: Mask) -> Cells:
        """Consecutive rows are not copied."""
        chosen, widths = np.flatnonzero(rows), self.widths[rows]
        if len(chosen) and np.ptp(chosen) < len(chosen):
            values = self.values.slice(self.starts[chosen[0]], widths.sum())
        else:
            values = where(self.values, np.repeat(rows, self.widths))
        return Cells(values, widths, self.lines[rows])


def split_cells(block: bytes, delimiter: str) -> Cells:
    """Rows with nothing in any of several cells count as blank, as spreadsheets write them."""
    if b'"' not in block:
        return _split_plain(block, delimiter, 0)
    cells = split_lines(block.split(b"\n")[:-1], delimiter)
    return Cells(cells.values.combine_chunks(), cells.widths, cells.lines)


def split_lines(lines: list[bytes], delimiter: str) -> Cells:
    """Split lines into cells. It empties `lines`, so that long ones are never held twice over."""
    quotes, longest = sum(line.count(b'"') for line in lines), max(map(len, lines), default=0)
    waiting, parts = deque(lines), []
    lines.clear()
    if quotes:
        split = _split_quoted(_drained(waiting), delimiter, balanced=quotes % 2 == 0)
    else:
        split = (_split_plain(block, delimiter, first) for first, block in _in_blocks(waiting))
    for part in split:
        parts.append(part)
        release_after(longest)
    none = np.empty(0, np.intp)
    return Cells(
        pa.chunked_array([part.values for part in parts], pa.string()),
        np.concatenate([none, *(part.widths for part in parts)]),
        np.concatenate([none, *(part.lines for part in parts)]),
    )


def trimmed(values: pa.Array, also: str = "") -> pa.Array:
    # Arrow's own pool keeps what is freed, and then neither Python nor NumPy can use it.
    return pc.utf8_trim(values, _PADDING + also, memory_pool=pa.system_memory_pool())


def _drained(lines: deque[bytes]) -> Iterator[bytes]:
    while lines:
        yield lines.popleft()


def _in_blocks(lines: deque[bytes]) -> Iterator[tuple[int, bytearray]]:
    """Each with the number of its first line."""
    count = len(lines)
    while lines:
        first, block = count - len(lines), bytearray()
        while lines and len(block) < _PART_BYTES:
            block += lines.popleft() + b"\n"
        yield first, block


def _split_plain(block: bytes | bytearray, delimiter: str, first_line: int) -> Cells:
    if delimiter == WHITESPACE:
        lines = [_spaced(line) for line in block.decode().split("\n")[:-1]]
        rows = pc.ascii_split_whitespace(strings(lines))
        values, widths = trimmed(rows.flatten()), to_numpy(rows.value_lengths(), np.intp)
    else:
        # The block itself serves as the strings, each with the delimiter or newline that ends it.
        codes = np.frombuffer(block, np.uint8)
        is_end = codes == ord(delimiter)
        is_end |= codes == ord("\n")
        ends = np.flatnonzero(is_end)
        widths = np.diff(np.flatnonzero(codes[ends] == ord("\n")), prepend=-1)
        edges = np.zeros(len(ends) + 1, np.int32)
        np.add(ends, 1, out=edges[1:])
        buffers = [None, pa.py_buffer(edges), pa.py_buffer(block)]
        values = trimmed(pa.Array.from_buffers(pa.string(), len(ends), buffers), delimiter + "\n")
    cells = Cells(values, widths, first_line + np.arange(len(widths)))
    return _without_blanks(cells, np.zeros(len(widths), bool))


def _split_quoted(lines: Iterable[bytes], delimiter: str, balanced: bool) -> Iterator[Cells]:
    """A part at a time, since Python's strings are many times the size of Arrow's."""
    has_quote: list[bool] = []

    def ended(line: bytes) -> str:
        has_quote.append(b'"' in line)
        text = _spaced(line.decode()) if delimiter == WHITESPACE else line.decode()
        return text.rstrip("\r") + "\n"

    def next_part() -> Cells:
        values: list[str] = []
        widths, starts = [], [reader.line_num]
        try:
            for row in reader:
                if not balanced and any("\n" in cell for cell in row):
                    raise csv.Error
                values += row or [""]
                widths.append(len(row) or 1)
                starts.append(reader.line_num)
                if len(values) >= _PART_CELLS:
                    break
        except csv.Error:
            raise BadLine(
                starts[-1], "opens a quote that is never closed. Close or remove it."
            ) from None
        array = trimmed(strings(values))
        return Cells(array, np.array(widths, np.intp), np.array(starts[:-1], np.intp))

    reader = csv.reader(map(ended, lines), delimiter=delimiter, skipinitialspace=True)
    while len((part := next_part()).widths):
        # A pair of quotes is how a lone missing value is written.
        yield _without_blanks(part, np.array(has_quote)[part.lines] & (part.widths == 1))


def _spaced(line: str) -> str:
    return line.replace("\t", " ").strip(_PADDING)


def _without_blanks(cells: Cells, spared: Mask) -> Cells:
    filled = np.zeros(len(cells.values) + 1, np.int32)
    np.cumsum(to_numpy(pc.binary_length(cells.values), np.int32), out=filled[1:])
    kept = spared | (filled[cells.starts + cells.widths] > filled[cells.starts])
    return cells if kept.all() else cells.take(kept)
