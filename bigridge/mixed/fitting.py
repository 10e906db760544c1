"""From the data to the variances of its terms: the checks, the first pass, and the search."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from bigridge.arrays import Floats, Indices, restoring_order
from bigridge.design.options import Options
from bigridge.engine.budget import projecting
from bigridge.engine.progress import progress_bar
from bigridge.engine.resources import Runtime
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.inputs.assembly import Inputs, with_individuals
from bigridge.mixed import exact, probed
from bigridge.mixed.doubts import doubt_of_rounding
from bigridge.mixed.estimates import TermEstimates
from bigridge.mixed.grams import GramTerms, gram_terms
from bigridge.mixed.terms import Grouping, PatternTerms
from bigridge.numerics.threads import blas_threads
from bigridge.reducing.first_pass import FirstPass
from bigridge.reducing.preflight import preflight
from bigridge.solvers.call_rates import require_even_calls
from bigridge.solvers.decomposing import sides_of
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Dual

_THREADED_ORDER = 1000  # below it, NumPy's and SciPy's pools of threads mostly fight
_TITLE = "Estimating the variances"


class Estimated(NamedTuple):
    """What REML has found.

    Attributes:
        reduction: Of X's columns and those of the random terms. It has no solver.
        grouping: Of X's columns alone.
        duals: For each side, what gives its responses' coefficients; or none.
    """

    reduction: Reduction
    grouping: Grouping
    estimates: TermEstimates
    duals: Sequence[Floats] = ()


def estimate_terms(
    inputs: Inputs, options: Options, runtime: Runtime, grouping: Grouping | None = None
) -> Estimated:
    """Make the first pass, and find the variances of X's groups and of the inputs' terms."""
    if options.method == "tsqr":
        raise BigridgeError(
            "A model with several variances has no method='tsqr': it works on Gram matrices, or by "
            "random probes. Leave method out."
        )
    x, schema = inputs.sources["x"], inputs.schema
    if inputs.terms and not schema.kinship:
        inputs = replace(inputs, schema=replace(schema, random_from=x.shape[1]))
    grouping = grouping or Grouping.whole(x.shape[1])
    groups = grouping.followed_by(inputs.terms).groups
    first = FirstPass(preflight(inputs, options, runtime, groups=groups), runtime)
    gathered, local = first.gather(), runtime.local()
    gathered.layout = replace(gathered.layout, column_names=x.column_names)
    require_even_calls(gathered.reduction(sides=()).call_spread)
    threads = local.threads if min(gathered.layout.shape) >= _THREADED_ORDER else 1
    sides, found, duals = [], list[TermEstimates](), []
    with (
        progress_bar(_TITLE, gathered.layout.n_responses, runtime.progress) as advance,
        projecting(_TITLE, first.plan.costs.solve_bytes(local.memory), local),
        blas_threads(threads),
    ):
        for terms in terms_by_pattern(gathered, groups):
            own_duals = []
            for estimate, dual in _estimate_each(terms):
                found.append(estimate)
                own_duals.append(dual)
                advance(1)
            sides.append(terms.side)
            duals.append(np.column_stack(own_duals))
    first.watch.verify()  # the probes have read X again
    order = restoring_order(side.responses for side in sides)
    estimates = TermEstimates.stacked([found[at] for at in order])
    if message := doubt_of_rounding(estimates, options):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return Estimated(gathered.reduction(sides=sides), grouping, estimates, duals)


def estimate_individuals(of_x: Reduction) -> Estimated | None:
    """Read repeated records again, with a term for the individual. None if there are none.

    Classes and transformed columns are other models' data, and those have no such term.
    """
    training, options = of_x.training, of_x.options
    is_plain = not (training.terms or training.transform or training.recipes[0].labels)
    if not is_plain or training.individuals() is None:
        return None
    if not (inputs := with_individuals(training.inputs())).terms:
        return None
    options = replace(options, method="gram") if options.method == "tsqr" else options
    found = estimate_terms(inputs, options, of_x.runtime)
    solved, shape = found.reduction, found.reduction.layout.shape
    solved.layout = replace(of_x.layout, n_columns=shape[1])
    solved.training = replace(training, shape=shape, terms=inputs.terms, held=solved.training.held)
    return found


def terms_by_pattern(regression: Gathered | Reduction, groups: Indices) -> Iterator[PatternTerms]:
    """Yield the terms of each pattern of missing responses."""
    if has_spectrum(regression):
        return gram_terms(regression, groups)
    sides = regression.sides if isinstance(regression, Reduction) else sides_of(regression)
    return (probed.ProbedTerms(regression, cast(Dual, side), groups) for side in sides)


def _estimate_each(terms: PatternTerms) -> Iterator[tuple[TermEstimates, Floats]]:
    if isinstance(terms, probed.ProbedTerms):
        return probed.estimate_each(terms)
    return exact.estimate_each(cast(GramTerms, terms))
