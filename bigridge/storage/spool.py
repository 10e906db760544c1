"""Parsed numbers in a scratch file, from which any block can be read without parsing again."""

import itertools
import threading
from collections.abc import Sequence
from io import FileIO
from typing import Any, NamedTuple

import numpy as np

from bigridge.arrays import Block, Indices, Shape, span_length
from bigridge.blocks.calls import as_dosages
from bigridge.blocks.source import COLUMNS, ROWS, Key, Source, oriented, overlaps
from bigridge.files import Scratch
from bigridge.thresholds import thresholds


class StoredBlock(NamedTuple):
    """Where some rows or columns lie in a spool. They are stored column after column."""

    offset: int
    shape: Shape
    dtype: np.dtype[Any]


class Spool:
    """A scratch file for the numbers of the input that `label` names."""

    def __init__(self, label: str) -> None:
        self.label, self.scratch = label, Scratch()
        self.path = self.scratch.path / "numbers"
        self._end, self._lock = 0, threading.Lock()
        with self.scratch.writing():
            self.path.touch()

    def write(self, block: Block) -> StoredBlock:
        """Store a block of the matrix, from any thread."""
        self.scratch.require_room(block.nbytes, self.label)
        with self._lock:
            offset, self._end = self._end, self._end + block.nbytes
        with self.scratch.writing(), self.path.open("r+b") as file:
            file.seek(offset)
            file.write(block.ravel("F").data)
        return StoredBlock(offset, (block.shape[ROWS], block.shape[COLUMNS]), block.dtype)


class SpoolSource(Source):
    """Stored blocks, end to end along `axis`. Calls among blocks of dosages are read as dosages.

    Args:
        columns: The stored columns that are wanted, if the blocks are of rows; by default all.

    Attributes:
        may_hold_codes: False if its parser saw no number like -999, so that none need be sought.
    """

    may_hold_codes = True
    read_copies = 2
    reads_its_paths = False

    def __init__(
        self, spool: Spool, blocks: Sequence[StoredBlock], axis: int, columns: Indices | None = None
    ) -> None:
        # Workers that are sent the folder first check that they see it.
        self._scratch, self._path, self._blocks = spool.scratch, spool.path, blocks
        self._axis, self._columns = axis, columns
        self._edges = list(itertools.accumulate((each.shape[axis] for each in blocks), initial=0))
        breadth = blocks[0].shape[1 - axis] if columns is None else len(columns)
        dtype = np.result_type(*{each.dtype for each in blocks} or [float])
        super().__init__(spool.label, oriented(axis, self._edges[-1], breadth), dtype)

    def _read(self, key: Key) -> Block:
        along, across = oriented(self._axis, *key)
        block, start = np.empty([span_length(span) for span in key], self.dtype, order="F"), 0
        with FileIO(self._path) as file:
            for index, part in overlaps(self._edges, along) if block.size else ():
                here = slice(start, start := start + span_length(part))
                rows, columns = oriented(self._axis, part, across)
                values = self._read_stored(file, self._blocks[index], rows, columns)
                values = values if values.dtype == self.dtype else as_dosages(values)
                block[oriented(self._axis, here, slice(None))] = values.T
        return block

    def _read_stored(self, file: FileIO, stored: StoredBlock, rows: slice, columns: slice) -> Block:
        """(columns, rows) of one stored block."""
        wanted = np.r_[columns] if self._columns is None else self._columns[columns]
        height, size = stored.shape[ROWS], stored.dtype.itemsize
        if (height - span_length(rows)) * size > thresholds.spool_skipped_bytes:
            values = np.empty((len(wanted), span_length(rows)), stored.dtype)
            for column, target in zip(wanted.tolist(), values, strict=True):
                _read_into(target, file, stored.offset + (column * height + rows.start) * size)
            return values
        first = int(wanted.min())
        values = np.empty((int(wanted.max()) + 1 - first, height), stored.dtype)
        _read_into(values, file, stored.offset + first * height * size)
        is_run = len(wanted) == len(values) and (wanted[1:] > wanted[:-1]).all()
        return values[slice(None) if is_run else wanted - first, rows]


def _read_into(target: Block, file: FileIO, offset: int) -> None:
    file.seek(offset)
    if file.readinto(target.data) != target.nbytes:
        raise EOFError("the scratch copy was cut short")
