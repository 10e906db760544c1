"""Read a task's blocks one ahead, and cut them into tiles that stay in cache."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from bigridge.arrays import Block, Item, Mask, even_spans, shifted, span_length, spans
from bigridge.blocks.compressed import in_double, rows_with
from bigridge.blocks.dataset import Dataset, RowReader, RowValues, find_gaps, find_sparse_gaps
from bigridge.blocks.source import COLUMNS, MISSING_CALL, ROWS, Source
from bigridge.engine.executor import Result
from bigridge.numerics.products import Operand, is_sparse
from bigridge.numerics.sweeps import MaskedTile

_WORTHWHILE_DENSITY = 0.03  # SciPy's product beats a dense syrk below about this


def suits_sparse_gram(source: Source) -> bool:
    return source.density <= _WORTHWHILE_DENSITY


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


def row_tiles(
    dataset: Dataset, blocks: Iterable[slice], tile_length: int, missing: str, sparse: bool = False
) -> Iterator[tuple[slice, Operand, RowValues, Mask | None]]:
    """Yield each tile's rows, its part of X and of the other arrays, and the gaps in X.

    If `missing` is "drop", a row with a gap counts as having no response.
    With `sparse`, X comes as a float64 CSR array, and its gaps are among its entries.
    """
    reader, find = RowReader(dataset), find_sparse_gaps if sparse else find_gaps

    def read(rows: slice) -> tuple[Operand, RowValues]:
        return _read(dataset.x, ROWS, sparse, rows), reader.read(rows)

    for rows, (block, values) in read_ahead(read, blocks):
        for tile in spans(span_length(rows), tile_length):
            x, part = block if tile_length >= span_length(rows) else block[tile], values.take(tile)
            gaps = find(dataset.x, x, (rows.start + tile.start, 0), missing != "error", part.used)
            if gaps is not None and missing == "drop":
                dropped = rows_with(x, gaps) if sparse else np.logical_or.reduce(gaps, axis=1)
                observed = part.observed & ~dropped[:, None]
                part, gaps = part._replace(observed=observed), None
            yield shifted(tile, rows.start), x, part, gaps


def column_tiles(
    x: Source, blocks: Iterable[slice], tile_length: int, sparse: bool = False
) -> Iterator[tuple[slice, Operand]]:
    """Yield each tile's columns and its part of X: with `sparse`, a whole block as float64 CSC."""
    for columns, block in read_ahead(partial(_read, x, COLUMNS, sparse), blocks):
        if sparse:
            yield columns, block
            continue
        for tile in even_spans(span_length(columns), tile_length):
            yield shifted(tile, columns.start), block[:, tile]


def masked_tiles(
    x: Source, blocks: Iterable[slice], tile_length: int, sparse: bool = False
) -> Iterator[tuple[slice, Operand]]:
    """`column_tiles` as `MaskedTile`s, whose gaps are what is not finite. Genotypes stay int8.

    A sparse tile comes as it is, with any gaps among its entries.
    """
    calls = x.calls()
    for columns, tile in column_tiles(calls or x, blocks, tile_length, sparse):
        yield columns, tile if is_sparse(tile) else masked(tile, are_calls=bool(calls))


def masked(block: Block, are_calls: bool) -> MaskedTile:
    if are_calls:
        return MaskedTile.of(block, block == MISSING_CALL)
    is_whole = block.dtype.kind != "f"
    return MaskedTile(block) if is_whole else MaskedTile.of(block, ~np.isfinite(block))


def _read(source: Source, axis: int, sparse: bool, span: slice) -> Operand:
    if sparse:
        return in_double(source.read_sparse_along(axis, span))
    return source.read_along(axis, span)
