"""When patterns share one kernel, and what to do for one that is too far from its centre.

A pattern's own kernel is the shared one cut down to its rows, once its intercept is projected out,
provided that both fill the gaps and scale the columns alike.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.source import Source
from bigridge.design.by_columns import ColumnDesign, TrainingColumns
from bigridge.design.options import Method, Options
from bigridge.design.regression import Regression
from bigridge.design.wide.statistics import PatternRows, SharedRows, WideStatistics, add_columns
from bigridge.engine.footprint import Footprint

_MOST_UNCENTRED = 16  # a cut-down kernel's trace, over that which centring leaves


def may_share(x: Source, options: Options) -> bool:
    """Whether all patterns would scale and fill alike."""
    has_gaps = options.impute and x.dtype.kind == "f"
    return options.shared_scaling or not (options.standardize or has_gaps)


def shared_rows(
    regression: Regression, x: Source, patterns: Sequence[PatternRows]
) -> SharedRows | None:
    """Unasked, those of any pattern, if one kernel of them is smaller than one for each."""
    values = regression.training.row_values()
    if regression.options.shared_scaling:
        return SharedRows.of(values.weights > 0, values.weights, patterns)
    apart = sum(len(rows.weights) ** 2 for rows in patterns)
    if may_share(x, regression.options) and int(values.used.sum()) ** 2 < apart:
        return SharedRows.of(values.used, values.weights, patterns)
    return None


def kernel_for(
    regression: Regression, statistics: WideStatistics, pattern: int, design: ColumnDesign
) -> tuple[Floats, Indices | None]:
    """A pattern's kernel, made again by a pass if centring would leave little of the saved one.

    The guard sees what centring removes, but has no fit to judge where rounding hides all the rest.
    """
    (kernel, rows), standard, method = (
        statistics.kernel(pattern),
        design.standardisation,
        statistics.method,
    )
    if rows is None or not standard.intercept:
        return kernel, rows
    diagonal = np.einsum("ij,ij->j", kernel, kernel) if method == "tsqr" else kernel.diagonal()
    if diagonal[rows].sum() <= _MOST_UNCENTRED * standard.total_variance * standard.n_rows:
        return kernel, rows
    footprint = Footprint(per_task=8 * standard.n_rows**2, per_tile_line=8 * standard.n_rows)
    reader, blocks, schedule = design.plan_pass(regression, footprint)
    job = partial(_own_kernel, reader, method)
    return schedule.executor("Centring again").fold(job, blocks).kernel(0)


def _own_kernel(
    reader: TrainingColumns, method: Method | None, blocks: Iterable[slice]
) -> WideStatistics:
    design = reader.design
    rows = PatternRows(design.kept, design.weights, design.probe[:, None])
    statistics = WideStatistics.empty(method, [rows])
    for columns, tile in reader.tiles(blocks):
        scales = design.standardisation.multiplier[columns]
        add_columns(method, statistics.kernels[0], tile, design.root[:, 0], scales)
    return statistics
