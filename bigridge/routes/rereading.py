"""Summarise the same data again, another way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import Source
from bigridge.inputs.assembly import Inputs
from bigridge.routes.arguments import Request
from bigridge.routes.decompose import decompose
from bigridge.routes.reducing import build_contents, gather
from bigridge.routes.reduction import Reduction, WideBasis
from bigridge.routes.training import changed_source


def more_exact(reduction: Reduction) -> Reduction | None:
    """One more pass: double precision after single, and TSQR after that; else None."""
    if reduction.method != "gram":
        return None
    options = replace(
        reduction.options, precision="double", method="gram" if reduction.options.single else "tsqr"
    )
    again = build_contents(
        training_data(reduction), Request(options, reduction.runtime, reduction.route)
    )
    _require_same_data(reduction, again)
    return replace(
        again,
        layout=reduction.layout,
        training=reduction.training,
        options=replace(options, method="auto"),
    )


def with_more_passes(reduction: Reduction, penalty: float) -> Reduction:
    """A randomized summary again, run until it has converged at `penalty` too."""
    request = Request(
        replace(reduction.options, method="randomized"), reduction.runtime, penalty=penalty
    )
    again = build_contents(training_data(reduction), request)
    for old, new in zip(reduction.cohorts, again.cohorts, strict=True):
        assert isinstance(old.basis, WideBasis)
        assert isinstance(new.basis, WideBasis)
        if not (
            np.abs(old.basis.fingerprint - new.basis.fingerprint) <= old.basis.fingerprint_error
        ).all():
            raise changed_source("some columns have other values")
    return replace(
        again, layout=reduction.layout, training=reduction.training, options=reduction.options
    )


def on_route(reduction: Reduction, route: str) -> Reduction:
    """The statistics of the same data summed the other way, so that they can merge along it."""
    if reduction.route == route:
        return reduction
    again, _ = gather(
        training_data(reduction),
        Request(replace(reduction.options, method=reduction.method), reduction.runtime, route),
    )
    _require_same_data(reduction, decompose(again))
    training = reduction.training.with_sides(training_sides(reduction))
    return replace(again, layout=reduction.layout, training=training, options=reduction.options)


def training_data(reduction: Reduction) -> Inputs:
    sides = {role: source for role, source in training_sides(reduction).items() if source}
    return Inputs({"x": reduction.training.source("x"), **sides}, reduction.schema, None, ())


def training_sides(reduction: Reduction) -> dict[str, Source | None]:
    """y, the covariates and the weights. Wide data holds them; tall data reads them again."""
    values, roles = reduction.row_values, ("y", "covariates", "weights")
    if values is None:
        return {
            role: reduction.training.source(role) if role in reduction.training.entries() else None
            for role in roles
        }
    y = values.responses[:, 0] if reduction.layout.single_response else values.responses
    covariates = (
        ArraySource(values.covariates, "covariates") if values.covariates.shape[1] else None
    )
    weights = ArraySource(values.weights, "weights") if (values.weights != 1).any() else None
    return dict(zip(roles, (ArraySource(y, "y"), covariates, weights), strict=True))


def _require_same_data(before: Reduction, after: Reduction) -> None:
    tolerance = 1e-4 if before.options.single else 1e-8
    same = len(before.cohorts) == len(after.cohorts)
    for old, new in zip(before.cohorts, after.cohorts, strict=False):
        first, second = (
            [each.frame.n_rows, each.eigenvalues.sum(), *each.frame.y_squares]
            for each in (old, new)
        )
        pulls = [each.z**2 @ each.eigenvalues for each in (old, new)]  # ‖X̃ᵀỹ‖²
        same = (
            same
            and np.shape(first) == np.shape(second)
            and np.allclose(first, second, tolerance, 0)
        )
        same = same and bool(
            (
                np.abs(pulls[0] - pulls[1])
                <= tolerance * old.eigenvalues.sum() * old.frame.y_squares
            ).all()
        )
    if not same:
        raise changed_source("its sums of squares and products differ")
