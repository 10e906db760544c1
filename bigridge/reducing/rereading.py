"""Read the training data again: for more digits, or to sum it along the other axis."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bigridge.design.training import Entry, changed_source
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.schema import Schema
from bigridge.reducing.first_pass import gather, reduce_inputs
from bigridge.solvers.decomposing import decomposed
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.solver import Solver


def more_exact(reduction: Reduction, penalty: float) -> Reduction | None:
    """The next more exact reduction, which is to serve `penalty`; None if there is none.

    Double precision follows single, and TSQR follows that. The randomized method goes again, for
    as many passes as the penalty needs.
    """
    route, asked = reduction.route, reduction.options
    if route.method == "tsqr":
        return None
    options = replace(asked, method=route.method)
    if route.method == "gram":
        options = replace(asked, precision="double", method="gram" if route.single else "tsqr")
    again = reduce_inputs(_inputs_of(reduction), options, reduction.runtime, route.axis, penalty)
    _require_same_data(reduction, again)
    as_asked = replace(options, method=asked.method)
    return replace(again, layout=reduction.layout, training=reduction.training, options=as_asked)


def regathered(reduction: Reduction, axis: int, schema: Schema) -> Gathered:
    """The statistics of the same data summed along `axis`, and scaled as under `schema`."""
    inputs = replace(_inputs_of(reduction), schema=schema)
    options = replace(reduction.options.in_double_if_auto(), method=reduction.route.method)
    again = gather(inputs, options, reduction.runtime, axis)
    _require_same_data(reduction, decomposed(again))
    # X itself, not a scratch copy.
    entries: dict[str, Entry] = {**inputs.sources, "x": reduction.training.entries["x"]}
    training = replace(again.training, entries=entries, ids=reduction.training.ids)
    return replace(again, layout=reduction.layout, training=training, options=reduction.options)


def _inputs_of(reduction: Reduction) -> Inputs:
    others = reduction.training.row_sources(reduction.layout.single_response)
    return Inputs({"x": reduction.training.source("x"), **others}, reduction.schema)


def _require_same_data(old: Reduction, new: Reduction) -> None:
    before, after = old.solvers(), new.solvers()
    if old.schema is not new.schema:
        is_same, difference = partial(_same_moments), "some columns have other values"
    elif has_spectrum(old):
        is_same = partial(_same_sums, tolerance=1e-4 if old.route.single else 1e-8)
        difference = "its sums of squares and products differ"
    else:
        is_same, difference = partial(_same_columns), "some columns have other values"
    if len(before) != len(after) or not all(map(is_same, before, after)):
        raise changed_source(difference)


def _same_sums(old: Solver, new: Solver, tolerance: float) -> bool:
    before = [old.standardisation.n_rows, old.values.sum(), *old.standardisation.y_squares]
    after = [new.standardisation.n_rows, new.values.sum(), *new.standardisation.y_squares]
    if len(before) != len(after) or not np.allclose(before, after, tolerance, 0):
        return False
    change = old.z**2 @ old.values - new.z**2 @ new.values  # in ‖X̃ᵀỹ‖²
    return bool(
        (np.abs(change) <= tolerance * old.values.sum() * old.standardisation.y_squares).all()
    )


def _same_moments(old: Solver, new: Solver) -> bool:
    """Whether the columns' means and variances and ‖y - ȳ‖² are the same, whatever the scales."""
    before, after = (
        np.concatenate([each.x_mean**2 + each.x_variance, each.x_variance, each.y_squares])
        for each in (old.standardisation, new.standardisation)
    )
    return np.allclose(before, after, 1e-4, 0)


def _same_columns(old: Solver, new: Solver) -> bool:
    """Whether each column's mean and scale, ‖ỹ‖² and ‖X̃ᵀỹ‖² are the same."""
    before, after = old.standardisation, new.standardisation
    spread = np.abs(before.x_mean) + 1 / np.where(before.varying, before.multiplier, math.inf)
    moved = np.abs(before.x_mean - after.x_mean) > 1e-11 * spread
    sums = [np.append(each.multiplier, each.y_squares) for each in (before, after)]
    fits = [each.z**2 @ each.values for each in (old, new)]
    rounding = 1e-8 + 100 * max(old.bounds.eps, new.bounds.eps)
    is_same_fit = np.allclose(fits[0], fits[1], rounding, 0)
    return is_same_fit and np.allclose(sums[0], sums[1], 1e-9, 0) and not moved.any()
