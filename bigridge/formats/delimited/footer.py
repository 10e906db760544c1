"""Tell the totals at the foot of a spreadsheet from its last observations."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.formats.arrow.buffers import strings, where
from bigridge.formats.delimited.cells import matches, to_numbers
from bigridge.formats.delimited.dialect import Dialect
from bigridge.formats.delimited.lines import as_utf8
from bigridge.formats.delimited.splitting import split_lines
from bigridge.formats.summary_rows import STATISTIC, TOTAL
from bigridge.formats.table import Text

_MAX_ROWS = 6


class Sums(NamedTuple):
    """Of each column's values: their sum, their count, how many are not 0, and the largest."""

    total: Floats
    present: Indices
    nonzero: Indices
    largest: Floats

    @classmethod
    def of(cls, numbers: Floats) -> Sums:
        """`numbers` is (columns, rows)."""
        finite = np.isfinite(numbers)
        values = numbers if finite.all() else np.where(finite, numbers, 0)
        present, nonzero = (np.count_nonzero(each, axis=1) for each in (finite, values))
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(values.sum(axis=1), present, nonzero, np.abs(values).max(axis=1, initial=0))


class Footer:
    """Holds a file's last rows back, until the sums of those above say what they are."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect, self._held, self._before = dialect, b"", b""
        self._above = Sums.of(np.empty((len(dialect.head.summed), 0)))

    def held_back(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """The blocks, less the rows at the end that could be a footer."""
        waiting: list[bytes] = []
        for block in blocks:
            waiting.append(block)
            if len(waiting) > 2:  # the footer may straddle the last two
                yield waiting.pop(0)
        end, edge = b"".join(waiting), len(waiting[0]) if waiting else 0
        waiting.clear()
        start = self._start_in(end)
        self._before, self._held, edge = end[:start], end[start:], min(start, edge)
        yield from filter(None, (end[:edge], end[edge:start]))

    def add(self, sums: Sums) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            added = (mine + more for mine, more in zip(self._above[:3], sums, strict=False))
            self._above = Sums._make([*added, np.maximum(self._above.largest, sums.largest)])

    def settled(self, file: str, first_line: int) -> tuple[bytes, str | None]:
        """Those of the held lines that are data, and what the user should be told."""
        if not self._held:
            return b"", None
        cells = split_lines(as_utf8(self._held)[0].split(b"\n")[:-1], self._dialect.delimiter)
        rows = [cells.row(index) for index in range(len(cells.lines))]
        labelled = list(map(self._is_labelled, rows))
        numbers = [self._numbers(row)[0] for row in rows]
        is_data = [np.isfinite(numbers[at]).any() and not labelled[at] for at in range(len(rows))]
        # A footer is the labelled rows at the end, and perhaps the one before them.
        last = max(itertools.compress(range(len(rows)), is_data), default=-1)
        for values in numbers[: max(last, 0)]:
            self.add(Sums.of(values[:, None]))
        start = last
        if last < 0 or not self._sums_up(rows[last], labelled=False):
            if last >= 0:
                self.add(Sums.of(numbers[last][:, None]))
            below = [at for at in range(last + 1, len(rows)) if labelled[at]]
            if not any(self._sums_up(rows[at], labelled=True) for at in below):
                return self._held, None
            start = below[0]
        line, rest = cells.lines[start], ", with the rows below it" if rows[start + 1 :] else ""
        data = b"".join(each + b"\n" for each in self._held.split(b"\n")[:line])
        where = f"Line {first_line + line + 1} of {file}"
        return data, f"{where} sums up the rows above it, and was left out{rest}"

    def _start_in(self, end: bytes) -> int:
        """Where the last few rows start."""
        start, rows = len(end), 0
        while start and rows < _MAX_ROWS:
            earlier = end.rfind(b"\n", 0, start - 1) + 1
            line = end[earlier:start]
            if line.count(b'"') % 2:  # part of a cell of several lines
                break
            start, rows = earlier, rows + bool(line.strip(b' \t\r\n,;|"'))
        return start

    def _is_labelled(self, row: Text) -> bool:
        statistics = where(row, matches(row, STATISTIC)).to_pylist()
        return bool(matches(row, TOTAL).any()) or not all(map(self._recurs, statistics))

    def _recurs(self, cell: str) -> bool:
        whole = rb"(?<!\w)" + re.escape(cell.encode()) + rb"(?!\w)"
        return len(list(itertools.islice(re.finditer(whole, self._before + self._held), 2))) > 1

    def _numbers(self, row: Text) -> tuple[Floats, Floats]:
        """Its values in the summed columns, and how far rounding may have moved each."""
        dialect = self._dialect
        cells = [row[at].as_py() if at < len(row) else "" for at in dialect.head.summed]
        fractions = (re.search(rf"[{dialect.decimal or '.'}](\d*)", cell) for cell in cells)
        decimals = np.array([len(found[1]) if found else 0 for found in fractions])
        return to_numbers(strings(cells), dialect.decimal, dialect.na)[0], 0.5 * 0.1**decimals

    def _sums_up(self, row: Text, labelled: bool) -> bool:
        """Whether it holds the columns' sums or means. Without a label, more must agree."""
        (values, rounding), above = self._numbers(row), self._above
        telling = np.isfinite(values) & (above.nonzero >= (2 if labelled else 3))
        values, count = np.where(telling, values, 0), np.maximum(above.present, 1)
        rounding = rounding + 1e-13 * np.abs(values)
        # A sheet sums its exact values, and then saves them and the sum rounded.
        slack = rounding * (1 + 2 * np.sqrt(count))
        if not labelled:
            slack = np.minimum(slack, 1e-3 * np.abs(values))
        is_sum = telling & (np.abs(values - above.total) <= slack)
        is_mean = telling & (np.abs(values - above.total / count) <= rounding + slack / count)
        stands_out = is_sum & (np.abs(values) > above.largest)
        if labelled:
            beyond_chance = stands_out & (above.nonzero >= 10)
            return bool(beyond_chance.any() or 2 * (is_sum | is_mean).sum() > telling.sum())
        if telling.sum() == 1:
            return bool((stands_out & (above.nonzero >= 10)).any())
        agreeing = is_sum | (is_mean & (rounding < 1e-2 * above.largest))
        return bool(stands_out.any() and agreeing.sum() >= max(2, telling.sum() / 2))
