"""Delimited files as one table, parsed once and in parallel."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigridge.arrays import Indices
from bigridge.blocks.names import NameIndex, folded
from bigridge.blocks.source import Source
from bigridge.engine.progress import Advance
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError, DataWarning
from bigridge.formats.delimited.cells import to_labels
from bigridge.formats.delimited.dialect import Dialect, first_blocks, sniff
from bigridge.formats.delimited.footer import Footer
from bigridge.formats.delimited.lines import FALLBACK_ENCODING, after_lines, line_blocks
from bigridge.formats.delimited.memory import Extent, release_after
from bigridge.formats.delimited.parse import Parsed, Parser
from bigridge.formats.delimited.progress import parsing_progress
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.delimited.splitting import BadLine
from bigridge.formats.delimited.spool import Batch, Spool, SpooledColumns
from bigridge.formats.format import Location, label_of
from bigridge.formats.parallel import in_parallel
from bigridge.formats.table import BaseTable, Kind, Text
from bigridge.formats.watching import OpenedFiles
from bigridge.thresholds import thresholds

_MIN_BLOCK_BYTES = 2**14
_BYTES_PER_BYTE_PARSED = 64  # short cells cost this much as strings, indices and floats
_NOT_PARSED = -1


class _TextColumn(NamedTuple):
    """A pass's text columns share one array for each block, since an array costs a kilobyte."""

    blocks: list[tuple[pa.Array, int]]  # each with its number of rows
    place: int

    def decoded(self) -> pa.ChunkedArray:
        chunks = [text.slice(self.place * n_rows, n_rows) for text, n_rows in self.blocks]
        return pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string())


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
        affordable = resources.memory // resources.threads // _BYTES_PER_BYTE_PARSED
        self._block_bytes = min(thresholds.text_block_bytes, max(_MIN_BLOCK_BYTES, affordable))
        expected = frozenset(map(folded, expected_names))
        self.paths = [Path(file.container) for file in files]
        self._opened = OpenedFiles(self.paths)  # every parse must read the same version
        with self._opened.reading():
            self._extent = Extent.of(first_blocks(files[0], given), given.delimiter)
            self._extent.require_room(str(files[0]), resources)
            self._dialects = self._sniff(expected)
        first = self._dialects[0]
        self.names, self.columns = first.names, first.counted
        self.row_names = 0 if all(dialect.row_names for dialect in self._dialects) else None
        self.notes: list[str] = [
            f"{file} is not UTF-8, and was read as {FALLBACK_ENCODING}; --encoding names another"
            for file, dialect in zip(files, self._dialects, strict=True)
            if dialect.guessed_encoding
        ]
        if first.empty and not first.names:
            self.notes.append(
                f"{self.label} has empty columns at its edges, which positions do not count"
            )
        self.origin = {"data": list(map(str, files)), **self._settled()}
        self._is_text = first.head.text.copy()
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
        source = SpooledColumns(self._spool, self.label, self._places[cells], cells, address)
        source.paths, source.column_names = self.paths, self.names_of(columns)
        return source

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
        spool, head = Spool(), self._dialects[0].head
        blocks: list[tuple[pa.Array, int]] = []
        undecided = (head.empty | head.boolean)[numbers]
        with (
            self._opened.reading(),
            parsing_progress(self._files, self._block_bytes, self._resources.progress) as advance,
        ):
            for index, file in enumerate(self._files):
                places = self._in_file(index)
                parser = Parser(self._dialects[index], places[numbers], places[text], undecided)
                for batch, parsed in self._parse_file(file, parser, spool, advance):
                    spool.batches.append(batch)
                    blocks.append((parsed.text, batch.n_rows))
                    self._is_text[numbers[parsed.worded]] = True
                    release_after(self._extent.line)
                release_after(self._extent.line)
        if len(numbers) or self.n_rows is None:
            self._spool = spool
            self._places[:] = _NOT_PARSED
            self._places[numbers] = np.arange(len(numbers))
        self.n_rows = sum(batch.n_rows for batch in spool.batches)
        for place, column in enumerate(text.tolist()):
            self._text[column] = _TextColumn(blocks, place)

    def _parse_file(
        self, file: Location, parser: Parser, spool: Spool, advance: Advance
    ) -> Iterator[tuple[Batch, Parsed]]:
        threads = self._extent.threads(self._resources)
        line, footer = parser.dialect.first_line, Footer(parser.dialect)
        blocks = line_blocks(file, self._given.encoding, self._block_bytes, advance)
        body, parse = after_lines(blocks, line), partial(_parse_and_store, parser, spool)

        def results() -> Iterator[tuple[int, int, Parsed]]:
            yield from in_parallel(parse, footer.held_back(body), threads)
            rows, finding = footer.settled(f"{file}", line)
            if finding and finding not in self.notes:
                self.notes.append(finding)
                warnings.warn(finding, DataWarning, stacklevel=2)
            # No cell of these runs over several lines, so long ones can go one at a time.
            yield from map(
                parse, io.BytesIO(rows) if self._extent.is_wide else filter(None, [rows])
            )

        try:
            for offset, n_rows, parsed in results():
                footer.add(parsed.sums)
                yield Batch(offset, n_rows, str(file), line, parsed.lines), parsed
                line += parsed.n_lines
        except BadLine as bad:
            raise bad.in_file(file, line) from None

    def _in_file(self, index: int) -> Indices:
        """Where each of the first file's columns is in another."""
        first, other, file = self._dialects[0], self._dialects[index], self._files[index]
        theirs: Sequence[int] = other.counted
        if len(theirs) != len(self.columns):
            raise BigridgeError(
                f"{file} has {len(theirs):,} columns, but {self._files[0]} has "
                f"{len(self.columns):,}. Pass files with the same columns."
            )
        if first.names and other.names and first.names != other.names:
            wanted = [first.names[column] for column in self.columns]
            theirs = NameIndex(other.names, str(file)).find_all(wanted)
        places = np.arange(first.width)  # the row names are first in both
        places[first.counted.start : first.counted.stop] = np.fromiter(theirs, np.intp)
        return places

    def _settled(self) -> dict[str, object]:
        """The format, with what the names asked for helped to decide."""
        headers = {dialect.names is not None for dialect in self._dialects}
        return asdict(self._given) | ({"header": headers.pop()} if len(headers) == 1 else {})


def _distinct(columns: Sequence[int]) -> Indices:
    """In the order in which they first come."""
    listed = np.fromiter(columns, np.intp, len(columns))
    return listed[np.sort(np.unique(listed, return_index=True)[1])]


def _parse_and_store(parser: Parser, spool: Spool, block: bytes) -> tuple[int, int, Parsed]:
    parsed = parser(block)
    offset, n_rows = spool.write(parsed.numbers), parsed.numbers.shape[1]
    return offset, n_rows, parsed._replace(numbers=np.empty(0))
