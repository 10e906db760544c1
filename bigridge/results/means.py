"""Predicted means: one pass over the new rows in any chunking, with no training data."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bigridge.arrays import Floats, restoring_order
from bigridge.blocks.source import Source
from bigridge.engine.tiles import product_form
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.kernels.tile import Tile
from bigridge.results.missing_calls import MissingCalls
from bigridge.results.plane import Plane
from bigridge.results.row_sums import row_sums
from bigridge.solvers.reduction import Reduction


def stream_means(
    reduction: Reduction, planes: Sequence[Plane], new: NewRows, calls: MissingCalls | None = None
) -> Iterator[Floats]:
    """Yield ŷ (b, q) for consecutive blocks of rows. Their gaps are added to any `calls`."""
    q, resources = reduction.layout.n_responses, reduction.resources(new.x.portable)
    function, form = partial(_products, new.x, new.missing, planes), product_form(new.x, q)
    reader, order = NewRowReader(new), restoring_order(each.responses for each in planes)
    for rows, products in row_sums(new.x, function, form, q, resources, calls):
        covariates, baselines = reader.covariates(rows), []
        for plane in planes:
            centred = covariates - plane.standardisation.covariate_centre
            baselines.append(plane.level + centred @ plane.covariate_coef)
        products += np.hstack(baselines)
        yield products[:, order]


def _products(
    x: Source, missing: str, planes: Sequence[Plane], tile: Tile, first_row: int, columns: slice
) -> Floats:
    """(x - x̄) β on a rectangle of X."""
    corner = first_row, columns.start
    return np.hstack(
        [
            standard.centred_new(x, tile, corner, missing).matmat(coef[columns])
            for _, standard, coef, *_ in planes
        ]
    )
