"""Read a task's blocks one ahead, in the form that is cheapest to multiply, and cut them up."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Indices, Item, Mask, even_spans, shifted, span_length
from bigridge.blocks.dataset import Dataset, RowReader, RowValues, refuse_cells
from bigridge.blocks.source import COLUMNS, ROWS, Source, oriented
from bigridge.engine.executor import Result
from bigridge.engine.footprint import Form
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.sparse import SparseTile
from bigridge.kernels.tile import Positions, Tile
from bigridge.thresholds import thresholds

_SWEEP_WORK = 64  # casting and centring a cell costs as much as so many multiply-adds
_INFINITY_REMEDY = "Correct it, or make it NaN and impute it."
_GAP_REMEDY = (
    'Fill it in; or fit with missing="mean" (--missing mean) to impute column means, or with '
    'missing="drop" to leave such rows out.'
)


def gram_form(x: Source) -> Form:
    """That in which to read X for its Gram matrix, or for as many products."""
    return "sparse" if x.density <= thresholds.most_sparse_density else dense_form(x)


def product_form(x: Source, n_vectors: int | None = None) -> Form:
    """That in which to read X for a few products. `n_vectors` is as in `dense_form`."""
    return "sparse" if x.is_sparse else dense_form(x, n_vectors)


def dense_form(x: Source, n_vectors: int | None = None) -> Form:
    """For a job that works on every cell: packed if X may be hard calls and the job repays it.

    A fit has about the work of its Gram matrix, unless it only multiplies X by `n_vectors`.
    """
    work = math.prod(x.shape) * (_SWEEP_WORK + (n_vectors or min(x.shape) / 2))
    may_be_calls = x.dtype.kind in "biu" or x.calls()
    return "packed" if may_be_calls and work >= thresholds.least_packed_work else "dense"


def is_sure_to_pack(x: Source, form: Form) -> bool:
    """Whether X is read packed, and is known to be calls. Other integers may turn out to be."""
    return form == "packed" and bool(x.calls())


def read_tile(x: Source, rows: slice, columns: slice, form: Form) -> Tile:
    """The slices must be bounded. Integers other than 0, 1 and 2 stay dense in any `form`."""
    if form == "sparse":
        return SparseTile(x.read_sparse(rows, columns))
    calls = x.calls()
    if form == "packed" and calls and calls.is_packed:
        from bigridge.kernels.packed import PackedTile  # numba is slow to import

        pieces = calls.read_packed(*(np.arange(span.start, span.stop) for span in (rows, columns)))
        return PackedTile.side_by_side(pieces, (span_length(rows), span_length(columns)))
    block = (calls or x).read(rows, columns)
    if form == "packed" and (calls or 0 <= block.min() <= block.max() <= 2):
        from bigridge.kernels.packed import PackedTile

        if packed := PackedTile.of(block):
            return packed
    return DenseTile(block, are_calls=bool(calls))


def read_lines(x: Source, axis: int, form: Form, span: slice) -> Tile:
    """Whole rows (axis 0) or whole columns (axis 1)."""
    if form == "sparse":
        return SparseTile(x.read_sparse_along(axis, span))
    return read_tile(x, *oriented(axis, span, slice(0, x.shape[1 - axis])), form)


def read_ahead(
    read: Callable[[Item], Result], blocks: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Yield each block with its data, while another thread reads the next one."""
    remaining, reader = iter(blocks), ThreadPoolExecutor(1)

    def start_next() -> list[tuple[Item, Future[Result]]]:
        return [(block, reader.submit(read, block)) for block in itertools.islice(remaining, 1)]

    pending = start_next()
    try:
        while pending:
            block, data = pending[0][0], pending.pop()[1].result()
            pending = start_next()
            yield block, data
    except BaseException:
        # After an error the garbage collector may close this, in a thread that is starting and
        # holds the lock which joining another needs.
        reader.shutdown(wait=False, cancel_futures=True)
        raise
    reader.shutdown()


def tiles_along(
    x: Source, axis: int, blocks: Iterable[slice], tile_length: int, form: Form
) -> Iterator[tuple[slice, Tile]]:
    """Yield each tile of whole rows or of whole columns, and which lines of X it has."""
    for lines, block in read_ahead(partial(read_lines, x, axis, form), blocks):
        for span, tile in _cut(block, axis, tile_length):
            yield shifted(span, lines.start), tile


class RowTile(NamedTuple):
    """b rows of X, the other values of those rows, and how many gaps each has."""

    x: Tile
    values: RowValues
    gaps: Indices

    @classmethod
    def checked(cls, x: Source, first: int, tile: Tile, values: RowValues, missing: str) -> Self:
        """Of the rows of X from `first` on. Under "drop", one with a gap has no response."""
        gaps = checked_gaps(x, tile, (first, 0), missing != "error", values.used)
        if missing == "drop" and gaps.any():
            values = values._replace(observed=values.observed & (gaps == 0)[:, None])
        return cls(tile, values, gaps)

    def rows(self, positions: Positions) -> Self:
        return type(self)(self.x.rows(positions), self.values.take(positions), self.gaps[positions])

    def where(self, kept: Mask) -> Self:
        """The rows that are `kept`. If that is all of them, nothing is copied."""
        return self if kept.all() else self.rows(np.flatnonzero(kept))


def row_tiles(
    dataset: Dataset, blocks: Iterable[slice], tile_length: int, missing: str, form: Form
) -> Iterator[tuple[slice, RowTile]]:
    """Yield each tile's rows and their values, having done with gaps as `missing` says."""
    reader = RowReader(dataset)

    def read(rows: slice) -> tuple[Tile, RowValues]:
        return read_lines(dataset.x, ROWS, form, rows), reader.read(rows)

    for rows, (block, values) in read_ahead(read, blocks):
        for span, tile in _cut(block, ROWS, tile_length):
            here = shifted(span, rows.start)
            yield here, RowTile.checked(dataset.x, here.start, tile, values.take(span), missing)


def checked_gaps(
    x: Source, tile: Tile, corner: tuple[int, int], allowed: bool, used: Mask | bool = True
) -> Indices:
    """How many gaps each row has, in a tile whose first cell is `x[corner]`.

    In the rows that are `used` an infinity is refused, and so is NaN unless it is `allowed`.
    """
    gaps = tile.gaps_by_row()

    def refuse_first(rows: Mask, is_invalid: np.ufunc, remedy: str) -> None:
        if (rows := rows & used).any():
            row = int(rows.argmax())
            values = tile.rows(slice(row, row + 1)).to_array()
            refuse_cells(x, values, is_invalid(values), (corner[0] + row, corner[1]), remedy)

    if gaps.any():
        refuse_first(tile.infinite_rows(), np.isinf, _INFINITY_REMEDY)
        if not allowed:
            refuse_first(gaps > 0, np.isnan, _GAP_REMEDY)
    return gaps


def _cut(block: Tile, axis: int, tile_length: int) -> Iterator[tuple[slice, Tile]]:
    length, part = block.shape[axis], block.columns if axis == COLUMNS else block.rows
    for span in even_spans(length, tile_length):
        yield span, block if length <= tile_length else part(span)
