"""Blocks of X in the form that is cheapest to multiply, each taken whole."""

from collections.abc import Callable

import numpy as np

from bigridge.arrays import Floats, Mask
from bigridge.blocks.compressed import filled, in_double, rows_with
from bigridge.blocks.dataset import Dataset, RowReader, RowValues, find_gaps, find_sparse_gaps
from bigridge.blocks.source import ROWS, Source
from bigridge.engine.tiles import masked
from bigridge.numerics.lines import Lines, lines_of
from bigridge.numerics.products import Operand, is_sparse, kept_rows


def read_tile(x: Source, axis: int, span: slice) -> Operand:
    """A float64 compressed array if X is sparse; else a `MaskedTile`. Genotypes stay int8."""
    if x.is_sparse:
        return in_double(x.read_sparse_along(axis, span))
    calls = x.calls()
    return masked((calls or x).read_along(axis, span), are_calls=bool(calls))


def kept_lines(
    tile: Operand, kept: Mask, centre: Floats, fill: Floats, weights: Floats, axis: int
) -> Lines:
    """`lines_of` the rows that are kept."""
    tile = kept_rows(tile, kept)
    if is_sparse(tile):
        tile = filled(tile, np.isnan(tile.data), fill)
    return lines_of(tile, centre, fill, weights, axis)


def row_reader(dataset: Dataset, missing: str) -> Callable[[slice], tuple[Operand, RowValues]]:
    """For advancing blocks of rows. It refuses gaps, or drops their rows, as `missing` says."""
    reader = RowReader(dataset)

    def read(rows: slice) -> tuple[Operand, RowValues]:
        tile, values = read_tile(dataset.x, ROWS, rows), reader.read(rows)
        has_gaps = _rows_with_gaps(dataset.x, tile, rows.start, missing != "error", values.used)
        if has_gaps is not None and missing == "drop":
            values = values._replace(observed=values.observed & ~has_gaps[:, None])
        return tile, values

    return read


def _rows_with_gaps(x: Source, tile: Operand, first: int, allowed: bool, used: Mask) -> Mask | None:
    """Infinity, and gaps that are not `allowed`, are refused in the rows that are `used`."""
    if is_sparse(tile):
        gaps = find_sparse_gaps(x, tile, (first, 0), allowed, used)
        return None if gaps is None else rows_with(tile, gaps)
    if tile.gaps is None:
        return None
    if tile.values.dtype.kind == "f":
        find_gaps(x, tile.values, (first, 0), allowed, used)
    elif not allowed:
        find_gaps(x, tile.filled(np.nan), (first, 0), allowed, used)
    return np.logical_or.reduce(tile.gaps, axis=1)
