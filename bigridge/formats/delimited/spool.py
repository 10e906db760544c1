"""Parsed numbers in a scratch file, from which any block can be read without parsing again."""

import itertools
import threading
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Record, span_length
from bigridge.blocks.source import ROWS, Address, Key, Source, cut_between, overlaps
from bigridge.files import Scratch


class Batch(NamedTuple):
    """Some rows, stored column after column."""

    offset: int
    n_rows: int
    file: str
    first_line: int
    lines: Indices | None


class Spool:
    def __init__(self) -> None:
        self.scratch = Scratch()
        self.path = self.scratch.path / "numbers"
        self.batches: list[Batch] = []
        self._end, self._lock = 0, threading.Lock()
        self.path.touch()

    def write(self, numbers: Floats) -> int:
        """Store (columns, rows) from any thread, and return where."""
        with self._lock:
            offset, self._end = self._end, self._end + numbers.nbytes
        with self.scratch.writing(), self.path.open("r+b") as file:
            file.seek(offset)
            file.write(np.ascontiguousarray(numbers).reshape(-1).data)
        return offset


class SpooledColumns(Source):
    """Some columns of a spool.

    Args:
        places: Where they are among the spool's columns.
        cells: Where they are in the file's rows.
        origin: The rest of their address.
    """

    read_copies = 2
    is_at_hand = True
    reads_its_paths = False

    def __init__(
        self, spool: Spool, label: str, places: Indices, cells: Indices, origin: Record
    ) -> None:
        self._scratch, self._path, self._batches = spool.scratch, spool.path, spool.batches
        self._places, self._cells, self._origin = places, cells, origin
        self._sizes = [batch.n_rows for batch in spool.batches]
        self._edges = list(itertools.accumulate(self._sizes, initial=0))
        chunks = (max(self._sizes, default=1), 1)
        super().__init__(label, (self._edges[-1], len(places)), np.dtype(float), chunks)

    def _read(self, key: Key) -> Block:
        rows, places = key[0], self._places[key[1]]
        block, start = np.empty((len(places), span_length(rows))), 0
        if block.size == 0:
            return block.T
        first, count = int(places.min()), int(np.ptp(places)) + 1
        consecutive = np.array_equal(places, np.arange(first, first + count))
        chosen = slice(None) if consecutive else places - first
        with self._path.open("rb") as file:
            for index, part in overlaps(self._edges, rows):
                batch = self._batches[index]
                file.seek(batch.offset + 8 * first * batch.n_rows)
                stored = np.empty((count, batch.n_rows))
                if file.readinto(stored.data) != stored.nbytes:
                    raise EOFError("the scratch copy was cut short")
                block[:, start : start + span_length(part)] = stored[chosen, part]
                start += span_length(part)
        return block.T

    def cut(self, axis: int, length: int) -> list[slice]:
        return cut_between(self._sizes, length) if axis == ROWS else super().cut(axis, length)

    def address(self) -> Address:
        return {**self._origin, "columns": self._cells.tolist()}

    def describe_cell(self, row: int, column: int) -> str:
        index, part = next(overlaps(self._edges, slice(row, row + 1)))
        batch = self._batches[index]
        line = batch.first_line + (part.start if batch.lines is None else batch.lines[part.start])
        name = f" ({self.column_names[column]!r})" if self.column_names else ""
        return f"line {line + 1}, column {self._cells[column] + 1}{name} of {batch.file}"
