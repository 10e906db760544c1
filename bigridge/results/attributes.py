"""What a summary and every model say about the training data."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

from bigridge.arrays import Floats, Indices
from bigridge.blocks.names import listed
from bigridge.solvers.reduction import Reduction

Number: TypeAlias = float | Floats
"""For each response: a scalar if y was a vector, else an array (q,)."""

Count: TypeAlias = int | Indices


class DataAttributes:
    """The attributes that a summary and every model have."""

    _reduction: Reduction

    @property
    def method(self) -> str:
        """How X was reduced: "gram", "tsqr" or "randomized"."""
        return self._reduction.route.method

    @property
    def precision(self) -> str:
        """The precision of the pass's products: "single" if rounded to 32 bits, else "double"."""
        return "single" if self._reduction.is_rounded else "double"

    @property
    def n_rows(self) -> int:
        """Rows that were used: those with a positive weight and at least one response."""
        return self._reduction.n_rows

    @property
    def n_columns(self) -> int:
        return self._reduction.layout.n_columns

    @property
    def n_left_out(self) -> Count:
        """The number of rows, for each response, where it is missing or the weight is 0."""
        kept = self._reduction.by_side(
            side.standardisation.n_rows for side in self._reduction.sides
        )
        return self._unwrapped(self._reduction.layout.n_input_rows - kept)

    @property
    def n_imputed(self) -> int:
        """Missing values of X, in the rows used, that were replaced by column means."""
        return self._reduction.n_imputed

    @property
    def rank(self) -> Count:
        """The rank of X, for each response, once the intercept and covariates are removed."""
        return self._unwrapped(self._ranks())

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

    def _ranks(self) -> Indices:
        return self._reduction.by_side(solver.rank for solver in self._reduction.solvers())

    def _unwrapped(self, values: NDArray[Any]) -> Any:
        return self._reduction.layout.unwrapped(values)
