"""Tell the totals at the foot of a spreadsheet from its last observations."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigridge.arrays import Floats, Indices
from bigridge.blocks.names import folded
from bigridge.formats.delimited.cells import matches, split_cells, to_numbers
from bigridge.formats.delimited.dialect import Dialect
from bigridge.formats.delimited.lines import as_utf8

_MAX_ROWS = 6
_TOTAL = re.compile(
    r"((grand|overall|column) )?((sub)?total(s|e|es|en)?|totaal|sum(s|a|me|ma)?|somm[ae]|soma|"
    r"gesamt|gesamtsumme|gesamtergebnis|insgesamt|razem|итого|всего|合[計计]|总计|σ)"
    r"( général| general| \(.*)?\W*"
)
_STATISTIC = re.compile(
    r"(total .*|all|overall|means?|average|avg|mittelwert|moyenne|median|sd|std|stdev|min|max|"
    r"minimum|maximum|count|n)\W*"
)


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
        end = b"".join(waiting)
        start = self._start_in(end)
        self._before, self._held = end[:start], end[start:]
        edge = min(start, len(waiting[0])) if waiting else 0
        yield from filter(None, (end[:edge], end[edge:start]))

    def add(self, sums: Sums) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            added = (mine + more for mine, more in zip(self._above[:3], sums, strict=False))
            self._above = Sums._make([*added, np.maximum(self._above.largest, sums.largest)])

    def settled(self, file: str, first_line: int) -> tuple[bytes, str | None]:
        """Those of the held lines that are data, and what the user should be told."""
        if not self._held:
            return b"", None
        cells = split_cells(as_utf8(self._held)[0], self._dialect.delimiter)
        rows, doubt = [cells.row(index) for index in range(len(cells.lines))], None
        labels = [self._label(row) for row in rows]
        is_data = [
            not label and np.isfinite(self._numbers(row)[0]).any()
            for row, label in zip(rows, labels, strict=True)
        ]
        for index, (row, label, line) in enumerate(zip(rows, labels, cells.lines, strict=True)):
            where = f"Line {first_line + line + 1} of {file}"
            if not any(is_data[index + 1 :]) and self._sums_up(row, bool(label)):
                rest = ", with the rows below it" if rows[index + 1 :] else ""
                data = b"".join(each + b"\n" for each in self._held.split(b"\n")[:line])
                return data, f"{where} sums up the rows above it, and was left out{rest}"
            if _TOTAL.fullmatch(folded(label)):
                doubt = (
                    f"{where} is labelled {label!r}, but is not the sum of the rows above it, and "
                    "was read as data. Remove any totals and subtotals"
                )
            self.add(Sums.of(self._numbers(row)[0][:, None]))
        return self._held, doubt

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

    def _label(self, row: pa.Array) -> str:
        """A cell that says something like "Total" or "Mean", if it has one."""
        for cell in row.filter(matches(row, r"^\pL")).to_pylist():
            if _TOTAL.fullmatch(folded(cell)):
                return cell
            # "average" may as well be one of a column's categories.
            if _STATISTIC.fullmatch(folded(cell)) and not self._recurs(cell):
                return cell
        return ""

    def _recurs(self, cell: str) -> bool:
        whole = rb"(?<!\w)" + re.escape(cell.encode()) + rb"(?!\w)"
        return len(list(itertools.islice(re.finditer(whole, self._before + self._held), 2))) > 1

    def _numbers(self, row: pa.Array) -> tuple[Floats, Floats]:
        """Its values in the summed columns, and how far rounding may have moved each."""
        dialect = self._dialect
        padded = pa.concat_arrays([row, pa.repeat("", dialect.width)])
        cells = padded.take(np.array(dialect.head.summed, np.intp))
        fractions = (re.search(rf"[{dialect.decimal or '.'}](\d*)", str(cell)) for cell in cells)
        decimals = np.array([len(found[1]) if found else 0 for found in fractions])
        return to_numbers(cells, dialect.decimal, dialect.na)[0], 0.5 * 0.1**decimals

    def _sums_up(self, row: pa.Array, labelled: bool) -> bool:
        """With a label, some column's sum or mean is enough; without, it must be beyond chance."""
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
            return bool(stands_out.any() or 2 * (is_sum | is_mean).sum() > telling.sum())
        if telling.sum() == 1:
            return bool((stands_out & (above.nonzero >= 10)).any())
        return bool(stands_out.any() and is_sum.sum() >= max(2, telling.sum() / 2))
