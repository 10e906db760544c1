"""V is held. U is as large as the data, so it is rebuilt from X, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Record, span_length, spans
from bigridge.blocks.source import ROWS
from bigridge.engine.schedule import Footprint, Schedule, schedule_pass, tile_line_bytes
from bigridge.formats.rechunk import arrange
from bigridge.inputs.new_rows import NewRows
from bigridge.routes.basis import HELD_TILE_LENGTH, Basis, Predictor
from bigridge.routes.cohort import Cohort
from bigridge.routes.regression import Regression
from bigridge.routes.rows import Accumulator, Rows, Tile
from bigridge.routes.tall.rows import NewRowsJob, TrainingRows
from bigridge.spectrum.projection import Projection

_REPORT_BYTES = 32  # for each new row and response

_RESULT_BYTES_AT_ONCE = 16 * 2**20


class TallBasis(Basis):
    """`vectors` is V, (p, r).

    `remainder` is (I - VVᵀ)X̃ᵀỹ, (p, q): what eigenvalues too small to keep add to λβ.
    """

    row_passes, column_passes = 1, 0

    @classmethod
    def restore(cls, record: Record) -> Self:
        return cls(Cohort.restore(record), **record["basis"])

    def combine(
        self, regression: Regression, coordinates: Floats, null_gains: Floats | None = None
    ) -> Floats:
        combined = self.vectors @ coordinates
        return combined if null_gains is None else combined + self.remainder * null_gains

    def coordinates_of(self, regression: Regression, vectors: Floats) -> Floats:
        return self.vectors.T @ vectors

    def map_columns(
        self, regression: Regression, function: Callable[[Projection], Floats], width: int
    ) -> Floats:
        on_loadings, tiles = self._on_loadings(function), spans(len(self.vectors), HELD_TILE_LENGTH)
        return np.concatenate([on_loadings(self.vectors[tile]) for tile in tiles])

    @classmethod
    def fold_rows(
        cls,
        regression: Regression,
        bases: Sequence[Self],
        start: Callable[[], Accumulator],
        footprint: Footprint,
        title: str,
    ) -> Accumulator:
        reader, blocks, schedule = _plan_pass(regression, bases, footprint)
        checked = schedule.executor(title).fold(partial(reader.fold, start), blocks)
        checked.checksums.verify([basis.cohort for basis in bases])
        return checked.value

    @classmethod
    def map_rows(
        cls,
        regression: Regression,
        bases: Sequence[Self],
        function: Callable[[Tile], Floats],
        row_bytes: int,
        title: str,
    ) -> Iterator[Floats]:
        footprint = Footprint(
            per_tile_line=4 * row_bytes, per_block=lambda length: 2 * length * row_bytes
        )
        reader, blocks, schedule = _plan_pass(regression, bases, footprint)
        at_once = schedule.tasks + _spare_results(
            schedule, row_bytes * max(map(span_length, blocks))
        )
        checksums = reader.checksums()
        for part in schedule.executor(title).stream(partial(reader.map, function), blocks, at_once):
            checksums.absorb(part.checksums)
            yield from part.value
        checksums.verify([basis.cohort for basis in bases])

    @classmethod
    def row(cls, regression: Regression, bases: Sequence[Self], position: int) -> list[Rows]:
        reader = TrainingRows(regression.training.dataset(), bases, regression.options.impute, 1)
        ((_, parts),) = reader.tiles([slice(position, position + 1)], reader.checksums())
        return parts

    @classmethod
    def predict(
        cls, regression: Regression, predictors: Sequence[Predictor[Self]], new: NewRows
    ) -> Iterator[Floats]:
        """One pass over the new rows."""
        row_bytes = _REPORT_BYTES * regression.layout.n_responses
        footprint = Footprint(
            shared=sum(each.basis.vectors.nbytes for each in predictors),
            per_tile_line=2 * tile_line_bytes(regression.layout.n_columns, impute=False),
            per_block=lambda length: new.row_values_bytes(length) + 2 * length * row_bytes,
        )
        schedule = schedule_pass(new.x, ROWS, footprint, regression.resources(new.portable))
        x, blocks = arrange(new.x, schedule)
        job = NewRowsJob(replace(new, x=x, ids=None), predictors, schedule.tile_length)
        running = schedule.tasks * schedule.resources.processes
        at_once = running + _spare_results(schedule, schedule.block_length * row_bytes)
        return schedule.executor("Predicting").stream(job, blocks, at_once)


def _plan_pass(
    regression: Regression, bases: Sequence[Basis], extra: Footprint
) -> tuple[TrainingRows, list[slice], Schedule]:
    """Another pass over the training data, for a job that needs `extra` memory of its own."""
    dataset, layout = regression.training.dataset(), regression.layout
    vectors = sum(basis.vectors.nbytes for basis in bases)
    line = tile_line_bytes(layout.n_columns + layout.n_responses, impute=False)
    footprint = Footprint(
        shared=extra.shared + dataset.row_values_bytes(0)[0] + vectors,
        per_task=extra.per_task,
        per_tile_line=extra.per_tile_line + (1 + len(bases)) * line,
        per_block=lambda length: extra.per_block(length) + 2 * dataset.row_values_bytes(length)[1],
    )
    schedule = schedule_pass(dataset.x, ROWS, footprint, regression.resources(dataset.portable))
    x, blocks = arrange(dataset.x, schedule)
    dataset = replace(dataset, x=x).preloaded()
    return (
        TrainingRows(dataset, bases, regression.options.impute, schedule.tile_length),
        blocks,
        schedule,
    )


def _spare_results(schedule: Schedule, result_bytes: int) -> int:
    """How many blocks' results may wait to be taken, beside those in progress."""
    spare = max(0, schedule.resources.free - schedule.peak)
    return min(spare, _RESULT_BYTES_AT_ONCE) // result_bytes
