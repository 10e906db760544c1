"""V is held. U is as large as the data, so it is rebuilt from X, a block of rows at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from bigridge.arrays import Floats, Record, joined, spans
from bigridge.blocks.source import ROWS
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint, tile_line_bytes
from bigridge.engine.schedule import schedule_pass
from bigridge.engine.tiles import tiles_along
from bigridge.formats.rechunk import arrange
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.routes.basis import HELD_TILE_LENGTH, Basis, Predictor, Report
from bigridge.routes.cohort import Cohort
from bigridge.routes.regression import Regression
from bigridge.routes.rows import RowSums, TrainingRows
from bigridge.routes.tall.rows import RotatedRows
from bigridge.spectrum.projection import Projection

Projector: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""From rows x̃ (b, p) to the `products` and `squared_norms` of their `RowSums`."""

_REPORT_BYTES = 32  # for each new row and response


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
        """Any coordinates beyond the vectors are those of a quadrature's nodes, and are 0."""
        combined = self.vectors @ coordinates[: self.vectors.shape[1]]
        return combined if null_gains is None else combined + self.remainder * null_gains

    def coordinates_of(self, regression: Regression, vectors: Floats) -> Floats:
        return self.vectors.T @ vectors

    def map_columns(
        self,
        regression: Regression,
        function: Callable[[Projection], Floats],
        width: int,
        working_bytes: int = 0,
    ) -> Floats:
        on_loadings, (p, r) = self._on_loadings(function), self.vectors.shape
        in_tile = min(p, HELD_TILE_LENGTH) * (16 * r + working_bytes)
        regression.require_room("The coefficients' posteriors", 8 * p * width + in_tile)
        return joined((on_loadings(self.vectors[tile]) for tile in spans(p, HELD_TILE_LENGTH)), p)

    @classmethod
    def training_rows(cls, regression: Regression, bases: Sequence[Self]) -> TrainingRows:
        return RotatedRows(regression, bases)

    @classmethod
    def predict(
        cls, regression: Regression, predictors: Sequence[Predictor[Self]], new: NewRows
    ) -> Iterator[Floats]:
        """One pass over the new rows."""
        row_bytes = _REPORT_BYTES * regression.layout.n_responses
        line = tile_line_bytes(regression.layout.n_columns, impute=False)
        parts, sizes = [], []
        with ExitStack() as held:
            for each in predictors:
                project, size = each.basis._projector(regression, each.penalties)
                held.enter_context(reserving(size))
                parts.append(_Part(each.basis.cohort, project, each.coef, each.report))
                sizes.append(size + each.basis.vectors.nbytes)
            resources = regression.resources(new.portable)
        footprint = Footprint(
            borrowed=sum(sizes),
            per_tile_line=2 * line + max(each.working_bytes for each in predictors),
            per_block=lambda length: new.row_values_bytes(length) + 2 * length * row_bytes,
        )
        schedule = schedule_pass(new.x, ROWS, footprint, resources)
        x, blocks = arrange(new.x, schedule)
        job = _NewRowsJob(replace(new, x=x, ids=None, alignment=None), parts, schedule.tile_length)
        return schedule.stream("Predicting", job, blocks, row_bytes)

    def _projector(self, regression: Regression, penalties: Floats) -> tuple[Projector, int]:
        """And the bytes that it holds beside this basis."""
        return partial(_rotated_rows, self.vectors), 0


def _rotated_rows(vectors: Floats, x: Floats) -> tuple[Floats, Floats]:
    return x @ vectors, np.einsum("ij,ij->i", x, x)


class _Part(NamedTuple):
    """What goes to the tasks of a `Predictor`."""

    cohort: Cohort
    project: Projector
    coef: Floats
    report: Report


@dataclass(frozen=True)
class _NewRowsJob:
    new: NewRows
    parts: Sequence[_Part]
    tile_length: int

    def __call__(self, blocks: Iterable[slice]) -> list[Floats]:
        new, reader, results = self.new, NewRowReader(self.new), []
        for rows, tile in tiles_along(new.x, ROWS, blocks, self.tile_length, "dense"):
            covariates, noise, reports = reader.covariates(rows), reader.noise(rows), []
            for cohort, project, coef, report in self.parts:
                frame, whitened = cohort.frame, cohort.frame.whiten(covariates)
                centred = frame.centred_new(new.x, tile, (rows.start, 0), new.missing)
                x = frame.standardise(centred, whitened)
                sums = RowSums(*project(x), x @ coef)
                reports.append(report(*sums.finish(cohort, whitened, noise), np.vecdot(x, x)))
            results.append(np.concatenate(reports, axis=1))
        return results
