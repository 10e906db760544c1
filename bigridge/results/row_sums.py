"""A pass over new rows in any chunking, which adds up some numbers for each across its columns."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, span_length, spans
from bigridge.blocks.source import Source
from bigridge.engine.executor import Executor
from bigridge.engine.footprint import Form
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import schedule_grid, schedule_sparse_grid
from bigridge.engine.tiles import read_ahead, read_tile
from bigridge.kernels.tile import Tile
from bigridge.results.missing_calls import MissingCalls

TileFunction: TypeAlias = Callable[[Tile, int, slice], Floats]
"""From a tile, its first row and its columns to their part (b, k) of each row's sums."""


def row_sums(
    x: Source,
    function: TileFunction,
    form: Form,
    width: int,
    resources: Resources,
    calls: MissingCalls | None,
    is_secondary: bool = False,
) -> Iterator[tuple[slice, Floats]]:
    """Yield consecutive rows, with their `width` sums each. Their gaps are added to any `calls`.

    A secondary pass runs in step with another, which keeps the progress bar and most of the memory.
    """
    if is_secondary:
        resources = replace(resources, progress=False, threads=max(1, resources.threads // 2))
    schedule = schedule_sparse_grid if x.is_sparse else schedule_grid
    grid = schedule(x, 8 * (width + bool(calls)), resources)
    job = _Job(x, function, form, grid.tile_bytes, counts_gaps=bool(calls))
    executor = Executor(resources, grid.tasks, "Predicting", grid.peak)
    at_once = grid.tasks * resources.processes if is_secondary else grid.results_at_once
    parts = executor.stream(job, grid.cells, at_once)
    for rows in grid.rows:
        sums, gaps = np.zeros((span_length(rows), width)), np.zeros(span_length(rows), np.intp)
        for columns, part in zip(
            grid.columns, itertools.islice(parts, len(grid.columns)), strict=True
        ):
            sums += part.sums
            if calls:
                gaps += part.gaps_by_row
                calls.add_columns(columns, part.is_called)
        if calls:
            calls.add_rows(gaps)
        yield rows, sums
    next(parts, None)  # lets the pass close its progress bar


class _Part(NamedTuple):
    sums: Floats
    gaps_by_row: Indices
    is_called: Mask  # for each column, whether any of these rows has a value


@dataclass(frozen=True)
class _Job:
    x: Source
    function: TileFunction
    form: Form
    tile_bytes: int
    counts_gaps: bool

    def __call__(self, cells: Iterable[tuple[slice, slice]]) -> list[_Part]:
        blocks = read_ahead(lambda cell: read_tile(self.x, *cell, self.form), cells)
        return [self._of_block(block, rows.start, columns) for (rows, columns), block in blocks]

    def _of_block(self, block: Tile, first_row: int, columns: slice) -> _Part:
        n_rows, n_columns = block.shape
        if self.form == "dense":
            tiles = spans(n_rows, max(1, self.tile_bytes // (8 * n_columns)))
            sums = np.vstack(
                [self.function(block.rows(at), first_row + at.start, columns) for at in tiles]
            )
        else:
            sums = self.function(block, first_row, columns)
        if not self.counts_gaps:
            return _Part(sums, np.empty(0, np.intp), np.empty(0, bool))
        is_called = block.gap_sums(np.ones((n_rows, 1)))[:, 0] < n_rows
        return _Part(sums, block.gaps_by_row(), is_called)
