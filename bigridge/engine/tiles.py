"""Read a task's blocks one ahead, and cut them into tiles that stay in cache."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from bigridge.arrays import Block, Item, Mask, even_spans, shifted, span_length, spans
from bigridge.blocks.dataset import Dataset, RowReader, RowValues, find_gaps
from bigridge.blocks.source import MISSING_CALL, Source
from bigridge.engine.executor import Result
from bigridge.numerics.products import Operand, is_sparse
from bigridge.numerics.sweeps import MaskedTile

_WORTHWHILE_DENSITY = 0.03  # SciPy's product beats a dense syrk below about this


def read_ahead(
    read: Callable[[Item], Result], blocks: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Yield each block with its data, while another thread reads the next one."""
    remaining = iter(blocks)
    with ThreadPoolExecutor(1) as reader:

        def start_next() -> list[tuple[Item, Future[Result]]]:
            return [(block, reader.submit(read, block)) for block in itertools.islice(remaining, 1)]

        pending = start_next()
        while pending:
            block, data = pending[0][0], pending.pop()[1].result()
            pending = start_next()
            yield block, data


def row_tiles(
    dataset: Dataset, blocks: Iterable[slice], tile_length: int, missing: str, sparse: bool = False
) -> Iterator[tuple[slice, Block, RowValues, Mask | None]]:
    """Yield each tile's rows, its part of X and of the other arrays, and the gaps in X.

    If `missing` is "drop", a row with a gap counts as having no response.
    With `sparse`, a block that is quicker to multiply as a sparse array comes whole, as one.
    """
    reader, columns = RowReader(dataset), slice(0, dataset.x.shape[1])

    def read(rows: slice) -> tuple[Operand, RowValues]:
        return _read(dataset.x, sparse, rows, columns), reader.read(rows)

    for rows, (x, values) in read_ahead(read, blocks):
        if is_sparse(x):
            yield rows, x, values, None
            continue
        for tile in spans(span_length(rows), tile_length):
            part = values.take(tile)
            corner = rows.start + tile.start, 0
            gaps = find_gaps(dataset.x, x[tile], corner, missing != "error", part.used)
            if gaps is not None and missing == "drop":
                observed = part.observed & ~gaps.any(axis=1, keepdims=True)
                part, gaps = part._replace(observed=observed), None
            yield shifted(tile, rows.start), x[tile], part, gaps


def column_tiles(
    x: Source, blocks: Iterable[slice], tile_length: int, sparse: bool = False
) -> Iterator[tuple[slice, Block]]:
    """Yield each tile's columns and its part of X. `sparse` is as in `row_tiles`."""
    for columns, block in read_ahead(partial(_read, x, sparse, slice(0, x.shape[0])), blocks):
        width = span_length(columns)
        for tile in even_spans(width, width if is_sparse(block) else tile_length):
            yield shifted(tile, columns.start), block[:, tile]


def masked_tiles(
    x: Source, blocks: Iterable[slice], tile_length: int, sparse: bool = False
) -> Iterator[tuple[slice, Operand]]:
    """`column_tiles` as `MaskedTile`s, whose gaps are what is not finite. Genotypes stay int8.

    A sparse tile has no gaps, and comes as it is.
    """
    calls = x.calls()
    for columns, tile in column_tiles(calls or x, blocks, tile_length, sparse):
        if is_sparse(tile):
            yield columns, tile
        elif calls:
            yield columns, MaskedTile.of(tile, tile == MISSING_CALL)
        elif tile.dtype.kind == "f":
            yield columns, MaskedTile.of(tile, ~np.isfinite(tile))
        else:
            yield columns, MaskedTile(tile)


def _read(source: Source, sparse: bool, rows: slice, columns: slice) -> Operand:
    """A float64 CSR array if that is wanted, multiplies faster and is finite; else dense."""
    if not sparse or source.density > _WORTHWHILE_DENSITY:
        return source.read(rows, columns)
    block = source.read_sparse(rows, columns)
    return block.tocsr().astype(float) if np.isfinite(block.data).all() else block.toarray()
