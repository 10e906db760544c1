"""Follow another source's blocks without decoding one's own chunks many times."""

import numpy as np

from bigridge.arrays import Block, round_up, shifted
from bigridge.blocks.source import ROWS, Source


class Cursor:
    """Reads advancing spans of one axis, keeping the part of a chunk that is not yet asked for."""

    def __init__(self, source: Source, axis: int = ROWS) -> None:
        self._source, self._axis = source, axis
        self._held = slice(0, 0)
        self._lines: Block = np.empty((0, source.shape[1 - axis]), source.dtype)

    def read(self, span: slice) -> Block:
        if not self._held.start <= span.start <= self._held.stop:
            self._held, self._lines = slice(span.start, span.start), self._lines[:0]
        if span.stop > self._held.stop:
            stop = round_up(span.stop, self._source.chunks[self._axis])
            fresh = self._source.read_along(self._axis, slice(self._held.stop, stop))
            fresh = fresh.swapaxes(0, self._axis)
            unused = self._lines[span.start - self._held.start :]
            self._lines = np.concatenate([unused, fresh]) if len(unused) else fresh
            self._held = slice(span.start, span.start + len(self._lines))
        return self._lines[shifted(span, -self._held.start)].swapaxes(0, self._axis)

    @staticmethod
    def peak_bytes(source: Source, length: int) -> int:
        """Peak memory while reading spans of `length` rows."""
        n_rows, n_columns = source.shape
        return 2 * source.read_bytes(min(n_rows, length + source.chunks[ROWS]), n_columns)
