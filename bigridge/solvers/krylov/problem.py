"""What the recurrences start from, on either side, once the first pass is made."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bigridge.arrays import Floats, Indices, bytes_in
from bigridge.design.regression import Regression
from bigridge.design.repeats import count_repeats, distinct_rows
from bigridge.design.tall.sums import RowStatistics
from bigridge.design.wide.statistics import WideStatistics
from bigridge.errors import BigridgeError
from bigridge.numerics.scaling import column_sizes
from bigridge.solvers.krylov.operator import Operator
from bigridge.solvers.side import Primal, Side, Statistics, dual_sides

_RANGE = 1e135
_GRADED = 1e12  # between squared norms
_SINGLE_RANGE = 1e6  # of a size or a mean weight, so that float32 holds any product of a few


@dataclass(frozen=True)
class KrylovProblem:
    """The q responses that are present in the same rows.

    Attributes:
        starts: The right-hand sides, X̃ᵀỹ or ỹ, (order, q).
        totals: ‖ỹ‖², (q,).
        repeats: How many rows repeat another in X, the covariates and each response, (q,).
    """

    operator: Operator
    side: Side
    starts: Floats
    totals: Floats
    repeats: Indices

    def __post_init__(self) -> None:
        if self.trace and not 1 / _RANGE < self.trace < _RANGE:
            is_scaled = self.operator.regression.scaling.scales_all
            remedy = "the weights" if is_scaled else "X or the weights, or use standardize=True"
            raise BigridgeError(
                f"The weighted squares of X add up to {self.trace:.0e}, which is beyond the "
                f"randomized method. Change the units of {remedy}."
            )

    @cached_property
    def removed(self) -> float:
        """What the covariates take from the trace, and so what a product cancels."""
        standard = self.side.standardisation
        return float((standard.x_loadings**2).sum(axis=0) @ standard.multiplier**2)

    @cached_property
    def trace(self) -> float:
        """The trace of M; exactly 0 if the covariates leave only rounding of X."""
        whole = float(self._squared_norms.sum())
        return whole - self.removed if whole - self.removed > 1e-12 * whole else 0.0

    @cached_property
    def is_graded(self) -> bool:
        squares = self._squared_norms[self.side.standardisation.varying]
        return bool(len(squares) and squares.max() > _GRADED * np.median(squares))

    @cached_property
    def suits_single(self) -> bool:
        """Whether float32 has the range for the products."""
        standard = self.side.standardisation
        magnitudes = np.append(self._sizes[standard.varying], standard.weight / standard.n_rows)
        return bool((np.abs(np.log(magnitudes)) < np.log(_SINGLE_RANGE)).all())

    @property
    def standing_bytes(self) -> int:
        """The bytes of the problem's arrays, and as many again for the statistics behind them."""
        return 2 * bytes_in(self.starts, self.side.standardisation)

    @property
    def _sizes(self) -> Floats:
        standard = self.side.standardisation
        return column_sizes(standard.x_mean, standard.x_variance, standard.intercept)

    @property
    def _squared_norms(self) -> Floats:
        """‖x̃‖² of the scaled columns, before the covariates are removed."""
        standard = self.side.standardisation
        return standard.weight * (self._sizes * standard.multiplier) ** 2


def problems(regression: Regression, statistics: Statistics) -> Iterator[KrylovProblem]:
    """Yield one for each pattern of missing responses."""
    side: Side
    if isinstance(statistics, WideStatistics):
        for index, (side, y) in enumerate(dual_sides(regression, statistics)):
            totals = np.einsum("ij,ij->j", y, y)
            design, (sketches, rows) = side.design, statistics.kernel(index)
            sketches = sketches if rows is None else sketches[rows]
            distinct = distinct_rows(np.hstack([sketches, design.whitened]))
            if (repeats := count_repeats(distinct, y / design.root)).all():
                design = replace(design, distinct=distinct)  # so the probes meet no zeros
            yield KrylovProblem(Operator(regression, design), side, y, totals, repeats)
        return
    for sums in cast(RowStatistics, statistics).patterns:
        regression.require_rows(
            sums.responses, sums.others.count, int(regression.options.intercept)
        )
        moments, c = sums.column_moments(), sums.others.n_design
        side = Primal.of(sums.responses, regression.standardise(sums.responses, moments))
        with_y = side.standardisation.response_products(sums.x.cross[c:].T, sums.others.mean[c:])
        yield KrylovProblem(Operator(regression, side.design), side, *with_y, sums.repeats())
