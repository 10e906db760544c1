"""Each column's weighted mean and variance, in a pass that follows any chunking."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from bigridge.arrays import Floats, reciprocal, spans
from bigridge.blocks.dataset import Dataset, RowReader, find_gaps
from bigridge.engine.executor import Executor
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_grid
from bigridge.numerics.moments import centre_columns


class ColumnSums:
    """Over the values present, pooled pairwise."""

    def __init__(self, n_columns: int) -> None:
        self.present, self.mean, self.squares, self.weight = np.zeros((4, n_columns))

    def pool(
        self, columns: slice, present: Floats, mean: Floats, squares: Floats, weight: Floats | float
    ) -> None:
        difference = mean - self.mean[columns]
        share = present * reciprocal(self.present[columns] + present)
        self.squares[columns] += squares + difference**2 * self.present[columns] * share
        # The first values give the mean exactly, where a rounded share of 1 would not.
        step = np.where(self.present[columns] > 0, share, np.sign(present))
        self.mean[columns] += difference * step
        self.present[columns] += present
        self.weight[columns] += weight

    def absorb(self, other: ColumnSums) -> None:
        self.pool(slice(None), other.present, other.mean, other.squares, other.weight)


def means_and_variances(dataset: Dataset, impute: bool, runtime: Runtime) -> tuple[Floats, Floats]:
    """Means and variances (p,), over the rows that have a response, with gaps at the means."""
    sums_bytes = 32 * dataset.x.shape[1]
    resources = runtime.for_pass(dataset.portable, held=sums_bytes * runtime.local().threads)
    grid = schedule_grid(dataset.x, 8 * (dataset.y.shape[1] + dataset.n_covariates + 1), resources)
    job = partial(_sum_cells, dataset.preloaded(), impute, grid.tile_bytes)
    sums = Executor(resources, grid.tasks, "Scaling", grid.peak).fold(job, grid.cells)
    return sums.mean, sums.squares * reciprocal(sums.weight)


def _sum_cells(
    dataset: Dataset, impute: bool, tile_bytes: int, cells: Iterable[tuple[slice, slice]]
) -> ColumnSums:
    sums, reader = ColumnSums(dataset.x.shape[1]), RowReader(dataset)
    for rows, columns in cells:
        block, values = dataset.x.read(rows, columns), reader.read(rows)
        for tile in spans(len(block), max(1, tile_bytes // (8 * block.shape[1]))):
            used, corner = values.used[tile], (rows.start + tile.start, columns.start)
            gaps = find_gaps(dataset.x, block[tile], corner, impute, used)
            if used.any():
                weights, gaps = values.weights[tile][used], None if gaps is None else gaps[used]
                centred, mean = centre_columns(block[tile][used], weights, gaps)
                present = np.full(len(mean), weights.sum()) if gaps is None else weights @ ~gaps
                sums.pool(columns, present, mean, weights @ centred**2, weights.sum())
    return sums
