"""From merged statistics to a decomposition for each cohort."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bigridge.arrays import EPS, SINGLE_EPS, Indices
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import blas_threads
from bigridge.numerics.scaling import check_range, column_sizes
from bigridge.routes.footprints import GRADED_SOLVE_MATRICES
from bigridge.routes.frame import ColumnMoments, Frame
from bigridge.routes.randomized.decomposition import randomized_cohorts
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.routes.tall.decomposition import outline_of, tall_cohort
from bigridge.routes.tall.statistics import TallStatistics, group_responses
from bigridge.routes.wide.decomposition import ShortSide, wide_cohort, wide_shell
from bigridge.routes.wide.statistics import WideStatistics


def decompose(reduction: Reduction, probes: int = 0, penalty: float = math.inf) -> Reduction:
    """The statistics are left as they are, so that more can be merged into them later.

    `probes` and `penalty` are for the randomized method, which makes its passes here.
    """
    statistics = reduction.statistics
    assert statistics is not None
    if isinstance(statistics, TallStatistics):
        rows_used, cohorts = statistics.rows_used, tuple(_tall_cohorts(reduction, statistics))
    else:
        assert reduction.row_values is not None
        rows_used, cohorts = (
            int(reduction.row_values.used.sum()),
            tuple(_wide_cohorts(reduction, statistics, probes, penalty)),
        )
    layout = replace(reduction.layout, n_rows=rows_used, n_imputed=statistics.imputed)
    return replace(
        reduction,
        layout=layout,
        cohorts=cohorts,
        shard=None,
        statistics=None if probes else statistics,
    )


def short_sides(reduction: Reduction) -> list[ShortSide]:
    values = reduction.row_values
    assert values is not None
    groups = group_responses(values.observed)
    for responses in groups:
        _require_rows(
            reduction,
            responses,
            int(values.observed[:, responses[0]].sum()),
            reduction.options.intercept,
        )
    return [ShortSide.select(values, responses) for responses in groups]


def _tall_cohorts(reduction: Reduction, statistics: TallStatistics) -> Iterator[Cohort]:
    p, local = reduction.layout.n_columns, reduction.runtime.local()
    graded_solve = GRADED_SOLVE_MATRICES * 8 * p * p <= local.memory
    for responses, moments in statistics.cohorts():
        _require_rows(reduction, responses, moments.count, reduction.options.intercept)
        outline = outline_of(moments, p)
        frame = _frame(reduction, responses, outline)
        sizes = (
            column_sizes(outline.mean[:p], outline.variance[:p], frame.intercept)
            * frame.multiplier
            * np.sqrt(frame.weight)
        )
        with blas_threads(local.threads):
            cohort = tall_cohort(responses, moments, frame, sizes, graded_solve, _eps(reduction))
        yield cohort


def _wide_cohorts(
    reduction: Reduction, statistics: WideStatistics, probes: int, penalty: float
) -> Iterator[Cohort]:
    for index, side in enumerate(short_sides(reduction)):
        columns = statistics.column_moments(index)
        frame = _frame(reduction, side.responses, side.with_columns(columns))
        shell, y = wide_shell(side, columns, frame, _eps(reduction))
        if probes:
            squares = (
                frame.weight * column_sizes(columns.mean, columns.variance, frame.intercept) ** 2
            )
            trace = float(
                np.maximum(squares - (frame.x_loadings**2).sum(axis=0), 0) @ frame.multiplier**2
            )
            explained = trace <= 1e-12 * float(squares @ frame.multiplier**2)
            yield from randomized_cohorts(
                reduction, shell, y, 0.0 if explained else trace, probes, penalty
            )
            continue
        with blas_threads(reduction.runtime.local().threads):
            cohort = wide_cohort(
                shell, y, statistics.kernels[index], statistics.method, _eps(reduction)
            )
        yield cohort


def _eps(reduction: Reduction) -> float:
    return SINGLE_EPS if reduction.options.single and reduction.method == "gram" else EPS


def _frame(reduction: Reduction, responses: Indices, outline: ColumnMoments) -> Frame:
    layout = reduction.layout
    n_design = layout.n_columns + layout.n_covariates

    def name(column: int) -> str:
        if column >= n_design:
            return layout.response_labels()[responses[column - n_design]]
        if column >= layout.n_columns:
            return f"covariate {column - layout.n_columns}"
        called = f" ({layout.column_names[column]!r})" if layout.column_names else ""
        return f"column {column}{called} of X"

    check_range(outline.mean, outline.variance, name)
    frame = Frame.from_outline(outline, layout.n_columns, reduction.options)
    _require_rows(reduction, responses, frame.n_rows, frame.n_rows - frame.dimension)
    return frame


def _require_rows(reduction: Reduction, responses: Indices, count: int, unpenalised: int) -> None:
    if count <= unpenalised:
        raise BigridgeError(
            f"Too few rows: the response {reduction.layout.response_labels()[responses[0]]} has "
            f"{count:,} with a value and a weight above zero, and the intercept and covariates "
            f"use up {unpenalised:d}. Add rows, or drop covariates."
        )
