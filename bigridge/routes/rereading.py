"""Read the training data again: for more digits, or to sum it along the other axis."""

from dataclasses import replace

from bigridge.inputs.assembly import Inputs
from bigridge.routes.reducing import gather, reduce_inputs
from bigridge.routes.reduction import Gathered, Reduction
from bigridge.routes.training import Entry


def refined(reduction: Reduction, penalty: float) -> Reduction | None:
    """The route's next more exact reduction, which is to serve `penalty`; None if it has none."""
    route, options = reduction.route, reduction.route.finer(reduction.options)
    if options is None:
        return None
    again = reduce_inputs(_inputs_of(reduction), options, reduction.runtime, route.axis, penalty)
    route.require_same_data(reduction.options, reduction.bases, again.bases)
    as_asked = replace(options, method=reduction.options.method)
    return replace(again, layout=reduction.layout, training=reduction.training, options=as_asked)


def regathered(reduction: Reduction, axis: int) -> Gathered:
    """The statistics of the same data summed along `axis`, so that they can merge along it."""
    inputs, route = _inputs_of(reduction), reduction.route
    options = replace(reduction.options.in_double_if_auto(), chose_single=False)
    again = gather(inputs, replace(options, method=route.method), reduction.runtime, axis)
    route.require_same_data(reduction.options, reduction.bases, again.decomposed().bases)
    # X itself, not a scratch copy.
    entries: dict[str, Entry] = {**inputs.sources, "x": reduction.training.entries["x"]}
    training = replace(again.training, entries=entries, ids=reduction.training.ids)
    as_asked = replace(reduction.options, chose_single=False)
    return replace(again, layout=reduction.layout, training=training, options=as_asked)


def _inputs_of(reduction: Reduction) -> Inputs:
    others = reduction.training.row_sources(reduction.layout.single_response)
    return Inputs({"x": reduction.training.source("x"), **others}, reduction.schema)
