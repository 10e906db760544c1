"""Predicted means: one pass over the new rows in any chunking, with no training data."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, span_length, spans
from bigridge.blocks.dataset import find_gaps
from bigridge.blocks.source import Source
from bigridge.engine.executor import Executor, read_ahead
from bigridge.engine.schedule import schedule_grid
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.frame import Frame


def stream_means(models: Sequence[CohortFit], new: NewRows) -> Iterator[Floats]:
    """Yield ŷ (b, q) for consecutive blocks of rows."""
    reduction = models[0].reduction
    resources = reduction.runtime.for_pass(new.x.portable)
    grid = schedule_grid(new.x, 8 * reduction.layout.n_responses, resources)
    job = _ProductJob(
        new.x, new.impute, [(model.cohort.frame, model.coef) for model in models], grid.tile_bytes
    )
    cells = list(itertools.product(grid.rows, grid.columns))
    products = Executor(resources, grid.tasks, "Predicting").stream(
        job, cells, grid.results_at_once
    )
    effects = [model.cohort.frame.covariate_coef(model.coef) for model in models]
    reader, order = NewRowReader(new), reduction.order
    for rows in grid.rows:
        covariates = reader.covariates(rows)
        means = np.hstack(
            [
                frame.y_centre + (covariates - frame.covariate_centre) @ effect
                for (frame, _), effect in zip(job.coefficients, effects, strict=True)
            ]
        )
        for product in itertools.islice(products, len(grid.columns)):
            means += product
        yield means[:, order]
    next(products, None)  # lets the pass close its progress bar


@dataclass(frozen=True)
class _ProductJob:
    """(x - x̄) β for rectangles of X."""

    x: Source
    impute: bool
    coefficients: Sequence[tuple[Frame, Floats]]
    tile_bytes: int

    def __call__(self, cells: Iterable[tuple[slice, slice]]) -> list[Floats]:
        results = []
        for (rows, columns), block in read_ahead(lambda cell: self.x.read(*cell), cells):
            pieces = []
            for tile in spans(len(block), max(1, self.tile_bytes // (8 * span_length(columns)))):
                corner = (rows.start + tile.start, columns.start)
                gaps = find_gaps(self.x, block[tile], corner, self.impute)
                pieces.append(
                    np.hstack(
                        [
                            frame.centre(block[tile], gaps, columns) @ coef[columns]
                            for frame, coef in self.coefficients
                        ]
                    )
                )
            results.append(np.concatenate(pieces))
        return results
