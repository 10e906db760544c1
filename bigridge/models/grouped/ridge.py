"""From the data to a grouped fit: the checks, the one pass, and the search."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bigridge.arrays import Floats
from bigridge.engine.budget import projecting
from bigridge.engine.progress import Advance, progress_bar
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.models.grouped.doubts import doubt_of_rounding
from bigridge.models.grouped.estimates import GroupEstimates, estimate_each
from bigridge.models.grouped.fit import GroupedFit
from bigridge.models.grouped.labels import Grouping, Groups, grouping_of
from bigridge.models.grouped.ordinary import relative_weights
from bigridge.numerics.threads import blas_threads
from bigridge.results.cautions import warn_caller
from bigridge.routes.arguments import prepare
from bigridge.routes.grouped.route import grouped_route
from bigridge.routes.grouped.systems import grouped_systems, summed_statistics
from bigridge.routes.plan import route_for
from bigridge.routes.reducing import gather_by
from bigridge.routes.reduction import Gathered, Reduction

_THREADED_ORDER = 1000  # below it, NumPy's and SciPy's pools of threads mostly fight


def grouped_ridge(
    X: Data, y: DataOrColumns = None, *, groups: Groups, **options: Any
) -> GroupedFit:
    """Ridge with a penalty for each group of columns, learned by the restricted evidence.

    The model is Var y = σ²(W⁻¹ + Σ K_g/λ_g), with K_g the kernel of group g's scaled columns:
    several variance components by REML, or banded ridge. Each response gets its own penalties.
    It takes one pass. Wide data needs an n x n kernel for each group, and one more pass when the
    coefficients are first used.

    Args:
        groups: A label for each column of X, as a list, an array or a Series; a dict or a Series
            from column names to labels; a file with a label on each line, or with a name and a
            label; or "chromosome", for genotypes. A column of text has one label for all its
            indicators.
        options: Those of `bigridge.summarize`. The method is always "gram", and the precision is
            double unless single is asked for.
    """
    if (method := options.get("method")) in ("tsqr", "randomized"):
        raise BigridgeError(
            f"Grouped ridge has no method={method!r}: it works on exact Gram matrices. Leave "
            "method out."
        )
    inputs, settings, runtime = prepare(X, y, options)
    dataset, settings = inputs.dataset(), replace(settings.in_double_if_auto(), method="gram")
    grouping, notes = grouping_of(groups, X, inputs, runtime)
    route = grouped_route(dataset.x, grouping.groups)
    gathered = gather_by(route, replace(inputs, notes=inputs.notes + notes), settings, runtime)
    size = gathered.route.solve_bytes(dataset, settings, runtime.local().memory)
    title, local = "Choosing the penalties", runtime.local()
    threads = local.threads if min(dataset.x.shape) >= _THREADED_ORDER else 1
    with (
        progress_bar(title, gathered.layout.n_responses, runtime.progress) as advance,
        projecting(title, size, local),
        blas_threads(threads),
    ):
        fit = _fitted(gathered, grouping, advance)
        del gathered  # with its kernels, of which one response keeps only the sum
    if message := doubt_of_rounding(fit._estimates, settings):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    for message in fit._doubts:
        warn_caller(message)
    return fit


def _fitted(gathered: Gathered, grouping: Grouping, advance: Advance) -> GroupedFit:
    bases, found, duals = [], list[GroupEstimates](), list[Floats]()
    for system in grouped_systems(gathered, grouping.groups):
        own_duals = []
        for estimate, dual in estimate_each(system):
            found.append(estimate)
            own_duals.append(dual)
            advance(1)
        bases.append(system.bare_basis())
        duals.append(np.column_stack(own_duals))
    order = np.argsort(np.concatenate([basis.cohort.responses for basis in bases]))
    estimates = GroupEstimates.stacked([found[at] for at in order])
    route, statistics = gathered.route, gathered.statistics
    if len(found) == 1:
        statistics = summed_statistics(statistics, relative_weights(estimates.ratios[0]))
    reduction = Reduction(
        layout=gathered.layout,
        schema=gathered.schema,
        options=gathered.options,
        training=gathered.training,
        route=route_for(route.axis, "gram"),
        bases=tuple(bases),
        n_rows=route.rows_used(gathered, statistics),
        n_imputed=statistics.imputed,
        statistics=statistics,
    )
    return GroupedFit(reduction, grouping, estimates, duals)
