"""The variance of what a new row does not tell: its gaps, and its levels that were not fitted.

A gap's value is taken to vary as its column did in training, and a new level's effect as those of
the fitted levels of its category do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices, reciprocal, restoring_order, sums_by_group
from bigridge.blocks.source import ROWS
from bigridge.engine.tiles import product_form
from bigridge.inputs.new_rows import NewRows
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.tile import Tile
from bigridge.results.levels import unfitted_variances
from bigridge.results.missing_calls import MissingCalls
from bigridge.results.plane import Plane
from bigridge.results.posterior import Posterior
from bigridge.results.row_sums import row_sums
from bigridge.solvers.limits import has_spectrum

_MOST_FACTORS = 64


def may_leave_untold(posterior: Posterior, new: NewRows) -> bool:
    has_gaps = new.missing == "mean" and new.x.dtype.kind == "f"
    schema = posterior.data.schema
    return has_gaps or schema.column_kinds is not None or bool(schema.counted_alleles or new.levels)


def stream_untold(
    posterior: Posterior, new: NewRows, calls: MissingCalls | None
) -> Iterator[Floats]:
    """Yield blocks (b, q + 1): each row's variance for each response, and its share of values.

    That is one cheap pass over the new rows, whose gaps are added to any `calls`.
    """
    data, planes = posterior.data, posterior.planes()
    variances, edf, p = posterior.widened.prior_variances(), posterior.scalar("edf"), new.x.shape[1]
    sides = [_Side.of(posterior, plane, new, variances, edf) for plane in planes]
    function, edges = partial(_tile_sums, sides), np.cumsum([1, *(each.width for each in sides)])
    filled: Floats | float = 0.0
    if new.alignment and new.missing == "drop":  # absent variants have their means already
        gaps = np.where(new.alignment.is_absent, np.nan, 0.0)[None]
        filled = function(DenseTile(gaps), 0, slice(0, p)) if gaps.size == p else 0.0
    form, order = product_form(new.x, edges[-1]), restoring_order(at.responses for at in planes)
    width, resources = int(edges[-1]), data.resources(new.x.portable)
    of_terms = sum(
        unfitted_variances(posterior, new.levels), np.broadcast_to(0.0, (new.x.shape[ROWS], 1))
    )
    for rows, sums in row_sums(new.x, function, form, width, resources, calls, is_secondary=True):
        n_gaps, *parts = np.hsplit(sums + filled, edges[:-1])
        untold = np.hstack([side.variances(part) for side, part in zip(sides, parts, strict=True)])
        yield np.hstack([untold[:, order] + of_terms[rows], 1 - n_gaps / p])


@dataclass(frozen=True)
class _Side:
    """For q responses that were fitted on the same rows.

    The gaps G of a row add the variance of Σ xⱼβⱼ over G. Columns that go missing together are
    often correlated, so their covariance is taken as a diagonal plus k leading factors.

    Attributes:
        coef: β, (p, q).
        loadings: Of the columns on those factors, (p, k).
        of_gaps: What a gap in each column adds beside the factors, (p, q).
        of_levels: What each level's category adds, in a row that has none of its levels: (p, q).
        of_all_categories: That, summed over the categories: (q,).
    """

    coef: Floats
    loadings: Floats
    of_gaps: Floats
    of_levels: Floats | None
    of_all_categories: Floats | float

    @classmethod
    def of(
        cls, posterior: Posterior, plane: Plane, new: NewRows, variances: Floats, edf: Floats
    ) -> _Side:
        """The prior `variances` σ²/λ and the `edf` are those of all the posterior's responses."""
        responses, standard, coef = plane.responses, plane.standardisation, plane.coef
        scales = np.column_stack([posterior.widened.scales(each) for each in responses])
        prior = scales**2 * variances[responses]
        errors = _error_variances(posterior, responses, prior, edf[responses])
        loadings = _loadings(posterior, plane) if new.missing == "mean" else coef[:, :0]
        own = np.maximum(standard.x_variance - (loadings**2).sum(axis=1), 0)
        of_gaps = own[:, None] * coef**2 + standard.x_variance[:, None] * errors
        if (kinds := posterior.data.schema.column_kinds) is None:
            return cls(coef, loadings, of_gaps, None, 0.0)
        levels = np.flatnonzero((kinds >= 0) & (standard.x_mean > 0))
        _, category = np.unique(kinds[levels], return_inverse=True)
        # The few levels of a small category may all be near 0 by chance.
        totals = (sums_by_group(each[levels], category) for each in (prior, coef**2 + errors))
        of_categories = np.maximum(*totals) / np.bincount(category)[:, None]
        of_levels = np.zeros_like(coef)
        of_levels[levels] = of_categories[category]
        return cls(coef, loadings, of_gaps, of_levels, of_categories.sum(axis=0))

    @property
    def width(self) -> int:
        """How many sums a row has."""
        return self.coef.shape[1] * (1 + self.loadings.shape[1])

    def sums(self, tile: Tile, columns: slice, has_gaps: bool) -> Floats:
        """A tile's part (b, `width`) of each row's diagonal terms, and then of its factors."""
        sums = np.zeros((tile.shape[0], 1 + self.loadings.shape[1], self.coef.shape[1]))
        if has_gaps:
            sums[:, 0] = tile.gap_products(self.of_gaps[columns])
        if has_gaps and self.loadings.size:
            for place, coef in enumerate(self.coef[columns].T):
                sums[:, 1:, place] = tile.gap_products(self.loadings[columns] * coef[:, None])
        if self.of_levels is not None:
            sums[:, 0] -= tile.zero_filled().matmat(self.of_levels[columns])
        return sums.reshape(len(sums), -1)

    def variances(self, sums: Floats) -> Floats:
        """The variances (b, q), from the `sums` over all the columns."""
        sums = sums.reshape(len(sums), -1, self.coef.shape[1])
        return np.maximum(sums[:, 0] + self.of_all_categories, 0) + (sums[:, 1:] ** 2).sum(axis=1)


def _tile_sums(sides: Sequence[_Side], tile: Tile, first_row: int, columns: slice) -> Floats:
    gaps = tile.gaps_by_row()
    return np.column_stack([gaps, *(side.sums(tile, columns, bool(gaps.any())) for side in sides)])


def _error_variances(
    posterior: Posterior, responses: Indices, prior: Floats, edf: Floats
) -> Floats:
    """The coefficients' squared errors (p, q); or, where those cost a pass, their mean share."""
    data = posterior.data
    if data.route.axis == ROWS and has_spectrum(data):
        return posterior.coef_se()[responses].T ** 2
    varying = np.count_nonzero(prior, axis=0)
    return prior * np.maximum(1 - edf * reciprocal(1.0 * varying), 0)


def _loadings(posterior: Posterior, plane: Plane) -> Floats:
    """The loadings (p, k) of the leading factors, in the data's units, where a solver has them."""
    reduction, standard = posterior.reduction, plane.standardisation
    solver = next((each for each in reduction.solved if each.standardisation is standard), None)
    is_primal = reduction.route.axis == ROWS and posterior.has_eigenvectors
    if not (solver and is_primal and standard.intercept):
        return plane.coef[:, :0]
    leading = solver.vectors[:, :_MOST_FACTORS] * np.sqrt(solver.values[:_MOST_FACTORS])
    leading *= reciprocal(standard.multiplier)[:, None]
    return np.hstack([standard.x_loadings[:_MOST_FACTORS].T, leading]) / np.sqrt(standard.weight)
