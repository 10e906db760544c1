"""Read the training data again: for more digits, along the other axis, or for a fit's rows."""

import logging
import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from bigridge.arrays import SINGLE_EPS, Floats, Indices
from bigridge.blocks.source import COLUMNS, Source
from bigridge.design.addresses import Entry
from bigridge.design.standardisation import Standardisation
from bigridge.design.training import changed_source
from bigridge.inputs.assembly import Inputs
from bigridge.inputs.schema import Schema
from bigridge.reducing.first_pass import gather, reduce_inputs
from bigridge.solvers.decomposing import decomposed, sides_of
from bigridge.solvers.limits import has_spectrum
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Side
from bigridge.solvers.solver import Solver

_MOMENT_SHARE = 1e-10

logger = logging.getLogger(__name__)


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
    kept = {name: getattr(reduction.training, name) for name in ("ids", "recipes", "protected")}
    kept["contents"] = replace(reduction.training.contents, pieces=[])  # those were the other way
    training = replace(again.training, entries=entries, **kept)
    return replace(again, layout=reduction.layout, training=training, options=reduction.options)


def with_rows(parted: Reduction, penalty: float, groups: Indices | None = None) -> Reduction:
    """The reduction that `parted` was before it lost its rows, by its first pass again.

    `penalty` is the least that it must serve. With `groups` it has their statistics, and no solver.
    """
    route, inputs = parted.route, _inputs_of(parted)
    options = replace(parted.options, method=route.method)
    if has_spectrum(parted):
        options = replace(options, precision="single" if route.single else "double")
    logger.info("Reading the training data again, since the fit was saved without its rows")
    with warnings.catch_warnings(action="ignore"):  # they were given the first time
        if groups is None:
            again = reduce_inputs(inputs, options, parted.runtime, COLUMNS, penalty)
        else:
            gathered = gather(inputs, options, parted.runtime, route.axis, groups)
            again = gathered.reduction(sides=sides_of(gathered))
    training = replace(parted.training, held=again.training.held)
    again = replace(again, layout=parted.layout, training=training, options=parted.options)
    _require_same_moments(parted, again.without_rows(), inputs.sources["x"])
    return again


def _require_same_moments(old: Reduction, new: Reduction, x: Source) -> None:
    """Compare the mean and the spread of each column, of each covariate and of each response."""

    def of_rows(side: Side) -> list[Floats]:
        each = side.standardisation
        totals = np.r_[side.responses, each.n_rows, each.weight, each.y_squares]
        return [totals, each.y_centre, each.covariate_centre, np.abs(each.y_loadings).sum(axis=0)]

    if len(old.sides) != len(new.sides):
        raise changed_source("other responses are missing")
    for first, second in zip(old.sides, new.sides, strict=True):
        slack = _MOMENT_SHARE * np.sqrt(first.standardisation.y_squares.max())
        for before, after in zip(of_rows(first), of_rows(second), strict=True):
            if before.shape != after.shape or not np.allclose(before, after, _MOMENT_SHARE, slack):
                raise changed_source("the responses, covariates or weights have other values")
        before, after = (_of_columns(side.standardisation) for side in (first, second))
        share = 100 * SINGLE_EPS if old.route.single else _MOMENT_SHARE
        if (differs := np.abs(before - after) > share * np.abs(before).sum(axis=0)).any():
            column = x.describe_column(int(differs.any(axis=0).argmax()))
            raise changed_source(f"{column} has other values")


def _of_columns(standard: Standardisation) -> Floats:
    return np.array([standard.x_mean, np.sqrt(np.abs(standard.x_variance))])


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
