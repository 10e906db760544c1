"""New rows and contrasts, projected as a posterior needs them, in passes that suit either side."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from bigridge.arrays import Floats, span_length, spans
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.design.by_columns import TrainingColumns
from bigridge.design.gram_passes import solves_at_once
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint, tile_line_bytes
from bigridge.engine.schedule import runs_well, schedule_pass
from bigridge.engine.tiles import tiles_along
from bigridge.formats.rechunk import arrange
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.tile import Tile
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.side import Dual
from bigridge.solvers.solver import Projector, Solver
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import SpectralPosterior

Report: TypeAlias = Callable[[Floats, Projection, Floats], Floats]
"""Turns b rows' means (b, q), projection and ‖x̃‖² (b,) into k numbers for each: (b, q, k)."""

_REPORT_BYTES = 32  # for each new row and response
_LEAST_BATCH = 32  # fewer rows would save little, at the price of many more passes
_TITLE = "Predicting"


class Predictor(NamedTuple):
    """What `predict` needs of the fit of one solver's responses.

    Attributes:
        coef: β̃, (p, q).
        bias: The solution (order, q) whose coefficients are the bias of β̃, if it has any.
        penalty: That of a solver which serves only one.
        working_bytes: What the `report` needs for each row on the way.
    """

    solver: Solver
    coef: Floats
    bias: Floats | None
    penalty: float
    report: Report
    working_bytes: int

    @classmethod
    def of(
        cls, solver: Solver, posterior: SpectralPosterior, coef: Floats, report: Report
    ) -> Predictor:
        penalty, along = float(posterior.choice.penalty[0]), posterior.bias()
        bias = None if along is None else solver.solution(along)
        return cls(solver, coef, bias, penalty, report, posterior.uncertainty().working_bytes)


def predict(
    regression: Regression, predictors: Sequence[Predictor], new: NewRows
) -> Iterator[Floats]:
    """Yield the reports side by side, for consecutive blocks of new rows."""
    if regression.route.axis == COLUMNS:
        return _against_training_rows(regression, predictors, new)
    if isinstance(predictors[0].solver, KrylovSolver):
        return _between_solves(regression, predictors, new)
    return _in_one_pass(regression, predictors, new)


def read_whole(standardisation: Standardisation, new: NewRows) -> tuple[Floats, Floats]:
    """All the rows as x̃ (b, p), and their covariates as u (b, f)."""
    standard, rows = standardisation.for_rows(new), slice(0, new.x.shape[ROWS])
    whitened = standard.whiten(NewRowReader(new).covariates(rows))
    centred = standard.centred_new(new.x, DenseTile(new.x.read()), (0, 0), new.missing)
    return standard.standardise(centred, whitened), whitened


def _in_one_pass(
    regression: Regression, predictors: Sequence[Predictor], new: NewRows
) -> Iterator[Floats]:
    row_bytes = _REPORT_BYTES * sum(each.coef.shape[1] for each in predictors)
    line = tile_line_bytes(regression.layout.n_columns, impute=False)
    reporters, borrowed = [], 0
    with ExitStack() as held:
        for each in predictors:
            reporters.append(_Reporter.of(regression, each, new, new.x.shape[ROWS]))
            held.enter_context(reserving(size := reporters[-1].projector.nbytes))
            borrowed += size + each.solver.vectors.nbytes
        resources = regression.resources(new.portable)
    footprint = Footprint(
        borrowed=borrowed,
        per_tile_line=2 * line + max(each.working_bytes for each in predictors),
        per_block=lambda length: new.row_values_bytes(length) + 2 * length * row_bytes,
    )
    schedule = schedule_pass(new.x, ROWS, footprint, resources)
    x, blocks = arrange(new.x, schedule)
    job = _NewRowsJob(replace(new, x=x, ids=None, alignment=None), reporters, schedule.tile_length)
    return schedule.stream(_TITLE, job, blocks, row_bytes)


def _between_solves(
    regression: Regression, predictors: Sequence[Predictor], new: NewRows
) -> Iterator[Floats]:
    """Yield predictions by batch, where solves are passes and so cannot run inside one."""
    reader, cursor, n_rows = NewRowReader(new), Cursor(new.x), new.x.shape[ROWS]
    for rows in spans(
        n_rows, solves_at_once(regression, predictors[0].solver.side.design.order, n_rows)
    ):
        tile, values = DenseTile(cursor.read(rows)), (reader.covariates(rows), reader.noise(rows))
        reports = [
            _Reporter.of(regression, each, new, span_length(rows)).of_tile(new, rows, tile, *values)
            for each in predictors
        ]
        yield np.concatenate(reports, axis=1)


def _against_training_rows(
    regression: Regression, predictors: Sequence[Predictor], new: NewRows
) -> Iterator[Floats]:
    """A pass over the training data for each solver, and each batch of rows that fits."""
    reader = NewRowReader(new)
    for rows in spans(new.x.shape[ROWS], _batch_length(regression, predictors, new)):
        values = reader.covariates(rows), reader.noise(rows)
        reports = [_report_in_dual(regression, each, new, rows, *values) for each in predictors]
        yield np.concatenate(reports, axis=1)


def _report_in_dual(
    regression: Regression,
    predictor: Predictor,
    new: NewRows,
    rows: slice,
    covariates: Floats,
    noise: Floats,
) -> Floats:
    design, count = cast(Dual, predictor.solver.side).design, len(noise)
    standard = design.standardisation.for_rows(new)
    batch = Selection(new.x, ROWS, np.arange(rows.start, rows.stop))
    whitened, footprint = standard.whiten(covariates), _batch_footprint(predictor, new.x, count)
    training, blocks, schedule = design.plan_pass(regression, footprint, batch.portable)
    job = _CrossKernelJob(training, standard, batch, new.missing, whitened, predictor.coef)
    sums = schedule.executor(_TITLE).fold(job, blocks)
    sums.images = design.project(sums.images.T * design.root).T
    with reserving(2 * sums.images.nbytes):
        reporter = _Reporter.of(regression, predictor, new, count)
    with regression.on_all_threads():
        return reporter.of_sums(sums, whitened, noise)


def _batch_footprint(predictor: Predictor, x: Source, n_rows: int) -> Footprint:
    def reading(length: int) -> int:
        width = min(x.shape[COLUMNS], length + x.chunks[COLUMNS])
        # The batch's own lines, old and new, and the chunks that they are picked from.
        return 2 * n_rows * width * x.dtype.itemsize + x.read_bytes(n_rows, width)

    images = 8 * n_rows * len(predictor.solver.vectors)
    return Footprint(
        shared=predictor.solver.image_copies * images + n_rows * predictor.working_bytes,
        per_task=2 * images,
        per_tile_line=tile_line_bytes(n_rows, impute=False),
        per_block=reading,
        n_vectors=n_rows,
    )


def _batch_length(regression: Regression, predictors: Sequence[Predictor], new: NewRows) -> int:
    """The most new rows that leave room for fast tiles, since each batch costs a training pass."""
    x, length = regression.open_x(), max(1, new.x.shape[ROWS])
    resources = regression.resources(new.portable and x.portable)
    largest = predictors[0]._replace(working_bytes=max(each.working_bytes for each in predictors))
    design = cast(Dual, largest.solver.side).design
    while length > _LEAST_BATCH:
        footprint = design.with_tiles(x, _batch_footprint(largest, new.x, length))
        if runs_well(x, COLUMNS, footprint, resources):
            break
        length = (length + 1) // 2
    return length


@dataclass
class _RowSums:
    """Sums over the columns of b new, standardised rows x̃."""

    images: Floats  # (b, order)
    squared_norms: Floats  # (b,)
    signal: Floats  # x̃β̃, (b, q)

    def absorb(self, other: _RowSums) -> None:
        self.images += other.images
        self.squared_norms += other.squared_norms
        self.signal += other.signal


class _Reporter(NamedTuple):
    """What goes to the tasks of a `Predictor`."""

    standardisation: Standardisation
    projector: Projector
    coef: Floats
    bias: Floats | None
    report: Report

    @classmethod
    def of(cls, regression: Regression, each: Predictor, new: NewRows, count: int) -> _Reporter:
        projector = each.solver.projector(regression, each.penalty, count)
        standard = each.solver.standardisation.for_rows(new)
        return cls(standard, projector, each.coef, each.bias, each.report)

    def of_tile(
        self, new: NewRows, rows: slice, tile: Tile, covariates: Floats, noise: Floats
    ) -> Floats:
        standard = self.standardisation
        whitened = standard.whiten(covariates)
        centred = standard.centred_new(new.x, tile, (rows.start, 0), new.missing)
        x = standard.standardise(centred, whitened)
        return self.of_sums(_RowSums(x, np.vecdot(x, x), x @ self.coef), whitened, noise)

    def of_sums(self, sums: _RowSums, whitened: Floats, noise: Floats) -> Floats:
        means = self.standardisation.baseline(whitened) + sums.signal
        bias = 0.0 if self.bias is None else sums.images @ self.bias
        noise = noise + self.standardisation.fixed_leverage(whitened)
        projection = self.projector.project(sums.images, sums.squared_norms, noise)
        return self.report(means, projection._replace(bias=bias), sums.squared_norms)


@dataclass(frozen=True)
class _NewRowsJob:
    new: NewRows
    reporters: Sequence[_Reporter]
    tile_length: int

    def __call__(self, blocks: Iterable[slice]) -> list[Floats]:
        new, reader, results = self.new, NewRowReader(self.new), []
        for rows, tile in tiles_along(new.x, ROWS, blocks, self.tile_length, "dense"):
            values = reader.covariates(rows), reader.noise(rows)
            reports = [each.of_tile(new, rows, tile, *values) for each in self.reporters]
            results.append(np.concatenate(reports, axis=1))
        return results


@dataclass(frozen=True)
class _CrossKernelJob:
    """Inner products of new rows with the training rows, over a run of column blocks."""

    training: TrainingColumns
    standardisation: Standardisation
    x: Source
    missing: str
    whitened: Floats
    coef: Floats

    def __call__(self, blocks: Iterable[slice]) -> _RowSums:
        standard, b, q = self.standardisation, len(self.whitened), self.coef.shape[1]
        sums = _RowSums(np.zeros((b, standard.n_rows)), np.zeros(b), np.zeros((b, q)))
        cursor = Cursor(self.x, COLUMNS)
        for columns, known in self.training.tiles(blocks):
            tile = DenseTile(cursor.read(columns))
            centred = standard.centred_new(self.x, tile, (0, columns.start), self.missing)
            x = standard.standardise(centred, self.whitened, columns)
            squared_norms, signal = np.einsum("ij,ij->i", x, x), x @ self.coef[columns]
            x *= standard.multiplier[columns]
            sums.absorb(_RowSums(known.matmat(x.T).T, squared_norms, signal))
        return sums
