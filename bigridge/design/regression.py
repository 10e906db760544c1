"""The regression that was asked for: all that is known of it before any pass."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

from bigridge.arrays import Indices, bytes_in
from bigridge.blocks.source import Source
from bigridge.design.layout import Layout
from bigridge.design.moments import ColumnMoments
from bigridge.design.options import Options, Route
from bigridge.design.scaling import Scaling
from bigridge.design.standardisation import Standardisation
from bigridge.design.training import TrainingData
from bigridge.engine.budget import require_room
from bigridge.engine.resources import Resources, Runtime
from bigridge.errors import BigridgeError
from bigridge.inputs.schema import Schema
from bigridge.numerics.scaling import check_range
from bigridge.numerics.threads import blas_threads


@dataclass(eq=False)
class Regression:
    """The data, the options and the route of one job."""

    layout: Layout
    schema: Schema
    options: Options
    training: TrainingData
    route: Route

    @property
    def runtime(self) -> Runtime:
        return self.training.runtime

    @property
    def chose_single(self) -> bool:
        """Whether 32-bit products were bigridge's choice, and not the caller's."""
        return self.route.single and self.options.precision == "auto"

    @property
    def scaling(self) -> Scaling:
        return Scaling.of(self.options.standardize, self.schema)

    @property
    def held_bytes(self) -> int:
        """The random terms, and what earlier passes have left in this process."""
        return bytes_in(self.training.terms)

    def open_x(self) -> Source:
        return self.training.source("x")

    def resources(self, portable: bool) -> Resources:
        """The resources of a further pass, which uses workers only if the data is `portable`."""
        return self.runtime.for_pass(portable, self.held_bytes)

    def on_all_threads(self) -> AbstractContextManager[None]:
        """A context in which this process's linear algebra, between passes, has all its threads."""
        return blas_threads(self.runtime.local().threads)

    def require_room(self, job: str, size: int, remedy: str = "") -> None:
        """Refuse a step in this process unless its `size` bytes fit beside what is held."""
        require_room(job, size, self.resources(portable=False), remedy)

    def standardise(self, responses: Indices, moments: ColumnMoments) -> Standardisation:
        """A pattern's standardisation, if its values and its count of rows allow a fit."""
        check_range(moments.mean, moments.variance, partial(self._describe_column, responses))
        standard = Standardisation.of(
            moments, self.layout.n_columns, self.options.intercept, self.scaling
        )
        self.require_rows(responses, standard.n_rows, standard.n_fixed)
        return standard

    def require_rows(self, responses: Indices, count: int, unpenalised: int) -> None:
        if count <= unpenalised:
            remedy = "Add rows, or drop covariates."
            if self.options.missing == "drop":
                remedy = 'Rows with gaps were left out: drop such columns, or use missing="mean".'
            raise BigridgeError(
                f"Too few rows: the response {self.layout.response_labels()[responses[0]]} has "
                f"{count:,} with a value and a weight above zero, and the intercept and covariates "
                f"use up {unpenalised:d}. {remedy}"
            )

    def _describe_column(self, responses: Indices, column: int) -> str:
        """Name a column of [X, covariates, these responses] for a message."""
        layout = self.layout
        n_design = layout.n_columns + layout.n_covariates
        if column >= n_design:
            return layout.response_labels()[responses[column - n_design]]
        if column >= layout.n_columns:
            return f"covariate {column - layout.n_columns}"
        called = f" ({layout.column_names[column]!r})" if layout.column_names else ""
        return f"column {column}{called} of X"
