"""Blocks of X in the form that is cheapest to multiply, each taken whole."""

from collections.abc import Callable

import numpy as np

from bigridge.arrays import Mask
from bigridge.blocks.dataset import Dataset, RowReader, RowValues, find_gaps
from bigridge.blocks.source import COLUMNS, MISSING_CALL, Source
from bigridge.numerics.products import Operand, is_sparse
from bigridge.numerics.sweeps import MaskedTile


def read_tile(x: Source, rows: slice, columns: slice) -> Operand:
    """A float64 compressed array if X is sparse; else a `MaskedTile`. Genotypes stay int8."""
    if x.is_sparse:
        return x.read_sparse(rows, columns).astype(float, copy=False)
    if calls := x.calls():
        values = calls.read(rows, columns)
        return MaskedTile.of(values, values == MISSING_CALL)
    values = x.read(rows, columns)
    is_whole = values.dtype.kind != "f"
    return MaskedTile(values) if is_whole else MaskedTile.of(values, ~np.isfinite(values))


def kept_rows(tile: Operand, kept: Mask) -> Operand:
    if is_sparse(tile):
        return tile if kept.all() else tile[kept]
    return tile.rows(kept)


def row_reader(dataset: Dataset, missing: str) -> Callable[[slice], tuple[Operand, RowValues]]:
    """For advancing blocks of rows. It refuses gaps, or drops their rows, as `missing` says."""
    x, reader = dataset.x, RowReader(dataset)

    def read(rows: slice) -> tuple[Operand, RowValues]:
        tile, values = read_tile(x, rows, slice(0, x.shape[COLUMNS])), reader.read(rows)
        tile = tile.tocsr() if is_sparse(tile) else tile
        has_gaps = _rows_with(tile, lambda entries: ~np.isfinite(entries)) & values.used
        if not has_gaps.any():
            return tile, values
        is_refused = has_gaps if missing == "error" else has_gaps & _rows_with(tile, np.isinf)
        if is_refused.any():
            row = rows.start + int(is_refused.argmax())
            find_gaps(x, x.read(slice(row, row + 1)), (row, 0), impute=missing != "error")
        if missing == "drop":
            values = values._replace(observed=values.observed & ~has_gaps[:, None])
        return tile, values

    return read


def _rows_with(tile: Operand, test: Callable[[Operand], Mask]) -> Mask:
    """Those that have a gap which passes the test."""
    if is_sparse(tile):
        found = np.zeros(tile.shape[0], bool)
        found[tile.indptr.searchsorted(np.flatnonzero(test(tile.data)), side="right") - 1] = True
        return found
    if tile.gaps is None:
        return np.zeros(len(tile.values), bool)
    if tile.values.dtype.kind != "f":  # a missing call stands for NaN
        return np.logical_or.reduce(tile.gaps, axis=1) & test(np.nan)
    return np.logical_or.reduce(test(tile.values), axis=1)
