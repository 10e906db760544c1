"""Run the one pass over the data, and turn its statistics into a summary."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

from bigridge.arrays import Indices
from bigridge.errors import BigridgeError, DataWarning
from bigridge.inputs.assembly import Assembled
from bigridge.reduce.blas import blas_threads
from bigridge.reduce.executor import Executor
from bigridge.reduce.options import Options
from bigridge.reduce.plan import Strategy, make_strategy
from bigridge.reduce.rechunk import arrange
from bigridge.reduce.resources import Runtime
from bigridge.reduce.scaling import check_range
from bigridge.reduce.tall import TallJob, group_responses
from bigridge.reduce.wide import WideJob
from bigridge.sources.base import Source
from bigridge.sources.dataset import Dataset, RowReader
from bigridge.summary.contents import Cohort, Contents, Layout
from bigridge.summary.frame import Frame, Outline
from bigridge.summary.from_tall import outline_of, tall_cohort
from bigridge.summary.from_wide import ShortSide, wide_cohort
from bigridge.summary.training import Training


class _Reduced(NamedTuple):
    cohorts: list[Cohort]
    rows_used: int
    imputed: int


def build_contents(data: Assembled, options: Options, runtime: Runtime) -> Contents:
    """Summarise the data in one pass, or two if it must first be rechunked."""
    dataset = data.dataset()
    strategy = make_strategy(dataset, options, runtime)
    notes = data.notes + inspect_sources(*dataset.roles().values())
    reduce = _reduce_tall if strategy.plan.route == "tall" else _reduce_wide
    cohorts, rows_used, imputed = reduce(dataset, options, runtime, strategy)
    layout = Layout(
        n_input_rows=dataset.x.shape[0],
        n_rows=rows_used,
        n_columns=dataset.x.shape[1],
        n_covariates=dataset.n_covariates,
        n_responses=dataset.y.shape[1],
        single_response=dataset.y.is_vector,
        n_imputed=imputed,
        column_names=dataset.x.column_names,
        covariate_names=dataset.covariates.column_names if dataset.covariates else None,
        response_names=dataset.y.column_names,
        notes=notes,
    )
    return Contents(
        layout,
        data.schema,
        options,
        tuple(cohorts),
        Training({**dataset.roles()}, dataset.x.shape, runtime),
        runtime,
    )


def inspect_sources(*sources: Source) -> tuple[str, ...]:
    """Warn of anything suspect in how the sources are stored, and return those notes."""
    notes = tuple(dict.fromkeys(note for source in sources for note in source.inspect()))
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return notes


def _reduce_tall(
    dataset: Dataset, options: Options, runtime: Runtime, strategy: Strategy
) -> _Reduced:
    schedule = strategy.schedule
    x, blocks = arrange(dataset.x, schedule, strategy.resources)
    job = TallJob(
        replace(dataset, x=x).preloaded(),
        options.impute,
        schedule.tile_length,
        strategy.max_cohorts,
    )
    statistics = Executor(strategy.resources, schedule.tasks, "Summarising").fold(job, blocks)
    cohorts = []
    with blas_threads(runtime.local().threads):
        for responses, moments in statistics.cohorts():
            _require_rows(dataset, responses, moments.count, options.intercept)
            frame = _frame(dataset, responses, outline_of(moments, x.shape[1]), options)
            cohorts.append(tall_cohort(responses, moments, frame, options, strategy.graded_solve))
    return _Reduced(cohorts, statistics.rows_used, statistics.imputed)


def _reduce_wide(
    dataset: Dataset, options: Options, runtime: Runtime, strategy: Strategy
) -> _Reduced:
    values = RowReader(dataset).read(slice(0, dataset.x.shape[0]))
    groups = group_responses(values.observed)
    if len(groups) > 1:
        strategy = make_strategy(dataset, options, runtime, len(groups))
    for responses in groups:
        _require_rows(
            dataset, responses, int(values.observed[:, responses[0]].sum()), options.intercept
        )
    sides = [ShortSide.select(values, responses) for responses in groups]

    schedule = strategy.schedule
    x, blocks = arrange(dataset.x, schedule, strategy.resources)
    job = WideJob(x, [side.rows for side in sides], options, schedule.tile_length)
    statistics = Executor(strategy.resources, schedule.tasks, "Summarising").fold(job, blocks)
    cohorts = []
    with blas_threads(runtime.local().threads):
        for index, side in enumerate(sides):
            columns = statistics.column_moments(index)
            frame = _frame(dataset, side.responses, side.with_columns(columns), options)
            cohorts.append(wide_cohort(side, statistics.kernels.pop(0), columns, frame))
    return _Reduced(cohorts, int(values.used.sum()), statistics.imputed)


def _frame(dataset: Dataset, responses: Indices, outline: Outline, options: Options) -> Frame:
    n_columns, n_design = dataset.x.shape[1], dataset.x.shape[1] + dataset.n_covariates

    def name(column: int) -> str:
        if column >= n_design:
            return dataset.y.describe_column(int(responses[column - n_design]))
        if dataset.covariates and column >= n_columns:
            return dataset.covariates.describe_column(column - n_columns)
        return dataset.x.describe_column(column)

    check_range(outline.mean, outline.variance, name)
    frame = Frame.from_outline(outline, n_columns, options)
    _require_rows(dataset, responses, frame.n_rows, frame.n_rows - frame.dimension)
    return frame


def _require_rows(dataset: Dataset, responses: Indices, count: int, unpenalised: int) -> None:
    if count <= unpenalised:
        raise BigridgeError(
            f"Too few rows: {dataset.y.describe_column(int(responses[0]))} has {count:,} with a "
            "value "
            f"and a positive weight, and the intercept and covariates use up {unpenalised:d}. "
            "Add rows, or drop covariates."
        )
