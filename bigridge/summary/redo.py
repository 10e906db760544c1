"""Summarise the same data again, another way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigridge.inputs.assembly import Assembled
from bigridge.sources.base import Source
from bigridge.sources.memory import ArraySource
from bigridge.summary.build import build_contents, gather
from bigridge.summary.contents import Contents, WideBasis
from bigridge.summary.decompose import decompose
from bigridge.summary.request import Request
from bigridge.summary.training import changed_source


def more_exact(contents: Contents) -> Contents | None:
    """One more pass: double precision after single, and TSQR after that; else None."""
    if contents.method != "gram":
        return None
    options = replace(
        contents.options, precision="double", method="gram" if contents.options.single else "tsqr"
    )
    again = build_contents(
        training_data(contents), Request(options, contents.runtime, contents.route)
    )
    _require_same_data(contents, again)
    return replace(
        again,
        layout=contents.layout,
        training=contents.training,
        options=replace(options, method="auto"),
    )


def with_more_passes(contents: Contents, penalty: float) -> Contents:
    """A randomized summary again, run until it has converged at `penalty` too."""
    request = Request(
        replace(contents.options, method="randomized"), contents.runtime, penalty=penalty
    )
    again = build_contents(training_data(contents), request)
    for old, new in zip(contents.cohorts, again.cohorts, strict=True):
        assert isinstance(old.basis, WideBasis)
        assert isinstance(new.basis, WideBasis)
        if not (
            np.abs(old.basis.fingerprint - new.basis.fingerprint) <= old.basis.fingerprint_error
        ).all():
            raise changed_source("some columns have other values")
    return replace(
        again, layout=contents.layout, training=contents.training, options=contents.options
    )


def on_route(contents: Contents, route: str) -> Contents:
    """The statistics of the same data summed the other way, so that they can merge along it."""
    if contents.route == route:
        return contents
    again, _ = gather(
        training_data(contents),
        Request(replace(contents.options, method=contents.method), contents.runtime, route),
    )
    _require_same_data(contents, decompose(again))
    training = contents.training.with_sides(training_sides(contents))
    return replace(again, layout=contents.layout, training=training, options=contents.options)


def training_data(contents: Contents) -> Assembled:
    sides = {role: source for role, source in training_sides(contents).items() if source}
    return Assembled({"x": contents.training.source("x"), **sides}, contents.schema, None, ())


def training_sides(contents: Contents) -> dict[str, Source | None]:
    """y, the covariates and the weights. Wide data holds them; tall data reads them again."""
    values, roles = contents.row_values, ("y", "covariates", "weights")
    if values is None:
        return {
            role: contents.training.source(role) if role in contents.training.entries() else None
            for role in roles
        }
    y = values.responses[:, 0] if contents.layout.single_response else values.responses
    covariates = (
        ArraySource(values.covariates, "covariates") if values.covariates.shape[1] else None
    )
    weights = ArraySource(values.weights, "weights") if (values.weights != 1).any() else None
    return dict(zip(roles, (ArraySource(y, "y"), covariates, weights), strict=True))


def _require_same_data(before: Contents, after: Contents) -> None:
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
