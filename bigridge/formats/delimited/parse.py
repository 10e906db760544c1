"""Parse one block of lines: with pyarrow's CSV reader if it is plain, else cell by cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bigridge.arrays import Floats, Indices, Mask
from bigridge.errors import listing
from bigridge.formats.arrow.buffers import from_numpy, strings
from bigridge.formats.delimited.cells import MISSING, matches, to_numbers
from bigridge.formats.delimited.dialect import Dialect
from bigridge.formats.delimited.splitting import WHITESPACE, BadLine, Cells, split_cells, trimmed
from bigridge.formats.statistic_rows import STATISTIC_LABEL

_MAX_ARROW_WIDTH = 2000  # its cost for each column of each block outweighs the parsing beyond this
_NOTE = r"(?i)^(sources?|notes?) ?:"
_NONE = np.empty(0, np.intp)


class Parsed(NamedTuple):
    numbers: Floats  # (columns, rows)
    text: pa.Array  # column after column; dictionary-encoded, since it stays in memory
    n_lines: int
    lines: Indices | None  # where each row starts, unless that is just its index
    worded: Indices  # places among the numbers of undecided columns that hold words
    remarks: Indices  # the lines that were left out, as statistics or as notes


@dataclass(frozen=True)
class Parser:
    """The arrays hold places in a row, but for `undecided`.

    Attributes:
        extra: Further numbers, which follow the others. A word among them is read as NaN.
        undecided: Marks those of the `numbers` that may yet turn out to be text.
    """

    dialect: Dialect
    numbers: Indices
    extra: Indices
    text: Indices
    undecided: Mask

    def __call__(self, block: bytes) -> Parsed:
        n_lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        return self._with_arrow(block, n_lines) or self._cell_by_cell(block, n_lines)

    @cached_property
    def _starts_with_number(self) -> bool:
        """Whether a word in a row's first cell is out of place, and so may head a statistic."""
        head, first = self.dialect.head, self.dialect.used.start
        return (
            bool(self.dialect.used)
            and first in self._numeric
            and not (head.text[first] or head.empty[first] or head.boolean[first])
        )

    @cached_property
    def _numeric(self) -> Indices:
        return np.append(self.numbers, self.extra)

    @cached_property
    def _arrow_options(self) -> tuple[list[str], csv.ParseOptions, csv.ConvertOptions]:
        names = list(map(str, range(self.dialect.width)))
        types = {names[column]: pa.float64() for column in self._numeric}
        types |= {names[column]: pa.string() for column in (*self.text, *self.dialect.empty)}
        convert = csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=[*MISSING, "nan", "null", *(self.dialect.na or ())],
            decimal_point=self.dialect.decimal or ".",
        )
        return names, csv.ParseOptions(delimiter=self.dialect.delimiter), convert

    def _with_arrow(self, block: bytes, n_lines: int) -> Parsed | None:
        """None if anything is out of the ordinary; the careful path then copes or explains."""
        if self.dialect.width > _MAX_ARROW_WIDTH or len(self._numeric) == 0:
            return None
        names, *options = self._arrow_options
        reading = csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names)
        try:
            table = csv.read_csv(pa.py_buffer(block), reading, *options).combine_chunks()
        except pa.ArrowInvalid:
            return None
        margins = (table[str(column)] for column in self.dialect.empty)
        if len(table) != n_lines or not all(matches(each, "^$").all() for each in margins):
            return None
        text = [trimmed(table[str(column)].chunk(0)) for column in self.text]
        if any(pc.any(pc.match_substring(each, '"')).as_py() for each in text):
            return None  # a space before a quote
        batch = table.select(range(len(self._numeric))).to_batches()[0]
        for column, cells in zip(self.text, text, strict=True):
            if (place := batch.schema.get_field_index(str(column))) >= 0:
                values, unreadable = self._to_numbers(cells)
                if unreadable.any():
                    return None
                batch = batch.set_column(place, str(column), from_numpy(values, np.isnan(values)))
        numbers = batch.to_tensor(null_to_nan=True, row_major=False).to_numpy().T
        if batch[0].null_count and np.isnan(numbers).all(axis=0).any():  # perhaps an empty row
            return None
        joined = pa.concat_arrays(text) if text else strings([])
        return Parsed(numbers, joined.dictionary_encode(), n_lines, None, _NONE, _NONE)

    def _cell_by_cell(self, block: bytes, n_lines: int) -> Parsed:
        cells = split_cells(block, self.dialect.delimiter)
        is_remark = self._are_remarks(cells)
        cells, remarks = cells.take(~is_remark), cells.lines[is_remark]
        self._check_widths(cells)

        def columns(chosen: Indices) -> pa.Array:
            return cells.values.take(from_numpy((chosen[:, None] + cells.starts).ravel()))

        shape = (len(self._numeric), len(cells.lines))
        numbers, words = self._to_numbers(columns(self._numeric))
        numbers, words = numbers.reshape(shape), words.reshape(shape)
        worded = np.flatnonzero(words[: len(self.numbers)].any(axis=1))
        if len(wrong := worded[~self.undecided[worded]]):
            row, at = np.argwhere(words[wrong].T)[0]
            column = self.numbers[wrong[at]]
            problem = self._not_a_number(column, cells.row(row)[column].as_py())
            raise BadLine(cells.lines[row], problem)
        self._check_margins(cells)
        text = columns(self.text).dictionary_encode()
        return Parsed(numbers, text, n_lines, cells.lines, worded, remarks)

    def _to_numbers(self, cells: pa.Array) -> tuple[Floats, Mask]:
        return to_numbers(cells, self.dialect.decimal, self.dialect.na)

    def _are_remarks(self, cells: Cells) -> Mask:
        """The rows with a word like "Total" where a number should be, or with only a note."""
        place = np.minimum(self.dialect.used.start, cells.widths - 1)
        first = cells.values.take(from_numpy(cells.starts + place))
        if self._starts_with_number:
            return matches(first, _NOTE) | matches(first, STATISTIC_LABEL)
        return matches(first, _NOTE) & (cells.widths == 1) & (self.dialect.width > 1)

    def _check_margins(self, cells: Cells) -> None:
        for column in self.dialect.empty:
            rows = np.flatnonzero(cells.widths > column)
            filled = rows[~matches(cells.column(column), "^$")]
            if len(filled):
                raise BadLine(
                    cells.lines[filled[0]],
                    f"has a value in cell {column + 1} of {self.dialect.width}, which is empty in "
                    "the first rows and has no name. Give the file a header.",
                )

    def _check_widths(self, cells: Cells) -> None:
        """A row may differ from the others only in empty cells at its end."""
        width, needed = self.dialect.width, self.dialect.used.stop
        for row in np.flatnonzero(cells.widths != width).tolist():
            if cells.widths[row] < needed or not matches(cells.row(row)[needed:], "^$").all():
                by_spaces = self.dialect.delimiter == WHITESPACE
                spaces = " Write NA for a missing value." if by_spaces else ""
                raise BadLine(
                    cells.lines[row],
                    f"has {cells.widths[row]:,} cells where {width:,} are expected. Correct or "
                    f"remove it, or set --delimiter or --skip-rows.{spaces}",
                )

    def _not_a_number(self, column: int, value: str) -> str:
        name = f" ({self.dialect.names[column]!r})" if self.dialect.names else ""
        remedy = (
            "Correct it; or pass it as --na if it means a missing value; or name the column with "
            "--categorical if it holds categories, or with --drop."
        )
        if value.replace(",", "").replace(".", "").lstrip("-").isdigit():
            remedy = "Correct it, or name the decimal mark with --decimal."
        others = [at for at in self.numbers if self.dialect.head.stray[at] and at != column]
        if others and self.dialect.names:
            remedy += f" {listing(self.dialect.names[at] for at in others)} have words too."
        return f"has {value[:60]!r} in column {column + 1}{name}, which is not a number. {remedy}"
