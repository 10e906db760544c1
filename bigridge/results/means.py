"""Predicted means: one pass over the new rows in any chunking, with no training data."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Block, Floats, span_length, spans
from bigridge.blocks.compressed import filled, in_double
from bigridge.blocks.source import Source
from bigridge.engine.executor import Executor
from bigridge.engine.schedule import schedule_grid, schedule_sparse_grid
from bigridge.engine.tiles import read_ahead
from bigridge.inputs.new_rows import NewRowReader, NewRows, gaps_to_impute
from bigridge.numerics.products import Operand, centred_operator
from bigridge.results.cohort_fit import CohortFit, coefficients
from bigridge.routes.frame import Frame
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
    job = _ProductJob(new.x, new.missing, planes, grid.tile_bytes)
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
    tile_bytes: int

    def __call__(self, cells: Iterable[tuple[slice, slice]]) -> list[Floats]:
        if self.x.is_sparse:
            blocks = read_ahead(lambda cell: in_double(self.x.read_sparse(*cell)), cells)
            return [self._sparse_products(x, rows.start, columns) for (rows, columns), x in blocks]
        results = []
        for (rows, columns), block in read_ahead(lambda cell: self.x.read(*cell), cells):
            tiles = spans(len(block), max(1, self.tile_bytes // (8 * span_length(columns))))
            parts = [
                self._products(block[tile], rows.start + tile.start, columns) for tile in tiles
            ]
            results.append(np.concatenate(parts))
        return results

    def _products(self, x: Block, first_row: int, columns: slice) -> Floats:
        gaps = gaps_to_impute(self.x, x, (first_row, columns.start), self.missing)
        parts = [frame.centre(x, gaps, columns) @ coef[columns] for frame, coef in self.planes]
        return np.hstack(parts)

    def _sparse_products(self, x: Operand, first_row: int, columns: slice) -> Floats:
        gaps, parts = gaps_to_impute(self.x, x, (first_row, columns.start), self.missing), []
        for frame, coef in self.planes:
            own = filled(x, gaps, frame.fill[columns])
            centre = frame.x_mean[columns] * frame.intercept
            parts.append(centred_operator(own, centre).matmat(coef[columns]))
        return np.hstack(parts)
