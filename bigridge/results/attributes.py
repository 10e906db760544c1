"""What a summary and a fit both say about the training data."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from bigridge.arrays import EPS, Floats, Indices
from bigridge.blocks.names import listed
from bigridge.routes.cohort import Cohort
from bigridge.routes.reduction import Reduction

Number: TypeAlias = float | Floats
"""For each response: a scalar if y was a vector, else an array (q,)."""

Count: TypeAlias = int | Indices


class DataAttributes:
    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction

    @property
    def method(self) -> str:
        """How X was reduced: "gram", "tsqr" or "randomized"."""
        return self._reduction.route.method

    @property
    def precision(self) -> str:
        """Of the pass's products: "single" if they were rounded to 32 bits, else "double"."""
        reduction = self._reduction
        if not reduction.route.is_mergeable:  # it settles that pass by pass
            eps = max(cohort.resolution.eps for cohort in reduction.cohorts)
            return "single" if eps > EPS else "double"
        return "single" if reduction.options.single else "double"

    @property
    def n_rows(self) -> int:
        """Rows that were used: those with a positive weight and at least one response."""
        return self._reduction.n_rows

    @property
    def n_columns(self) -> int:
        return self._reduction.layout.n_columns

    @property
    def n_left_out(self) -> Count:
        """For each response, the rows where it is missing or the weight is 0."""
        total = self._reduction.layout.n_input_rows
        return self._by_cohort(total - frame.n_rows for frame in self._reduction.frames)

    @property
    def n_imputed(self) -> int:
        """Missing values of X, in the rows used, that were replaced by column means."""
        return self._reduction.n_imputed

    @property
    def rank(self) -> Count:
        """For each response, the rank of X once the intercept and covariates are removed."""
        return self._by_cohort(cohort.rank for cohort in self._cohorts)

    @property
    def column_names(self) -> tuple[str, ...] | None:
        return listed(self._reduction.layout.column_names)

    @property
    def covariate_names(self) -> tuple[str, ...] | None:
        """One for each entry of `covariate_coef`; a category's indicator is like "site[north]"."""
        return self._reduction.layout.covariate_names

    @property
    def constant_columns(self) -> Indices:
        """Positions of the columns that are constant in some response's rows: coefficient 0."""
        return self._reduction.constant_columns

    @property
    def _cohorts(self) -> list[Cohort]:
        return self._reduction.cohorts

    def _by_cohort(self, values: Iterable[object]) -> Any:
        pairs = zip(values, self._reduction.responses, strict=True)
        return self._by_response([value for value, responses in pairs for _ in responses])

    def _by_response(self, values: Sequence[object] | Floats) -> Any:
        """Put values listed cohort by cohort in y's order; unwrap them if y was a vector."""
        return self._unwrapped(np.asarray(values)[self._reduction.order])

    def _unwrapped(self, ordered: Floats) -> Any:
        if not self._reduction.layout.single_response:
            return ordered
        return ordered[0] if ordered.ndim > 1 else ordered[0].item()

    def _by_field(self, parts: Iterable[Sequence[Floats]]) -> list[Floats]:
        """The same for each field of the cohorts' results, whose first axes are their responses."""
        fields = zip(*parts, strict=True)
        if len(self._reduction.bases) == 1:  # they are in order, and may be too large to copy
            return [self._unwrapped(only) for (only,) in fields]
        return [self._by_response(np.concatenate(each)) for each in fields]
