"""Add rows or columns to a summary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from bigridge.errors import BigridgeError
from bigridge.inputs.assembly import assemble
from bigridge.inputs.matching import match
from bigridge.routes.arguments import Request
from bigridge.routes.merging import merge_parts
from bigridge.routes.reducing import gather
from bigridge.routes.reduction import Reduction
from bigridge.routes.rereading import training_sides


def updated(reduction: Reduction, x: Any, y: Any, covariates: Any, weights: Any) -> Reduction:
    reduction.require_exact("Adding data")
    options, runtime, route = reduction.options, reduction.runtime, "wide" if y is None else "tall"
    if y is None:
        if covariates is not None or weights is not None:
            raise BigridgeError(
                "More columns keep the covariates and the weights that were summarised. Leave "
                "them out."
            )
        data = assemble(x, dict(training_sides(reduction)), runtime, options.intercept)
    else:
        data = assemble(
            x, {"y": y, "covariates": covariates, "weights": weights}, runtime, options.intercept
        )
        # New rows may list the columns in another order, swap alleles, or lack some categories.
        fitted = match(reduction.schema, data.opened, covariates, options.intercept, runtime)
        sources = (
            data.sources
            | {"x": fitted.x}
            | ({"covariates": fitted.covariates} if fitted.covariates else {})
        )
        data = replace(data, sources=sources, schema=reduction.schema)
    part, _ = gather(data, Request(replace(options, method=reduction.method), runtime, route))
    names = ("covariate_names", "response_names", *["column_names"] * (route == "tall"))
    inherited = {
        name: getattr(reduction.layout, name)
        for name in names
        if y is None or not (getattr(part.layout, name) and getattr(reduction.layout, name))
    }
    part = replace(part, layout=replace(part.layout, **inherited), options=options)
    return merge_parts([("the summary", reduction), ("the new data", part)], route)
