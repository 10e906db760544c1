"""Columns of Arrow tables as a matrix: read in place, or from a copy in scratch."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigridge.arrays import Block, Floats, span_length
from bigridge.blocks.source import ROWS, Key, Source, cut_between, overlaps
from bigridge.files import Scratch
from bigridge.formats.arrow.columns import as_floats, as_rows
from bigridge.formats.arrow.parts import MemoryPart, TablePart
from bigridge.formats.numpy_array import RawLayout, RawSource
from bigridge.formats.typed import Place

_SCANNED_CELLS = 2**18


class NamedPart(NamedTuple):
    """A part, and its own name for each of the table's fields."""

    part: TablePart
    names: Sequence[str]


class ChosenColumns(NamedTuple):
    """Some columns; and the length of the lists, for each field that holds them."""

    places: Sequence[Place]
    widths: Mapping[int, int]

    @property
    def fields(self) -> list[int]:
        return list(dict.fromkeys(place.field for place in self.places))

    def names_in(self, named: NamedPart) -> list[str]:
        return [named.names[field] for field in self.fields]

    def fill(self, block: Floats, table: pa.Table, named: NamedPart, first_row: int) -> None:
        start = 0
        for field, places in itertools.groupby(self.places, lambda place: place.field):
            name, elements = named.names[field], [place.element for place in places]
            here = slice(start, start := start + len(elements))
            if table[name].null_count == len(table):  # whatever type the writer gave to nothing
                block[:, here] = np.nan
            elif field in self.widths:
                label = named.part.label
                rows = as_rows(table[name], self.widths[field], label, name, first_row)
                block[:, here] = rows[:, np.array(elements, np.intp)]
            else:
                block[:, here] = as_floats(table[name])[:, None]

    def scan(self, parts: Sequence[NamedPart]) -> Iterator[Floats]:
        """All the rows, a few at a time."""
        breadth = sum(self.widths.get(field, 1) for field in self.fields)
        for named in parts:
            row = 0
            for table in named.part.scan(self.names_in(named), _SCANNED_CELLS // breadth + 1):
                block = np.empty((len(table), len(self.places)))
                self.fill(block, table, named, row)
                row += len(table)
                yield block


class GroupSource(Source):
    """Reads whole groups of the columns that are asked for."""

    read_copies = 4

    def __init__(self, label: str, parts: Sequence[NamedPart], chosen: ChosenColumns) -> None:
        self._parts, self._chosen = parts, chosen
        self._groups = [
            (at, group) for at, each in enumerate(parts) for group in range(len(each.part.sizes))
        ]
        self._sizes = [size for each in parts for size in each.part.sizes]
        self._edges = list(itertools.accumulate(self._sizes, initial=0))
        in_memory = all(isinstance(each.part, MemoryPart) for each in parts)
        chunks = (1 if in_memory else max(self._sizes, default=1), 1)
        super().__init__(label, (self._edges[-1], len(chosen.places)), np.dtype(float), chunks)

    def _read(self, key: Key) -> Block:
        rows, chosen = key[0], self._chosen._replace(places=self._chosen.places[key[1]])
        block, start = np.empty((span_length(rows), len(chosen.places)), order="F"), 0
        touched = ((*self._groups[index], span) for index, span in overlaps(self._edges, rows))
        for at, found in itertools.groupby(touched if block.size else (), lambda each: each[0]):
            named, (_, groups, spans) = self._parts[at], zip(*found, strict=True)
            tables = named.part.read(chosen.names_in(named), groups)
            for table, span in zip(tables, spans, strict=True):
                here = slice(start, start := start + span_length(span))
                chosen.fill(block[here], table[span], named, span.start)
        return block

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        """A list is converted whole, however few of its elements are wanted."""
        return super().read_bytes(n_rows, max([n_columns, *self._chosen.widths.values()]))

    def cut(self, axis: int, length: int) -> list[slice]:
        by_groups = axis == ROWS and self.chunks[ROWS] > 1
        return cut_between(self._sizes, length) if by_groups else super().cut(axis, length)


class CopiedSource(RawSource):
    """A scratch copy of a stream or of stored lists, which can only be read from start to end."""

    reads_its_paths = False

    def __init__(
        self, label: str, parts: Sequence[NamedPart], chosen: ChosenColumns, dtype: str
    ) -> None:
        shape = (sum(each.part.n_rows for each in parts), len(chosen.places))
        self._scratch = Scratch()
        self._scratch.require_room(math.prod(shape) * np.dtype(dtype).itemsize, label)
        with self._scratch.writing() as folder, open(folder / "numbers", "wb") as file:
            for block in chosen.scan(parts):
                file.write(block.astype(dtype, copy=False).data)
        super().__init__(RawLayout(file.name, 0, shape, dtype, "C"), label)
