"""Delimited files as one table, parsed once and in parallel."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigridge.arrays import Indices, Record
from bigridge.blocks.names import NameIndex, folded, have_other_columns
from bigridge.blocks.source import ROWS, Address, Source, cut_between, overlaps
from bigridge.engine.progress import Advance
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError
from bigridge.formats.codes import codes_among
from bigridge.formats.delimited.cells import to_labels
from bigridge.formats.delimited.dialect import Dialect, first_blocks, sniff
from bigridge.formats.delimited.memory import Extent, release_after
from bigridge.formats.delimited.parse import Parsed, Parser
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.delimited.splitting import BadLine
from bigridge.formats.statistic_rows import left_out_note
from bigridge.formats.table import BaseTable, Kind, Text
from bigridge.storage.lines import TextFile, after_lines
from bigridge.storage.locations import Location, label_of
from bigridge.storage.parsing import block_bytes, in_parallel, parsing_progress
from bigridge.storage.spool import Spool, SpoolSource, StoredBlock
from bigridge.storage.watching import OpenedFiles

_NOT_PARSED = -1


class _TextColumn(NamedTuple):
    """A pass's text columns share one array for each block, since an array costs a kilobyte."""

    blocks: list[tuple[pa.Array, int]]  # each with its number of rows
    place: int

    def decoded(self) -> pa.ChunkedArray:
        chunks = [text.slice(self.place * n_rows, n_rows) for text, n_rows in self.blocks]
        return pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string())


class _Batch(NamedTuple):
    """Some parsed rows. `lines` has the line on which each starts, unless they are consecutive."""

    stored: StoredBlock
    file: Location
    first_line: int
    lines: Indices | None
    has_codes: bool


class _ParsedColumns(SpoolSource):
    """`places` are where they lie in the spool, and `cells` where they lie in the file's rows."""

    is_at_hand = True

    def __init__(
        self, spool: Spool, batches: list[_Batch], places: Indices, cells: Indices, origin: Record
    ) -> None:
        super().__init__(spool, [batch.stored for batch in batches], ROWS, places)
        self._batches, self._cells, self._origin = batches, cells, origin
        self.may_hold_codes = any(batch.has_codes for batch in batches)
        self.chunks = int(np.diff(self._edges).max(initial=1)), 1

    def cut(self, axis: int, length: int) -> list[slice]:
        if axis == ROWS:
            return cut_between(np.diff(self._edges).tolist(), length)
        return super().cut(axis, length)

    def address(self) -> Address:
        return {**self._origin, "columns": self._cells.tolist()}

    def describe_cell(self, row: int, column: int) -> str:
        index, part = next(overlaps(self._edges, slice(row, row + 1)))
        batch = self._batches[index]
        line = batch.first_line + (part.start if batch.lines is None else batch.lines[part.start])
        name = f" ({self.column_names[column]!r})" if self.column_names else ""
        return f"line {line + 1}, column {self._cells[column] + 1}{name} of {batch.file}"


class DelimitedTable(BaseTable):
    """Files with the same columns, one below another. Numbers go to scratch, text to memory."""

    is_file = True

    def __init__(
        self,
        files: Sequence[Location],
        given: TextFormat,
        resources: Resources,
        expected_names: Iterable[str] = (),
    ) -> None:
        self._files, self._given, self._resources = files, given, resources
        self.label = label_of(files)
        expected = frozenset(map(folded, expected_names))
        self.paths = [Path(file.container) for file in files]
        self._opened = OpenedFiles(self.paths)  # every parse must read the same version
        with self._opened.reading():
            self._extent = Extent.of(first_blocks(files[0], given), given.delimiter)
            self._extent.require_room(str(files[0]), resources)
            self._dialects = self._sniff(expected)
        first = self._dialects[0]
        self.names, self.columns = first.names, first.counted
        self.are_side_by_side = have_other_columns(first.names, self._dialects[-1].names)
        self.row_names = 0 if all(dialect.row_names for dialect in self._dialects) else None
        self.notes: list[str] = [
            f"The row of types below the header of {file} was left out"
            for file, dialect in zip(files, self._dialects, strict=True)
            if dialect.has_types
        ]
        if first.empty and not first.names:
            self.notes.append(
                f"{self.label} has empty columns at its edges, which positions do not count"
            )
        self.origin = {"data": list(map(str, files)), **self._settled()}
        self._is_text = first.head.text.copy()
        outer = [at for at in self.outer_columns() if not first.head.empty[at]]
        self._outer = np.array(outer, np.intp)
        self._places = np.full(first.width, _NOT_PARSED)  # in the spool
        self._text: dict[int, _TextColumn] = {}

    def kind(self, column: int) -> Kind:
        if self._is_text[column]:
            return Kind.TEXT
        return Kind.BOOLEAN if self._dialects[0].head.boolean[column] else Kind.NUMBER

    def serial_columns(self) -> list[int]:
        return [column for column in self.columns if self._dialects[0].head.serial[column]]

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        self.prepare(columns)
        self.require_numbers(columns)  # one that starts empty may have turned out to be text
        cells = np.array(columns, np.intp)
        files = list(map(str, self._files))
        address = {"text": files, "format": self._settled()}
        source = _ParsedColumns(self._spool, self._batches, self._places[cells], cells, address)
        source.paths, source.column_names = self.paths, self.names_of(columns)
        return source

    def outer_numbers(self) -> Source | None:
        """Every parse stores them, whatever else is asked for."""
        self.count_rows()
        source = _ParsedColumns(self._spool, self._batches, self._outer_places, self._outer, {})
        return source if len(self._outer) else None

    def values(self, column: int) -> Text:
        self.prepare([], [column])
        return to_labels(self._text[column].decoded(), self._given.na)

    def verbatim(self, column: int) -> Text:
        self.prepare([], [column])
        return to_labels(self._text[column].decoded(), na=())

    def prepare(self, columns: Sequence[int], text: Sequence[int] = ()) -> None:
        wanted = _distinct(columns)
        numbers = wanted[~self._is_text[wanted]]
        worded = wanted[self._is_text[wanted] | self._dialects[0].head.boolean[wanted]].tolist()
        text = [column for column in dict.fromkeys([*text, *worded]) if column not in self._text]
        if (self._places[numbers] != _NOT_PARSED).all():
            numbers = numbers[:0]
        if len(numbers) or text or self.n_rows is None:
            self._parse(numbers, np.array(text, np.intp))
        if len(late := numbers[self._is_text[numbers]]):
            self._parse(numbers[:0], late)

    def _sniff(self, expected: frozenset[str]) -> list[Dialect]:
        """Files with the same names share one list of them."""
        dialects: list[Dialect] = []
        for file in self._files:
            dialect = sniff(file, self._given, expected)
            if dialects and dialect.names == dialects[0].names:
                dialect = replace(dialect, names=dialects[0].names)
            dialects.append(dialect)
            release_after(self._extent.line)
        return dialects

    def _parse(self, numbers: Indices, text: Indices) -> None:
        """One pass over the files."""
        spool, head, size = Spool(self.label), self._dialects[0].head, block_bytes(self._resources)
        extra = self._outer[~np.isin(self._outer, numbers)]
        batches: list[_Batch] = []
        blocks: list[tuple[pa.Array, int]] = []
        undecided, rows_by_file = (head.empty | head.boolean)[numbers], [0] * len(self._files)
        with (
            self._opened.reading(),
            parsing_progress(self._files, size, self._resources.progress) as advance,
        ):
            for index, file in enumerate(self._files):
                places = self._in_file(index)
                wanted = places[numbers], places[extra], places[text]
                parser = Parser(self._dialects[index], *wanted, undecided)
                for batch, parsed in self._parse_file(file, parser, spool, advance):
                    batches.append(batch)
                    blocks.append((parsed.text, batch.stored.shape[ROWS]))
                    rows_by_file[index] += batch.stored.shape[ROWS]
                    self._is_text[numbers[parsed.worded]] = True
                    release_after(self._extent.line)
        if len(numbers) or self.n_rows is None:
            self._spool, self._batches = spool, batches
            self._places[:] = _NOT_PARSED
            self._places[numbers] = np.arange(len(numbers))
            stored = np.append(numbers, extra)
            self._outer_places = np.array([np.argmax(stored == at) for at in self._outer], np.intp)
        self.n_rows, self.rows_by_file = sum(rows_by_file), rows_by_file
        for place, column in enumerate(text.tolist()):
            self._text[column] = _TextColumn(blocks, place)

    def _parse_file(
        self, file: Location, parser: Parser, spool: Spool, advance: Advance
    ) -> Iterator[tuple[_Batch, Parsed]]:
        def parse_and_store(block: bytes) -> tuple[StoredBlock, bool, Parsed]:
            parsed = parser(block)
            has_codes = bool(codes_among(parsed.numbers))
            return spool.write(parsed.numbers.T), has_codes, parsed._replace(numbers=np.empty(0))

        text, line = TextFile(file, self._given.encoding), parser.dialect.first_line
        body = after_lines(text.blocks(block_bytes(self._resources), advance), line)
        threads, remarks = self._extent.threads(self._resources), []
        try:
            for stored, has_codes, parsed in in_parallel(parse_and_store, body, threads):
                yield _Batch(stored, file, line, parsed.lines, has_codes), parsed
                remarks += (line + 1 + parsed.remarks).tolist()
                line += parsed.n_lines
        except BadLine as bad:
            raise bad.in_file(file, line) from None
        if self.n_rows is not None:  # it was parsed before, and these were noted
            return
        if not (self._given.encoding or (text.encoding or "utf").startswith("utf")):
            self.notes.append(
                f"{file} is not UTF-8, and was read as {text.encoding}; --encoding names another"
            )
        if remarks:
            self.notes.append(left_out_note(remarks, file, "Line {}"))

    def _in_file(self, index: int) -> Indices:
        """Where each of the first file's columns is in another."""
        first, other, file = self._dialects[0], self._dialects[index], self._files[index]
        in_other: Sequence[int] = other.counted
        if len(in_other) != len(self.columns):
            raise BigridgeError(
                f"{file} has {len(in_other):,} columns, but {self._files[0]} has "
                f"{len(self.columns):,}. Pass files with the same columns."
            )
        if first.names and other.names and first.names != other.names:
            wanted = [first.names[column] for column in self.columns]
            in_other = NameIndex(other.names, str(file)).find_all(wanted)
        places = np.arange(first.width)  # the row names are first in both
        places[first.counted.start : first.counted.stop] = np.fromiter(in_other, np.intp)
        return places

    def _settled(self) -> dict[str, object]:
        """The format, with what the names asked for helped to decide."""
        headers = {dialect.names is not None for dialect in self._dialects}
        return asdict(self._given) | ({"header": headers.pop()} if len(headers) == 1 else {})


def _distinct(columns: Sequence[int]) -> Indices:
    """In the order in which they first come."""
    listed = np.fromiter(columns, np.intp, len(columns))
    return listed[np.sort(np.unique(listed, return_index=True)[1])]
