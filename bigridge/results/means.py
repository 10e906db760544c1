"""Predicted means: one pass over the new rows in any chunking, with no training data."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.blocks.source import Source
from bigridge.design.frame import Frame
from bigridge.engine.executor import Executor
from bigridge.engine.footprint import Form
from bigridge.engine.schedule import schedule_grid, schedule_sparse_grid
from bigridge.engine.tiles import product_form, read_ahead, read_tile
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.tile import Tile
from bigridge.results.cohort_fit import CohortFit, coefficients
from bigridge.routes.reduction import Reduction

Plane: TypeAlias = tuple[Frame, Floats]
"""A cohort's frame, and its β (p, q) in the data's units."""


def planes_of(fits: Sequence[CohortFit]) -> list[Plane]:
    return list(zip((fit.cohort.frame for fit in fits), coefficients(fits), strict=True))


def stream_means(reduction: Reduction, planes: Sequence[Plane], new: NewRows) -> Iterator[Floats]:
    """Yield ŷ (b, q) for consecutive blocks of rows."""
    resources = reduction.resources(new.x.portable)
    schedule = schedule_sparse_grid if new.x.is_sparse else schedule_grid
    grid = schedule(new.x, 8 * reduction.layout.n_responses, resources)
    form = product_form(new.x, reduction.layout.n_responses)
    job = _ProductJob(new.x, new.missing, planes, form, grid.tile_bytes)
    executor = Executor(resources, grid.tasks, "Predicting", grid.peak)
    products = executor.stream(job, grid.cells, grid.results_at_once)
    effects = [(frame, frame.covariate_coef(coef)) for frame, coef in planes]
    reader, order = NewRowReader(new), reduction.order
    for rows in grid.rows:
        covariates, baselines = reader.covariates(rows), []
        for frame, gamma in effects:
            baselines.append(frame.y_centre + (covariates - frame.covariate_centre) @ gamma)
        means = np.hstack(baselines)
        for product in itertools.islice(products, len(grid.columns)):
            means += product
        yield means[:, order]
    next(products, None)  # lets the pass close its progress bar


@dataclass(frozen=True)
class _ProductJob:
    """(x - x̄) β for rectangles of X."""

    x: Source
    missing: str
    planes: Sequence[Plane]
    form: Form
    tile_bytes: int

    def __call__(self, cells: Iterable[tuple[slice, slice]]) -> list[Floats]:
        blocks = read_ahead(lambda cell: read_tile(self.x, *cell, self.form), cells)
        return [self._of_block(block, rows.start, columns) for (rows, columns), block in blocks]

    def _of_block(self, block: Tile, first_row: int, columns: slice) -> Floats:
        if self.form != "dense":
            return self._of_tile(block, first_row, columns)
        tiles = spans(block.shape[0], max(1, self.tile_bytes // (8 * block.shape[1])))
        return np.vstack(
            [self._of_tile(block.rows(tile), first_row + tile.start, columns) for tile in tiles]
        )

    def _of_tile(self, tile: Tile, first_row: int, columns: slice) -> Floats:
        corner = first_row, columns.start
        return np.hstack(
            [
                frame.centred_new(self.x, tile, corner, self.missing).matmat(coef[columns])
                for frame, coef in self.planes
            ]
        )
