"""A fitted plane, and the small problem from which most models find theirs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.engine.schedule import over_budget
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.inputs.new_rows import NewRows
from bigridge.results.attributes import DataAttributes
from bigridge.results.prediction import Prediction
from bigridge.results.summary import Summary
from bigridge.results.text import describe_model
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.routes.wide.columns import combine
from bigridge.saving import output

if TYPE_CHECKING:
    import pandas as pd

_REDUCED_COPIES = 4  # the design, and a solver's own copies of it


class Reduced(NamedTuple):
    """‖ỹ - X̃β‖² = ρ + ‖z - design β‖², with design = diag(√e)Vᵀ over the columns that vary."""

    reduction: Reduction
    design: Floats  # (r, varying columns)
    z: Floats
    rho: float

    @property
    def cohort(self) -> Cohort:
        return self.reduction.cohorts[0]

    @classmethod
    def of(cls, summary: Summary, model: str) -> Reduced:
        """No pass if tall. Wide data takes one, and must fit in memory."""
        if not isinstance(summary, Summary):
            raise BigridgeError(f"{model} starts from a summary. Pass bigridge.summarize(X, y).")
        reduction = summary._reduction
        reduction.require_exact(model)
        if reduction.layout.n_responses > 1:
            raise BigridgeError(
                f"{model} takes one response, and this summary has {reduction.layout.n_responses}. "
                "Summarise each apart."
            )
        cohort, local = reduction.cohorts[0], reduction.runtime.local()
        needed = _REDUCED_COPIES * 8 * len(cohort.eigenvalues) * reduction.layout.n_columns
        if reduction.is_wide and needed > local.memory:
            raise over_budget(
                f"{model} holds wide data in memory, and so",
                needed,
                local,
                ", or use fewer columns",
            )
        design = combine(reduction, cohort, np.diag(np.sqrt(cohort.eigenvalues)))[
            cohort.frame.varying
        ].T
        return cls(reduction, design, cohort.z[0], float(cohort.rho[0]))

    def rss(self, coef: Floats) -> Floats:
        """For each column of `coef`."""
        return self.rho + ((self.z[:, None] - self.design @ coef) ** 2).sum(axis=0)

    def for_all_columns(self, values: Floats, in_data_units: bool = True) -> Floats:
        """From the varying columns on the scale of the penalty, along the last axis, to all p."""
        frame = self.cohort.frame
        full = np.zeros((*values.shape[:-1], len(frame.multiplier)))
        full[..., frame.varying] = values
        return full * frame.multiplier if in_data_units else full


class _Plane(NamedTuple):
    """All that predicting means asks of a model."""

    reduction: Reduction
    cohort: Cohort
    coef: Floats


@dataclass(eq=False, repr=False)
class LinearFit(DataAttributes):
    """Coefficients for one response, in the data's own units.

    Attributes:
        model: What kind of fit this is.
        details: The penalty, and whatever else the model reports, by name.
    """

    _reduction: Reduction
    model: str
    coef: Floats
    details: dict[str, Any]
    _columns: dict[str, Floats] = field(default_factory=dict)
    _path: dict[str, Floats] = field(default_factory=dict)

    @property
    def penalty(self) -> float:
        return self.details.get("penalty", np.nan)

    @property
    def intercept(self) -> float:
        return float(self._reduction.cohorts[0].frame.intercepts(self.coef[:, None])[0])

    @property
    def covariate_coef(self) -> Floats:
        return self._reduction.cohorts[0].frame.covariate_coef(self.coef[:, None])[:, 0]

    @property
    def path(self) -> dict[str, Floats]:
        """For the lasso: `penalties` (G,), `coef` (G, p) and the `criterion` (G,)."""
        return dict(self._path)

    def table(self) -> pd.DataFrame:
        """A row for each column of X."""
        table = output.data_frame(
            {"coef": self.coef, **self._columns}, self._reduction.layout.column_labels()
        )
        return table.rename_axis("name")

    def predict(
        self, X: Any, covariates: Any = None, *, out: Any = None, overwrite: bool = False
    ) -> Any:
        """As `Fit.predict`."""
        return self._prediction(X, covariates).deliver(out, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that `bigridge.load` opens, and that predicts on its own."""
        from bigridge.models.loading import save_model

        save_model(self, path, overwrite)

    def __repr__(self) -> str:
        return describe_model(self._reduction, self.model, self.details)

    def _prediction(self, x: Any, covariates: Any) -> Prediction:
        reduction = replace(
            self._reduction, layout=replace(self._reduction.layout, single_response=True)
        )
        plane: Any = _Plane(reduction, reduction.cohorts[0], self.coef[:, None])
        return Prediction([plane], NewRows.open(reduction, x, covariates))
