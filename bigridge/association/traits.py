"""A fit's responses as the tests see them: in memory, with a design that reads X by columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bigridge.arrays import EPS, Floats, Indices, Mask
from bigridge.blocks.dataset import RowReader, RowValues
from bigridge.blocks.source import COLUMNS
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.training import changed_source
from bigridge.inputs.incomplete import without_incomplete_rows
from bigridge.numerics.scaling import column_sizes
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.side import Dual, Side

_MEAN_ERROR = 1e-9  # what rounding may do to a column's mean, as a share of its spread
_ROW_COPIES = 6


@dataclass(frozen=True)
class Traits:
    """Some q responses that have the same n rows and the same kinship K = X̃X̃ᵀ.

    Each one's covariance is a multiple of V = K/λ + I.

    Attributes:
        responses: Their positions in y.
        y: ỹ, (n, q).
        penalties: λ, (q,).
        case_gaps: (q,), how far apart its values are if a response has two; else NaN.
        case_shares: (q,), the share of the rows that have its greatest value.
    """

    responses: Indices
    design: ColumnDesign
    y: Floats
    penalties: Floats
    case_gaps: Floats
    case_shares: Floats

    @property
    def is_binary(self) -> Mask:
        return ~np.isnan(self.case_gaps)

    def squares(self) -> Floats:
        """What each column adds to the trace of K, (p,)."""
        standard = self.design.standardisation
        sizes = column_sizes(standard.x_mean, standard.x_variance, standard.intercept)
        squares = standard.weight * sizes**2 - (standard.x_loadings**2).sum(axis=0)
        return squares * standard.multiplier**2


def traits_of(
    reduction: Reduction, scales: Callable[[int], Floats], penalties: Floats
) -> list[Traits]:
    """Group the responses. `scales` gives what takes each one's columns to the penalty's scale."""
    values, groups = _row_values(reduction), dict[tuple[bytes, int], list[int]]()
    for response in range(reduction.layout.n_responses):
        key = np.packbits(values.observed[:, response]).tobytes(), hash(scales(response).tobytes())
        groups.setdefault(key, []).append(response)
    found = []
    for responses in map(np.array, groups.values()):
        design = _by_columns(reduction.side_of(responses[0]), values)
        standard = replace(design.standardisation, multiplier=scales(responses[0]))
        design = replace(design, standardisation=standard)
        y = values.responses[np.ix_(design.kept, responses)]
        low, high = y.min(axis=0), y.max(axis=0)
        is_binary = ((y == low) | (y == high)).all(axis=0) & (low < high)
        cases = np.where(is_binary, high - low, np.nan), (y == high).mean(axis=0)
        found.append(Traits(responses, design, design.adjusted(y), penalties[responses], *cases))
    return found


def _row_values(reduction: Reduction) -> RowValues:
    """Those of a tall fit are read again, and it does not keep them."""
    if reduction.route.axis == COLUMNS:
        return reduction.training.row_values()
    dataset, n_rows = reduction.training.dataset(), reduction.layout.n_input_rows
    size = _ROW_COPIES * 8 * n_rows * (dataset.y.shape[COLUMNS] + dataset.n_covariates + 2)
    reduction.require_room("Holding y and the covariates for a test of association", size)
    if reduction.options.missing == "drop":
        dataset = without_incomplete_rows(dataset, reduction.runtime)
    return RowReader(dataset).read(slice(0, n_rows))


def _by_columns(side: Side, values: RowValues) -> ColumnDesign:
    """A tall fit has no fingerprints, so the weights are its probe, and check X's means."""
    if isinstance(side, Dual):
        return side.design
    standard, kept = side.standardisation, values.observed[:, side.responses[0]]
    weights = values.weights[kept]
    squares = weights @ (values.responses[np.ix_(kept, side.responses)] - standard.y_centre) ** 2
    slack = EPS * standard.weight * standard.y_centre**2
    if kept.sum() != standard.n_rows or not np.allclose(squares, standard.y_squares, 1e-6, slack):
        raise changed_source("the responses or weights have other values")
    error = _MEAN_ERROR * np.sqrt(np.abs(standard.x_variance)) + 64 * EPS * np.abs(standard.x_mean)
    whitened = standard.whiten(values.covariates[kept])
    return ColumnDesign(
        standard, kept, weights, whitened, weights, 0 * error, standard.weight * error
    )
