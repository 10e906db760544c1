"""Predictions with their uncertainty, which needs each new row in the coordinates of V."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from bigridge.arrays import Floats, reciprocal, shifted, span_length, spans
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.dataset import find_gaps
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.blocks.views import Selection
from bigridge.engine.executor import Executor, read_ahead
from bigridge.engine.schedule import Footprint, schedule_pass, tile_line_bytes
from bigridge.formats.rechunk import arrange
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.results.accuracy import warn_if_spreads_cancel
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.randomized.basis import unexplained
from bigridge.routes.reduction import Cohort
from bigridge.routes.wide.columns import TrainingColumns, plan_training_pass, weighted_dual
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty

Report: TypeAlias = Callable[[Uncertainty, Floats, Projection], Floats]
"""Turns a cohort's means (b, q) and their projection into k numbers for each: (b, q, k)."""

_REPORT_BYTES = 32  # for each row and response
_RESULT_BYTES_AT_ONCE = 16 * 2**20


def stream_spreads(models: Sequence[CohortFit], new: NewRows, report: Report) -> Iterator[Floats]:
    """Yield the report (b, q, k) for consecutive blocks of rows.

    Tall fits read the new rows once. Wide fits also read the training data, once for each batch
    of new rows that fits in memory.
    """
    reduction = models[0].reduction
    warn_if_spreads_cancel(models)
    blocks = (
        _wide_reports(models, new, report)
        if reduction.is_wide
        else _tall_reports(models, new, report)
    )
    order = reduction.order
    return (block[:, order] for block in blocks)


def unpenalised_errors(model: CohortFit) -> Floats:
    """Standard errors (1 + c, q) of the intercept and the covariates' coefficients.

    The intercept is the mean at x = 0, c = 0. A covariate's coefficient is how far the mean moves
    from its value at the centre, per unit of that covariate; that value is independent of it.
    """
    frame = model.cohort.frame
    steps = np.sqrt(reciprocal(frame.weight * (frame.whitener**2).sum(axis=1)))
    x = np.vstack([np.zeros_like(frame.x_mean), *[frame.x_centre] * len(steps)])
    covariates = np.vstack([np.zeros_like(steps), frame.covariate_centre + np.diag(steps)])
    noiseless = ArraySource(np.full(len(x), np.inf), "weights")
    new = NewRows(
        ArraySource(x, "X"), ArraySource(covariates, "covariates"), noiseless, impute=False
    )
    reports = _wide_reports if model.reduction.is_wide else _tall_reports
    errors = np.concatenate(list(reports([model], new, _report_errors)))
    at_centre = frame.intercept / frame.weight * model.uncertainty.noise_variances
    taken = (covariates[1:] - frame.covariate_centre).diagonal()
    errors[1:] = np.sqrt(np.maximum(errors[1:] ** 2 - at_centre, 0)) * reciprocal(taken)[:, None]
    return errors


def _report_errors(uncertainty: Uncertainty, _: Floats, projection: Projection) -> Floats:
    return uncertainty.standard_errors(projection)


def _tall_reports(models: Sequence[CohortFit], new: NewRows, report: Report) -> Iterator[Floats]:
    reduction = models[0].reduction
    resources = reduction.runtime.for_pass(new.portable)
    result_bytes = _REPORT_BYTES * reduction.layout.n_responses
    footprint = Footprint(
        shared=sum(model.cohort.basis.vectors.nbytes for model in models),
        per_tile_line=2 * tile_line_bytes(reduction.layout.n_columns, impute=False),
        per_block=lambda length: new.side_bytes(length) + 2 * length * result_bytes,
    )
    schedule = schedule_pass(new.x, ROWS, footprint, resources)
    x, blocks = arrange(new.x, schedule, resources)
    parts = [(model.cohort, model.scaled_coef, model.uncertainty) for model in models]
    job = _TallJob(replace(new, x=x, ids=None), parts, report, schedule.tile_length)
    spare = min(resources.memory - schedule.peak, _RESULT_BYTES_AT_ONCE)
    at_once = schedule.tasks * resources.processes + spare // (schedule.block_length * result_bytes)
    return Executor(resources, schedule.tasks, "Predicting").stream(job, blocks, at_once)


@dataclass(frozen=True)
class _TallJob:
    new: NewRows
    parts: Sequence[tuple[Cohort, Floats, Uncertainty]]
    report: Report
    tile_length: int

    def __call__(self, blocks: Iterable[slice]) -> list[Floats]:
        reader, results = NewRowReader(self.new), []
        for rows, block in read_ahead(self.new.x.read, blocks):
            for tile in spans(len(block), self.tile_length):
                here, reports = shifted(tile, rows.start), []
                gaps = find_gaps(self.new.x, block[tile], (here.start, 0), self.new.impute)
                covariates, noise = reader.covariates(here), reader.noise(here)
                for cohort, coef, uncertainty in self.parts:
                    whitened = cohort.frame.whiten(covariates)
                    x = cohort.frame.standardise(block[tile], gaps, whitened)
                    sums = _RowSums(x @ cohort.basis.vectors, np.einsum("ij,ij->i", x, x), x @ coef)
                    reports.append(self.report(uncertainty, *sums.finish(cohort, whitened, noise)))
                results.append(np.concatenate(reports, axis=1))
        return results


@dataclass
class _RowSums:
    """Sums over the columns of b standardised rows x̃."""

    products: Floats  # with V (b, r), or with the training rows (b, n)
    squared_norms: Floats  # (b,)
    signal: Floats  # with β̃, (b, q)

    def absorb(self, other: _RowSums) -> None:
        self.products += other.products
        self.squared_norms += other.squared_norms
        self.signal += other.signal

    def finish(self, cohort: Cohort, whitened: Floats, noise: Floats) -> tuple[Floats, Projection]:
        """The means and their projection, once `products` are those with V."""
        noise = noise + cohort.frame.fixed_leverage(whitened)
        projection = Projection.of(
            self.products, self.squared_norms, noise, cohort.spans_everything
        )
        return cohort.frame.baseline(whitened) + self.signal, projection


def _wide_reports(models: Sequence[CohortFit], new: NewRows, report: Report) -> Iterator[Floats]:
    reader = NewRowReader(new)
    for rows in spans(new.x.shape[ROWS], _batch_length(models[0], new)):
        batch = Selection(new.x, ROWS, np.arange(rows.start, rows.stop))
        covariates, noise = reader.covariates(rows), reader.noise(rows)
        reports = []
        for model in models:
            cohort, whitened = model.cohort, model.cohort.frame.whiten(covariates)
            footprint = _batch_footprint(model, new.x, span_length(rows))
            training, blocks, executor = plan_training_pass(
                model.reduction, cohort, footprint, "Predicting", batch.portable
            )
            sums = executor.fold(
                _CrossKernelJob(training, batch, new.impute, whitened, model.scaled_coef), blocks
            )
            if cohort.quadrature:
                sums.squared_norms, sums.products = (
                    unexplained(model, sums.products.T, sums.squared_norms),
                    sums.products[:, :0],
                )
            else:
                sums.products = (
                    sums.products
                    @ weighted_dual(cohort, cohort.basis.vectors)
                    / np.sqrt(cohort.eigenvalues)
                )
            reports.append(report(model.uncertainty, *sums.finish(cohort, whitened, noise)))
        yield np.concatenate(reports, axis=1)


def _batch_footprint(model: CohortFit, x: Source, n_rows: int) -> Footprint:
    products = 8 * n_rows * len(model.cohort.basis.vectors)

    def reading(length: int) -> int:
        return 3 * x.read_bytes(n_rows, min(x.shape[COLUMNS], length + x.chunks[COLUMNS]))

    return Footprint(
        products * (8 if model.cohort.quadrature else 1),
        2 * products,
        tile_line_bytes(n_rows, impute=False),
        reading,
    )


def _batch_length(model: CohortFit, new: NewRows) -> int:
    """As many new rows as half the budget holds, since each batch costs a training pass."""
    resources = model.reduction.runtime.for_pass(new.portable)
    training = model.reduction.training.source("x")
    block = max(training.chunks[COLUMNS], 2**24 // (training.shape[ROWS] * training.dtype.itemsize))
    length = max(1, new.x.shape[ROWS])
    while length > 1:
        need = _batch_footprint(model, new.x, length)
        task = need.per_task + need.per_block(block) + 256 * need.per_tile_line
        if need.shared + resources.threads * task <= resources.memory // 2:
            break
        length = (length + 1) // 2
    return length


@dataclass(frozen=True)
class _CrossKernelJob:
    """Inner products of new rows with the training rows, over a run of column blocks."""

    training: TrainingColumns
    x: Source
    impute: bool
    whitened: Floats
    coef: Floats

    def __call__(self, blocks: Iterable[slice]) -> _RowSums:
        frame, n_rows = self.training.frame, len(self.whitened)
        sums = _RowSums(
            np.zeros((n_rows, frame.n_rows)),
            np.zeros(n_rows),
            np.zeros((n_rows, self.coef.shape[1])),
        )
        cursor = Cursor(self.x, COLUMNS)
        for columns, known in self.training.tiles(blocks):
            block = cursor.read(columns)
            gaps = find_gaps(self.x, block, (0, columns.start), self.impute)
            x = frame.standardise(block, gaps, self.whitened, columns)
            squared_norms, signal = np.einsum("ij,ij->i", x, x), x @ self.coef[columns]
            x *= frame.multiplier[columns]
            sums.absorb(_RowSums(x @ known.T, squared_norms, signal))
        return sums
