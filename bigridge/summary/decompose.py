"""From merged statistics to a decomposition for each cohort."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bigridge.arrays import EPS, SINGLE_EPS, Indices
from bigridge.errors import BigridgeError
from bigridge.reduce.blas import blas_threads
from bigridge.reduce.footprints import GRADED_SOLVE_MATRICES
from bigridge.reduce.scaling import check_range, spread
from bigridge.reduce.tall import TallStatistics, group_responses
from bigridge.reduce.wide import WideStatistics
from bigridge.summary.contents import Cohort, Contents
from bigridge.summary.frame import Frame, Outline
from bigridge.summary.from_tall import outline_of, tall_cohort
from bigridge.summary.from_wide import ShortSide, wide_cohort, wide_shell
from bigridge.summary.randomized import randomized_cohorts


def decompose(contents: Contents, probes: int = 0, penalty: float = math.inf) -> Contents:
    """The statistics are left as they are, so that more can be merged into them later.

    `probes` and `penalty` are for the randomized method, which makes its passes here.
    """
    statistics = contents.statistics
    assert statistics is not None
    if isinstance(statistics, TallStatistics):
        rows_used, cohorts = statistics.rows_used, tuple(_tall_cohorts(contents, statistics))
    else:
        assert contents.row_values is not None
        rows_used, cohorts = (
            int(contents.row_values.used.sum()),
            tuple(_wide_cohorts(contents, statistics, probes, penalty)),
        )
    layout = replace(contents.layout, n_rows=rows_used, n_imputed=statistics.imputed)
    return replace(
        contents,
        layout=layout,
        cohorts=cohorts,
        shard=None,
        statistics=None if probes else statistics,
    )


def short_sides(contents: Contents) -> list[ShortSide]:
    values = contents.row_values
    assert values is not None
    groups = group_responses(values.observed)
    for responses in groups:
        _require_rows(
            contents,
            responses,
            int(values.observed[:, responses[0]].sum()),
            contents.options.intercept,
        )
    return [ShortSide.select(values, responses) for responses in groups]


def _tall_cohorts(contents: Contents, statistics: TallStatistics) -> Iterator[Cohort]:
    p, local = contents.layout.n_columns, contents.runtime.local()
    graded_solve = GRADED_SOLVE_MATRICES * 8 * p * p <= local.memory
    for responses, moments in statistics.cohorts():
        _require_rows(contents, responses, moments.count, contents.options.intercept)
        outline = outline_of(moments, p)
        frame = _frame(contents, responses, outline)
        sizes = (
            spread(outline.mean[:p], outline.variance[:p], frame.intercept)
            * frame.multiplier
            * np.sqrt(frame.weight)
        )
        with blas_threads(local.threads):
            cohort = tall_cohort(responses, moments, frame, sizes, graded_solve, _eps(contents))
        yield cohort


def _wide_cohorts(
    contents: Contents, statistics: WideStatistics, probes: int, penalty: float
) -> Iterator[Cohort]:
    for index, side in enumerate(short_sides(contents)):
        columns = statistics.column_moments(index)
        frame = _frame(contents, side.responses, side.with_columns(columns))
        shell, y = wide_shell(side, columns, frame, _eps(contents))
        if probes:
            squares = frame.weight * spread(columns.mean, columns.variance, frame.intercept) ** 2
            trace = float(
                np.maximum(squares - (frame.x_loadings**2).sum(axis=0), 0) @ frame.multiplier**2
            )
            explained = trace <= 1e-12 * float(squares @ frame.multiplier**2)
            yield from randomized_cohorts(
                contents, shell, y, 0.0 if explained else trace, probes, penalty
            )
            continue
        with blas_threads(contents.runtime.local().threads):
            cohort = wide_cohort(
                shell, y, statistics.kernels[index], statistics.method, _eps(contents)
            )
        yield cohort


def _eps(contents: Contents) -> float:
    return SINGLE_EPS if contents.options.single and contents.method == "gram" else EPS


def _frame(contents: Contents, responses: Indices, outline: Outline) -> Frame:
    layout = contents.layout
    n_design = layout.n_columns + layout.n_covariates

    def name(column: int) -> str:
        if column >= n_design:
            return layout.response_labels()[responses[column - n_design]]
        if column >= layout.n_columns:
            return f"covariate {column - layout.n_columns}"
        called = f" ({layout.column_names[column]!r})" if layout.column_names else ""
        return f"column {column}{called} of X"

    check_range(outline.mean, outline.variance, name)
    frame = Frame.from_outline(outline, layout.n_columns, contents.options)
    _require_rows(contents, responses, frame.n_rows, frame.n_rows - frame.dimension)
    return frame


def _require_rows(contents: Contents, responses: Indices, count: int, unpenalised: int) -> None:
    if count <= unpenalised:
        raise BigridgeError(
            f"Too few rows: the response {contents.layout.response_labels()[responses[0]]} has "
            f"{count:,} with a value and a weight above zero, and the intercept and covariates "
            f"use up {unpenalised:d}. Add rows, or drop covariates."
        )
