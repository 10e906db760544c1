"""Genotypes from a file that can only be read from start to end, kept in a scratch file."""

import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from io import FileIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block, Record, span_length, spans
from bigridge.blocks.source import ROWS, Key, Source, oriented, overlaps
from bigridge.engine.resources import Resources
from bigridge.files import Scratch
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Location
from bigridge.formats.genotypes.calls import as_calls, as_dosages, panel_address
from bigridge.formats.table import MatrixTable
from bigridge.thresholds import thresholds

_LEAST_PARSED_BYTES = 2**14
_BYTES_PER_BYTE_PARSED = 64


def piece_bytes(resources: Resources) -> int:
    """How much text each thread should parse at a time."""
    affordable = resources.memory // resources.threads // _BYTES_PER_BYTE_PARSED
    return min(thresholds.most_parsed_bytes, max(_LEAST_PARSED_BYTES, affordable))


class Batch(NamedTuple):
    """Some consecutive lines, as int8 calls or as float32 dosages."""

    offset: int
    n_lines: int
    are_calls: bool


class Spool:
    """Lines of `breadth` genotypes: each a sample (axis 0), or a variant (axis 1)."""

    def __init__(self, axis: int, breadth: int) -> None:
        self.axis, self.breadth, self.scratch = axis, breadth, Scratch()
        self.path = self.scratch.path / "genotypes"
        self._end, self._lock = 0, threading.Lock()
        with self.scratch.writing():
            self.path.touch()

    def write(self, lines: Block) -> Batch:
        """Store calls or dosages, from any thread. Dosages that are all whole become calls."""
        if lines.dtype.kind == "f" and not (np.abs(lines - np.rint(lines)) > 0).any():
            lines = as_calls(lines)
        with self._lock:
            offset, self._end = self._end, self._end + lines.nbytes
        with self.scratch.writing(), self.path.open("r+b") as file:
            file.seek(offset)
            file.write(np.ascontiguousarray(lines).data)
        return Batch(offset, len(lines), lines.dtype.kind == "i")


class SpooledGenotypes(Source):
    """int8 calls if every batch has only those, and else float32 dosages.

    Workers read the scratch file, as they do a text file's, and first check that they see it.
    """

    read_copies = 2
    reads_its_paths = False

    def __init__(
        self, spool: Spool, batches: Sequence[Batch], origin: Location, hard_calls: bool = False
    ) -> None:
        self._scratch, self._path, self._axis = spool.scratch, spool.path, spool.axis
        self._batches, self._breadth = batches, spool.breadth
        self._edges = list(itertools.accumulate((each.n_lines for each in batches), initial=0))
        dtype = np.dtype("i1" if all(each.are_calls for each in batches) else "f4")
        super().__init__(str(origin), oriented(spool.axis, self._edges[-1], spool.breadth), dtype)
        self._address = panel_address(str(origin), hard_calls)
        self.paths = [Path(origin.container)]

    def _read(self, key: Key) -> Block:
        lines, within = oriented(self._axis, *key)
        block, start = np.empty((span_length(lines), span_length(within)), self.dtype), 0
        with FileIO(self._path) as file:
            for index, part in overlaps(self._edges, lines) if block.size else ():
                batch, target = self._batches[index], block[start : start + span_length(part)]
                start += len(target)
                if batch.are_calls and self.dtype.kind == "f":
                    calls = np.empty(target.shape, "i1")
                    self._fill(calls, file, batch, part.start, within)
                    target[:] = as_dosages(calls)
                else:
                    self._fill(target, file, batch, part.start, within)
        return block if self._axis == ROWS else block.T

    def _fill(self, target: Block, file: FileIO, batch: Batch, first: int, within: slice) -> None:
        line_bytes = self._breadth * target.itemsize
        offset = batch.offset + first * line_bytes
        if line_bytes - target[0].nbytes > thresholds.spool_skipped_bytes:
            for index, line in enumerate(target):
                _read_into(line, file, offset + index * line_bytes + within.start * line.itemsize)
            return
        for piece in spans(len(target), max(1, thresholds.spool_read_bytes // line_bytes)):
            whole = np.empty((span_length(piece), self._breadth), target.dtype)
            _read_into(whole, file, offset + piece.start * line_bytes)
            target[piece] = whole[:, within]


def _read_into(target: Block, file: FileIO, offset: int) -> None:
    file.seek(offset)
    if file.readinto(target.data) != target.nbytes:
        raise EOFError("the scratch copy was cut short")


_in_use: weakref.WeakKeyDictionary[Source, tuple[object, Record]] = weakref.WeakKeyDictionary()


def parsed_once(
    origin: Location, hard_calls: bool, parse: Callable[[], AnnotatedTable]
) -> AnnotatedTable:
    """What an earlier call gave, if its matrix is still in use and its file is as it was."""
    status = Path(origin.container).stat()
    key = origin, hard_calls, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    for matrix, (theirs, rest) in list(_in_use.items()):
        if theirs == key:
            return AnnotatedTable(MatrixTable(matrix), **rest)
    panel = parse()
    rest = {name: value for name, value in vars(panel).items() if name != "table"}
    _in_use[panel.matrix()] = key, rest
    return panel
