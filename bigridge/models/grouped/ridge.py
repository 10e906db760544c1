"""From the data to a grouped fit: the checks, the one pass, and the search."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bigridge.arrays import restoring_order
from bigridge.engine.budget import projecting
from bigridge.engine.progress import Advance, progress_bar
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.models.grouped.doubts import doubt_of_rounding
from bigridge.models.grouped.estimates import GroupEstimates, estimate_each
from bigridge.models.grouped.fit import GroupedFit
from bigridge.models.grouped.grams import grouped_grams, summed_statistics
from bigridge.models.grouped.labels import Grouping, Groups, grouping_of
from bigridge.models.grouped.posterior import GroupedPosterior, relative_weights
from bigridge.numerics.threads import blas_threads
from bigridge.reducing.arguments import prepare
from bigridge.reducing.first_pass import FirstPass
from bigridge.reducing.preflight import preflight
from bigridge.results import cautions
from bigridge.solvers.call_rates import require_even_calls
from bigridge.solvers.reduction import Gathered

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
    inputs, chosen, runtime = prepare(X, y, options)
    dataset, chosen = inputs.dataset(), replace(chosen.in_double_if_auto(), method="gram")
    grouping, notes = grouping_of(groups, X, inputs, runtime)
    inputs = replace(inputs, notes=inputs.notes + notes)
    first = FirstPass(preflight(inputs, chosen, runtime, groups=grouping.groups), runtime)
    gathered, size = first.gather(), first.plan.costs.solve_bytes(runtime.local().memory)
    require_even_calls(gathered.reduction(sides=()).call_spread)
    title, local = "Choosing the penalties", runtime.local()
    threads = local.threads if min(dataset.x.shape) >= _THREADED_ORDER else 1
    with (
        progress_bar(title, gathered.layout.n_responses, runtime.progress) as advance,
        projecting(title, size, local),
        blas_threads(threads),
    ):
        posterior = _fitted(gathered, grouping, advance)
        del gathered  # with its kernels, of which one response keeps only the sum
    if message := doubt_of_rounding(posterior.estimates, chosen):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    cautions.warn(posterior.data.layout, posterior.choice_doubts())
    return GroupedFit(posterior)


def _fitted(gathered: Gathered, grouping: Grouping, advance: Advance) -> GroupedPosterior:
    sides, found, duals = [], list[GroupEstimates](), []
    for gram in grouped_grams(gathered, grouping.groups):
        own_duals = []
        for estimate, dual in estimate_each(gram):
            found.append(estimate)
            own_duals.append(dual)
            advance(1)
        sides.append(gram.gram.side)
        duals.append(np.column_stack(own_duals))
    order = restoring_order(side.responses for side in sides)
    estimates = GroupEstimates.stacked([found[at] for at in order])
    if len(found) == 1:
        weights = relative_weights(estimates.ratios[0])
        gathered = replace(gathered, statistics=summed_statistics(gathered.statistics, weights))
    return GroupedPosterior(gathered.reduction(sides=sides), grouping, estimates, duals, {})
