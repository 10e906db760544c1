"""Each column's weighted mean and variance, in a pass that follows any chunking."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.engine.executor import Executor
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_grid
from bigridge.engine.tiles import checked_gaps, read_tile
from bigridge.kernels.moments import ColumnSums, column_sums


@dataclass
class _Sums:
    """`weight` is that of all the rows used, also those in which a column has a gap."""

    columns: ColumnSums
    weight: float = 0.0

    def absorb(self, other: _Sums) -> None:
        self.columns.absorb(other.columns)
        self.weight += other.weight


def means_and_variances(dataset: Dataset, impute: bool, runtime: Runtime) -> tuple[Floats, Floats]:
    """Means and variances (p,), over the rows that have a response, with gaps at the means."""
    sums_bytes = 32 * dataset.x.shape[1]
    resources = runtime.for_pass(dataset.portable, held=sums_bytes * runtime.local().threads)
    grid = schedule_grid(dataset.x, 8 * (dataset.y.shape[1] + dataset.n_covariates + 1), resources)
    job = partial(_sum_cells, dataset.preloaded(), impute, grid.tile_bytes)
    sums = Executor(resources, grid.tasks, "Scaling", grid.peak).fold(job, grid.cells)
    return sums.columns.mean, sums.columns.scatter / (sums.weight or 1)


def _sum_cells(
    dataset: Dataset, impute: bool, tile_bytes: int, cells: Iterable[tuple[slice, slice]]
) -> _Sums:
    sums, reader = _Sums(ColumnSums.empty(dataset.x.shape[1], 0)), RowReader(dataset)
    for rows, columns in cells:
        block, values = read_tile(dataset.x, rows, columns, "dense"), reader.read(rows)
        if columns.start == 0:
            sums.weight += float(values.weights @ values.used)
        for span in spans(block.shape[0], max(1, tile_bytes // (8 * block.shape[1]))):
            tile, used = block.rows(span), values.used[span]
            checked_gaps(dataset.x, tile, (rows.start + span.start, columns.start), impute, used)
            if used.any():
                with np.errstate(over="ignore", invalid="ignore"):  # the fit names the column
                    own = column_sums(tile.where(used), values.weights[span][used])
                    sums.columns.absorb(own, columns)
    return sums
