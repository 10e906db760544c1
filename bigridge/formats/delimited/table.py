"""Delimited files as one table, parsed once and in parallel."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigridge.arrays import Item
from bigridge.blocks.names import NameIndex, folded
from bigridge.blocks.source import Source
from bigridge.engine.progress import progress_bar
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError, DataWarning
from bigridge.formats.delimited.cells import BadLine, to_labels
from bigridge.formats.delimited.dialect import Dialect, sniff
from bigridge.formats.delimited.footer import Footer
from bigridge.formats.delimited.lines import FALLBACK_ENCODING, line_blocks
from bigridge.formats.delimited.parse import Parsed, Parser
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.delimited.spool import Batch, Spool, SpooledColumns
from bigridge.formats.format import Location, label_of
from bigridge.formats.table import BaseTable, Kind, Text

_BLOCK_BYTES, _MIN_BLOCK_BYTES = 2**21, 2**14
_BYTES_PER_BYTE_PARSED = 64  # short cells cost this much as strings, indices and floats
_ENCODED = pa.dictionary(pa.int32(), pa.string())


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
        self._dialects = [sniff(file, given, expected) for file in files]
        first = self._dialects[0]
        self.names, self.columns = first.names, _counted_columns(first)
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
        self.paths = [Path(file.container) for file in files]
        self.origin = {"data": list(map(str, files)), **self._settled()}
        self._is_text = first.head.text.copy()
        self._places: dict[int, int] = {}
        self._text: dict[int, pa.ChunkedArray] = {}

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
        places = np.array([self._places[column] for column in columns], np.intp)
        files = list(map(str, self._files))
        address = {"text": files, "format": self._settled(), "columns": list(columns)}
        source = SpooledColumns(self._spool, self.label, places, columns, address)
        source.paths, source.column_names = self.paths, self.names_of(columns)
        return source

    def values(self, column: int) -> Text:
        self.prepare([], [column])
        return to_labels(self._text[column].cast(pa.string()), self._given.na)

    def verbatim(self, column: int) -> Text:
        self.prepare([], [column])
        return to_labels(self._text[column].cast(pa.string()), na=())

    def prepare(self, columns: Sequence[int], text: Sequence[int] = ()) -> None:
        wanted = np.array(list(dict.fromkeys(columns)), np.intp)
        numbers = wanted[~self._is_text[wanted]].tolist()
        worded = wanted[(self._is_text | self._dialects[0].head.boolean)[wanted]].tolist()
        text = [column for column in dict.fromkeys([*text, *worded]) if column not in self._text]
        if self._places.keys() >= set(numbers):
            numbers = []
        if numbers or text or self.n_rows is None:
            self._parse(numbers, text)
        if late := [column for column in numbers if self._is_text[column]]:
            self._parse([], late)

    def _parse(self, numbers: list[int], text: list[int]) -> None:
        """One pass over the files."""
        spool, head = Spool(), self._dialects[0].head
        pieces: list[list[Text]] = []
        undecided = [column for column in numbers if head.empty[column] or head.boolean[column]]
        with progress_bar("Parsing", None, self._resources.progress) as advance:
            for index, file in enumerate(self._files):
                wanted = (self._in_file(index, each) for each in (numbers, text, undecided))
                parser = Parser(self._dialects[index], *wanted)
                for batch, parsed in self._parse_file(file, parser, spool):
                    spool.batches.append(batch)
                    pieces.append(parsed.text)
                    self._is_text[[numbers[place] for place in parsed.worded]] = True
                    advance(1)
        self.n_rows = sum(batch.n_rows for batch in spool.batches)
        if numbers or not self._places:
            self._spool = spool
            self._places = {column: place for place, column in enumerate(numbers)}
        for place, column in enumerate(text):
            self._text[column] = pa.chunked_array([piece[place] for piece in pieces], _ENCODED)

    def _parse_file(
        self, file: Location, parser: Parser, spool: Spool
    ) -> Iterator[tuple[Batch, Parsed]]:
        threads = self._resources.threads
        affordable = self._resources.memory // threads // _BYTES_PER_BYTE_PARSED
        size = min(_BLOCK_BYTES, max(_MIN_BLOCK_BYTES, affordable))
        line, footer = parser.dialect.first_line, Footer(parser.dialect)
        blocks = _after_lines(line_blocks(file, self._given.encoding, size), line)
        parse = partial(_parse_and_store, parser, spool)

        def results() -> Iterator[tuple[int, int, Parsed]]:
            yield from _in_parallel(parse, footer.held_back(blocks), threads)
            rows, finding = footer.settled(f"{file}", line)
            if finding and finding not in self.notes:
                self.notes.append(finding)
                warnings.warn(finding, DataWarning, stacklevel=2)
            if rows:
                yield parse(rows)

        try:
            for offset, n_rows, parsed in results():
                footer.add(parsed.sums)
                yield Batch(offset, n_rows, str(file), line, parsed.lines), parsed
                line += parsed.n_lines
        except BadLine as bad:
            raise bad.in_file(file, line) from None

    def _in_file(self, index: int, columns: list[int]) -> list[int]:
        """Where the first file's `columns` are in another."""
        first, other, file = self._dialects[0], self._dialects[index], self._files[index]
        if index == 0:
            return columns
        theirs = _counted_columns(other)
        if len(theirs) != len(self.columns):
            raise BigridgeError(
                f"{file} has {len(theirs):,} columns, but {self._files[0]} has "
                f"{len(self.columns):,}. Pass files with the same columns."
            )
        if first.names and other.names and first.names != other.names:
            wanted = [first.names[column] for column in self.columns]
            theirs = NameIndex(other.names, str(file)).find_all(wanted)
        places = {0: 0} | dict(zip(self.columns, theirs, strict=True))
        return [places[column] for column in columns]

    def _settled(self) -> dict[str, object]:
        """The format, with what the names asked for helped to decide."""
        headers = {dialect.names is not None for dialect in self._dialects}
        return asdict(self._given) | ({"header": headers.pop()} if len(headers) == 1 else {})


def _counted_columns(dialect: Dialect) -> list[int]:
    first = 1 if dialect.row_names else 0
    return [column for column in range(first, dialect.width) if column not in dialect.empty]


def _parse_and_store(parser: Parser, spool: Spool, block: bytes) -> tuple[int, int, Parsed]:
    parsed = parser(block)
    offset, n_rows = spool.write(parsed.numbers), parsed.numbers.shape[1]
    return offset, n_rows, parsed._replace(numbers=np.empty(0))


def _in_parallel(
    function: Callable[[bytes], Item], blocks: Iterable[bytes], threads: int
) -> Iterator[Item]:
    """In order, and without reading far ahead."""
    pending: deque[Future[Item]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            pending.append(pool.submit(function, block))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _after_lines(blocks: Iterable[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *skipped, block = block.split(b"\n", count)
            count -= len(skipped)
        if block:
            yield block
