"""Sources made of other sources."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Indices, shifted, span_length, whole_chunks
from bigridge.blocks.compressed import ENTRY_BYTES, stacked, with_values
from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import (
    COLUMNS,
    ROWS,
    Address,
    Key,
    PackedCalls,
    Source,
    oriented,
    overlaps,
)
from bigridge.errors import BigridgeError
from bigridge.strides import is_column_major, take
from bigridge.thresholds import thresholds

if TYPE_CHECKING:
    from scipy.sparse import sparray


class View(Source):
    """Takes what it says of storage from the sources that it is made of."""

    reads_its_paths = False

    def __init__(
        self, parts: Sequence[Source], shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> None:
        super().__init__(parts[0].label, shape, dtype, chunks)
        self.parts = parts
        self.paths = [path for part in parts for path in part.paths]
        self.holds_integers = all(part.holds_integers for part in parts)
        self.is_unpacked = any(part.is_unpacked for part in parts)
        self.saved_by_copy = all(part.saved_by_copy for part in parts)

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return all(part.portable for part in self.parts)

    @property
    def is_at_hand(self) -> bool:
        return all(part.is_at_hand for part in self.parts)

    def inspect(self) -> Iterator[str]:
        for part in self.parts:
            yield from part.inspect()

    def _over_calls(self) -> Source | None:
        """`calls`, for a view that would carry a missing call through as it does NaN."""
        parts = [calls for part in self.parts if (calls := part.calls())]
        if len(parts) < len(self.parts):
            return None
        view = copy.copy(self)
        view.parts, view.dtype = parts, np.dtype("i1")
        return view


class Stack(View):
    """Sources end to end along one axis."""

    def __init__(self, parts: Sequence[Source], axis: int) -> None:
        first, across = parts[0], 1 - axis
        for part in parts:
            if part.shape[across] != first.shape[across]:
                raise BigridgeError(
                    f"Cannot stack {part.label}, of shape {part.shape}, on {first.label}, of "
                    f"shape {first.shape}. The parts of a list must agree in rows or in columns."
                )
        self.axis = axis
        matched = _match_names(parts) if axis == ROWS else parts
        self._edges = list(itertools.accumulate((part.shape[axis] for part in parts), initial=0))
        shape = list(first.shape)
        shape[axis] = self._edges[-1]
        is_vector = axis == ROWS and all(part.is_vector for part in parts)
        dtype = np.result_type(*(part.dtype for part in parts))
        chunks = np.max([part.chunks for part in matched], axis=0).tolist()
        super().__init__(matched, shape[:1] if is_vector else shape, dtype, chunks)
        self.label = f"the stack of {first.label} and {len(parts) - 1} more"
        self.read_copies = max(2, *(part.read_copies for part in self.parts))
        stored = sum(part.density * part.shape[axis] for part in self.parts)
        self.density = stored / self.shape[axis] if self.shape[axis] else 1.0
        sparse = [part for part in self.parts if part.density < 1] or self.parts
        largest = max(sparse, key=lambda part: part.sparse_bytes(*part.shape))
        self.compressed_axis = largest.compressed_axis
        names = [part.column_names for part in parts]
        if all(names):
            side_by_side = itertools.chain.from_iterable(filter(None, names))
            self.column_names = names[0] if axis == ROWS else tuple(side_by_side)

    def _read(self, key: Key) -> Block:
        blocks = [part.read(*window) for part, window in self._windows(*key)]
        block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=self.axis)
        return block[:, 0] if self.is_vector else block

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        blocks = [part.read_sparse(*window) for part, window in self._windows(rows, columns)]
        return stacked(blocks, self.axis)

    def line_sizes(self, axis: int) -> Indices:
        sizes = (part.line_sizes(axis) for part in self.parts)
        return np.concatenate(list(sizes)) if axis == self.axis else reduce(np.add, sizes)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        dense = super().read_bytes(n_rows, n_columns)
        return dense + (self.sparse_read_bytes(n_rows, n_columns) if self.density < 1 else 0)

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        length, breadth = oriented(self.axis, n_rows, n_columns)

        def reading(part: Source) -> int:
            lines = min(length, part.shape[self.axis])
            if length < self.shape[self.axis] and part.density > self.density:
                lines = min(lines, math.ceil(length * self.density / part.density))  # cut by size
            return part.sparse_read_bytes(*oriented(self.axis, lines, breadth))

        return max(map(reading, self.parts)) + 2 * self.sparse_bytes(n_rows, n_columns)

    def calls(self) -> Source | None:
        return self._over_calls()

    @property
    def is_packed(self) -> bool:
        return self.axis == COLUMNS and all(part.is_packed for part in self.parts)

    def read_packed(self, rows: Indices, columns: Indices) -> Iterator[PackedCalls]:
        owners = np.searchsorted(self._edges, columns, side="right") - 1
        for run in np.split(np.arange(len(columns)), 1 + np.flatnonzero(np.diff(owners))):
            owner = owners[run[0]]
            yield from self.parts[owner].read_packed(rows, columns[run] - self._edges[owner])

    def _windows(
        self, rows: slice, columns: slice = slice(0, 1)
    ) -> Iterator[tuple[Source, tuple[slice, slice]]]:
        for index, span in overlaps(self._edges, columns if self.axis else rows):
            yield self.parts[index], (rows, span) if self.axis else (span, columns)

    def cut(self, axis: int, length: int) -> list[slice]:
        if axis != self.axis:
            return super().cut(axis, length)
        placed = zip(self.parts, self._edges, strict=False)
        return [shifted(span, start) for part, start in placed for span in part.cut(axis, length)]

    def address(self) -> Address | None:
        addresses = [part.address() for part in self.parts]
        return {"stack": addresses, "axis": self.axis} if all(addresses) else None

    def describe_cell(self, row: int, column: int) -> str:
        cell = [row, column]
        index = bisect.bisect_right(self._edges, cell[self.axis]) - 1
        cell[self.axis] -= self._edges[index]
        inner = self.parts[index].describe_cell(*cell)
        if self.label == self.parts[index].label:
            return inner
        return f"{inner}, which is row {row}, column {column} of the stack"


class Selection(View):
    """Chosen rows (axis 0) or columns (axis 1) of a source, in the order given."""

    def __init__(self, source: Source, axis: int, indices: Indices) -> None:
        self._axis, self._indices = axis, indices
        self._longest_step = int(np.abs(np.diff(indices)).max(initial=1))
        shape = list(source.shape)
        shape[axis] = len(indices)
        is_vector = source.is_vector and axis == ROWS
        super().__init__([source], shape[:1] if is_vector else shape, source.dtype, source.chunks)
        self.read_copies = source.read_copies + 1
        self.density, names = source.density, source.column_names
        self.compressed_axis = source.compressed_axis
        if source.density < 1 and 0 not in self.shape:  # the fullest lines may be those chosen
            self.density = min(1.0, int(self.line_sizes(axis).sum()) / math.prod(self.shape))
        self.column_names = tuple(names[i] for i in indices) if names and axis == COLUMNS else names

    def _read(self, key: Key) -> Block:
        source, axis = self.parts[0], self._axis
        window = [*key, slice(0, 1)][:2]
        wanted = self._indices[window[axis]]
        shape = [span_length(span) for span in window]
        if source.is_sparse and 0 not in shape:  # what lies between the indices is not made dense
            block = self.read_sparse(*window).toarray().astype(self.dtype, copy=False)
            return block[:, 0] if self.is_vector else block
        block = np.empty(shape, self.dtype)
        # The indices may lie far apart, so read one bounded piece of the source at a time.
        line_bytes = max(1, span_length(window[1 - axis])) * self.dtype.itemsize
        pieces = self._pieces_of(wanted, line_bytes)
        for index, piece in enumerate(np.unique(pieces)):
            places = np.flatnonzero(pieces == piece)
            first = int(wanted[places].min())
            window[axis] = slice(first, int(wanted[places].max()) + 1)
            picked = take(source.read(*window), wanted[places] - first, axis)
            if len(places) == len(wanted):
                block = picked
                break
            if index == 0 and is_column_major(picked):
                block = np.empty(shape, self.dtype, order="F")
            block.swapaxes(0, axis)[places] = picked.swapaxes(0, axis)
        return block[:, 0] if self.is_vector else block

    def _pieces_of(self, wanted: Indices, line_bytes: int) -> Indices:
        """A number for each index, which those share that are read together."""
        source, axis = self.parts[0], self._axis
        pieces = wanted // whole_chunks(
            thresholds.selection_bytes // line_bytes, source.chunks[axis]
        )
        if axis == ROWS or source.chunks[axis] > 1 or source.is_at_hand:
            return pieces
        ordered = np.sort(wanted)
        is_after_gap = (np.diff(ordered) - 1) * line_bytes > thresholds.skipped_column_bytes
        return pieces + ordered[1:][is_after_gap].searchsorted(wanted, "right")

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        source, axis = self.parts[0], self._axis
        lines, within = oriented(axis, rows, columns)
        order = np.argsort(self._indices[lines], kind="stable")
        wanted = self._indices[lines][order]

        def picked(block: sparray, places: Indices) -> sparray:
            return block[:, places] if axis else block[places]

        # Pieces are sized for whole lines, so a read of part of each can take several at once.
        starts = self._piece_starts[:: source.shape[1 - axis] // span_length(within)]
        blocks = []
        for run in np.split(wanted, wanted.searchsorted(starts)):
            if len(run):
                window = oriented(axis, slice(int(run[0]), int(run[-1]) + 1), within)
                blocks.append(picked(source.read_sparse(*window), run - run[0]))
        block = stacked(blocks, axis)
        return block if (np.diff(order) > 0).all() else picked(block, np.argsort(order))

    @cached_property
    def _piece_starts(self) -> list[int]:
        """Where to cut the source, so that a sparse read of one piece is bounded."""
        pieces = self.parts[0].cut_sparse(self._axis, thresholds.selection_bytes // ENTRY_BYTES)
        return [piece.start for piece in pieces]

    def line_sizes(self, axis: int) -> Indices:
        sizes = self.parts[0].line_sizes(axis)
        if axis == self._axis:
            return sizes[self._indices]
        repeats = math.ceil(len(self._indices) / max(1, self.parts[0].shape[self._axis]))
        return sizes * repeats if repeats > 1 else sizes

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        source, axis = self.parts[0], self._axis
        breadth = (n_rows, n_columns)[1 - axis]
        lines = int(thresholds.selection_bytes / max(1, ENTRY_BYTES * source.density * breadth))
        lines = min(source.shape[axis], whole_chunks(lines, source.chunks[axis]))
        piece = source.sparse_read_bytes(*oriented(axis, lines, breadth))
        return piece + 3 * self.sparse_bytes(n_rows, n_columns)

    def calls(self) -> Source | None:
        return self._over_calls()

    @property
    def is_packed(self) -> bool:
        return self.parts[0].is_packed

    def read_packed(self, rows: Indices, columns: Indices) -> Iterator[PackedCalls]:
        chosen, others = oriented(self._axis, rows, columns)
        return self.parts[0].read_packed(*oriented(self._axis, self._indices[chosen], others))

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        if self.parts[0].is_sparse:
            dense = n_rows * n_columns * self.dtype.itemsize
            return 3 * dense + self.sparse_read_bytes(n_rows, n_columns)
        reach, axis = list(self.parts[0].shape), self._axis
        spanned = (n_rows, n_columns)[axis] * self._longest_step + self.chunks[axis]
        reach[axis] = min(reach[axis], spanned)
        piece = min(thresholds.selection_bytes, self.parts[0].read_bytes(*reach))
        return 2 * self.parts[0].read_bytes(n_rows, n_columns) + piece * self.read_copies

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"select": inner, "axis": self._axis, "indices": self._indices.tolist()}

    def describe_cell(self, row: int, column: int) -> str:
        cell = [row, column]
        cell[self._axis] = int(self._indices[cell[self._axis]])
        return self.parts[0].describe_cell(*cell)


def with_columns(source: Source, names: Sequence[str] | None, count: int) -> Source:
    """`source` as `count` columns, found by name where both sides have names, else by position."""
    have = source.column_names
    if names is None or have is None or tuple(names) == have:
        if source.shape[COLUMNS] != count:
            hint = " For a single row, pass X[None, :]." if source.is_vector else ""
            raise BigridgeError(
                f"{source.label} has {source.shape[COLUMNS]:,} columns, but {count:,} are "
                f"expected. Pass the columns that were fitted, in the same order.{hint}"
            )
        return source
    found = NameIndex(have, source.label).find_all(names)
    return Selection(source, COLUMNS, np.array(found, np.intp))


def _match_names(parts: Sequence[Source]) -> list[Source]:
    """Parts that list the same columns in another order are put in the first one's order."""
    return [with_columns(part, parts[0].column_names, parts[0].shape[COLUMNS]) for part in parts]


class SameShape(View):
    """Changes how a source's values are read, one cell at a time."""

    def __init__(self, source: Source, dtype: DTypeLike) -> None:
        super().__init__([source], source.stored_shape, dtype, source.chunks)
        self.column_names, self.read_copies = source.column_names, source.read_copies + 1

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(axis, length)

    def describe_cell(self, row: int, column: int) -> str:
        return self.parts[0].describe_cell(row, column)


class Vector(SameShape):
    """A matrix of one column, as the vector that it stands for."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, source.dtype)
        self.is_vector = True

    def _read(self, key: Key) -> Block:
        return self.parts[0].read(*key)[:, 0]

    def address(self) -> Address | None:
        return self.parts[0].address()


class Masked(SameShape):
    """NaN in place of the values that stand for a missing one."""

    def __init__(self, source: Source, codes: Sequence[float]) -> None:
        super().__init__(source, np.result_type(source.dtype, "f4"))
        self._codes, self.holds_integers = list(codes), False
        if 0 not in self._codes:
            self.density, self.compressed_axis = source.density, source.compressed_axis

    def _read(self, key: Key) -> Block:
        block = self._masked(self.parts[0].read(*key))
        return block[:, 0] if self.is_vector else block

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        if self.density == 1:
            return super().read_sparse(rows, columns)
        block = self.parts[0].read_sparse(rows, columns)
        return with_values(block, self._masked(block.data))

    def _masked(self, stored: Block) -> Block:
        values = stored.astype(self.dtype)
        for code in self._codes:
            values[values == code] = np.nan
        return values

    def line_sizes(self, axis: int) -> Indices:
        return super().line_sizes(axis) if self.density == 1 else self.parts[0].line_sizes(axis)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        stored = self.parts[0].read_bytes(n_rows, n_columns) if self.parts[0].density < 1 else 0
        return stored + super().read_bytes(n_rows, n_columns)

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        if self.density == 1:
            return super().sparse_read_bytes(n_rows, n_columns)
        stored = self.parts[0].sparse_read_bytes(n_rows, n_columns)
        return stored + self.sparse_bytes(n_rows, n_columns)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"mask": inner, "codes": self._codes}


class Transposed(View):
    def __init__(self, source: Source) -> None:
        super().__init__([source], source.shape[::-1], source.dtype, source.chunks[::-1])
        self.read_copies, self.density = source.read_copies, source.density
        self.compressed_axis = 1 - source.compressed_axis

    def _read(self, key: Key) -> Block:
        return self.parts[0].read(*key[::-1]).T

    def read_sparse(self, rows: slice, columns: slice) -> sparray:
        return self.parts[0].read_sparse(columns, rows).T

    def line_sizes(self, axis: int) -> Indices:
        return self.parts[0].line_sizes(1 - axis)

    def sparse_read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self.parts[0].sparse_read_bytes(n_columns, n_rows)

    def cut(self, axis: int, length: int) -> list[slice]:
        return self.parts[0].cut(1 - axis, length)

    def read_bytes(self, n_rows: int, n_columns: int) -> int:
        return self.parts[0].read_bytes(n_columns, n_rows)

    def describe_cell(self, row: int, column: int) -> str:
        return self.parts[0].describe_cell(column, row)

    def address(self) -> Address | None:
        inner = self.parts[0].address()
        return inner and {"transpose": inner}


def stored_parts(source: Source) -> set[Source]:
    """The sources that are no views, from which this one reads."""
    if not isinstance(source, View):
        return {source}
    return {stored for part in source.parts for stored in stored_parts(part)}
