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
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.moments import ColumnSums, column_sums


@dataclass
class GivenMoments:
    """Over the rows that have the response.

    Attributes:
        columns: The sums of X's columns, followed by those of y.
        weight: That of all those rows, also of one in which a column has a gap.
    """

    columns: ColumnSums
    weight: float = 0.0
    n_gaps: int = 0

    @property
    def variance(self) -> Floats:
        """With gaps at the means."""
        return self.columns.scatter / (self.weight or 1)

    def absorb(self, other: GivenMoments) -> None:
        self.columns.absorb(other.columns)
        self.weight += other.weight
        self.n_gaps += other.n_gaps


def given_moments(dataset: Dataset, impute: bool, runtime: Runtime) -> GivenMoments:
    sums_bytes = 32 * dataset.x.shape[1]
    resources = runtime.for_pass(dataset.portable, held=sums_bytes * runtime.local().threads)
    grid = schedule_grid(dataset.x, 8 * (dataset.y.shape[1] + dataset.n_covariates + 1), resources)
    job = partial(_sum_cells, dataset.preloaded(), impute, grid.tile_bytes)
    return Executor(resources, grid.tasks, "Scaling", grid.peak).fold(job, grid.cells)


def _sum_cells(
    dataset: Dataset, impute: bool, tile_bytes: int, cells: Iterable[tuple[slice, slice]]
) -> GivenMoments:
    sums, reader = GivenMoments(ColumnSums.empty(dataset.x.shape[1] + 1, 0)), RowReader(dataset)
    for rows, columns in cells:
        block, values = read_tile(dataset.x, rows, columns, "dense"), reader.read(rows)
        if columns.start == 0 and values.used.any():
            sums.weight += float(values.weights @ values.used)
            with np.errstate(over="ignore", invalid="ignore"):  # the fit names the response
                of_y = column_sums(
                    DenseTile(values.responses[values.used]), values.weights[values.used]
                )
                sums.columns.absorb(of_y, slice(-1, None))
        for span in spans(block.shape[0], max(1, tile_bytes // (8 * block.shape[1]))):
            tile, used = block.rows(span), values.used[span]
            gaps = checked_gaps(
                dataset.x, tile, (rows.start + span.start, columns.start), impute, used
            )
            sums.n_gaps += int(gaps[used].sum())
            if used.any():
                with np.errstate(over="ignore", invalid="ignore"):  # the fit names the column
                    own = column_sums(tile.where(used), values.weights[span][used])
                    sums.columns.absorb(own, columns)
    return sums
