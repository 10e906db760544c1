"""Predicted means: one pass over the new rows in any chunking, with no training data."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats, Indices, restoring_order, spans
from bigridge.blocks.source import Source
from bigridge.design.standardisation import Standardisation
from bigridge.engine.executor import Executor
from bigridge.engine.footprint import Form
from bigridge.engine.schedule import schedule_grid, schedule_sparse_grid
from bigridge.engine.tiles import product_form, read_ahead, read_tile
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.tile import Tile
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.side import Side


class Plane(NamedTuple):
    """ŷ = level + (x - x̄)β + (c - c̄)γ, for responses that share their training means.

    Attributes:
        coef: β (p, k), in the data's units.
        covariate_coef: γ, (c, k).
    """

    responses: Indices
    standardisation: Standardisation
    coef: Floats
    covariate_coef: Floats
    level: Floats

    @classmethod
    def of(cls, side: Side, coef: Floats) -> Self:
        """The plane of these coefficients β, with the unpenalised ones that go with them."""
        standard = side.standardisation
        return cls(side.responses, standard, coef, standard.covariate_coef(coef), standard.y_centre)

    @property
    def intercept(self) -> Floats:
        standard = self.standardisation
        covariate_part = standard.covariate_centre @ self.covariate_coef
        return self.level - standard.x_centre @ self.coef - covariate_part


def stream_means(reduction: Reduction, planes: Sequence[Plane], new: NewRows) -> Iterator[Floats]:
    """Yield ŷ (b, q) for consecutive blocks of rows."""
    resources = reduction.resources(new.x.portable)
    schedule = schedule_sparse_grid if new.x.is_sparse else schedule_grid
    grid = schedule(new.x, 8 * reduction.layout.n_responses, resources)
    form = product_form(new.x, reduction.layout.n_responses)
    job = _ProductJob(new.x, new.missing, planes, form, grid.tile_bytes)
    executor = Executor(resources, grid.tasks, "Predicting", grid.peak)
    products = executor.stream(job, grid.cells, grid.results_at_once)
    reader, order = NewRowReader(new), restoring_order(each.responses for each in planes)
    for rows in grid.rows:
        covariates, baselines = reader.covariates(rows), []
        for plane in planes:
            centred = covariates - plane.standardisation.covariate_centre
            baselines.append(plane.level + centred @ plane.covariate_coef)
        means = np.hstack(baselines)
        for product in itertools.islice(products, len(grid.columns)):
            means += product
        yield means[:, order]
    next(products, None)  # lets the pass close its progress bar


@dataclass(frozen=True)
class _ProductJob:
    """A task that computes (x - x̄) β on rectangles of X."""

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
                standard.centred_new(self.x, tile, corner, self.missing).matmat(coef[columns])
                for _, standard, coef, *_ in self.planes
            ]
        )
