"""A fitted plane, and the small problem from which most models find theirs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bigridge.arrays import DataFrame, Floats, Record
from bigridge.blocks.names import name_index
from bigridge.blocks.source import ROWS
from bigridge.design.regression import Regression
from bigridge.design.training import TrainingData
from bigridge.engine.allocator import release_freed
from bigridge.errors import BigridgeError
from bigridge.files import PathLike, check_apart
from bigridge.models.model import OtherModel
from bigridge.planning import steps
from bigridge.results.plane import Plane
from bigridge.results.prediction import Prediction, PredictsMeans
from bigridge.results.scores import save_scores
from bigridge.results.summary import Summary
from bigridge.results.text import describe_model
from bigridge.saving.folder import save
from bigridge.saving.output import data_frame
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.side import Primal
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Status

_REDUCED_COPIES = 4  # the design, and a solver's own copies of it


def require_reducible(data: Regression, model: str) -> None:
    require_spectrum(data, Need.MODEL, model)
    if data.training.terms:
        raise BigridgeError(f"{model} has no random terms. Start from bigridge.summarize(X, y).")
    data.schema.require_columns(model)
    if data.layout.n_responses > 1:
        raise BigridgeError(
            f"{model} takes one response, and this summary has {data.layout.n_responses}. "
            "Summarise each apart."
        )


class ReducedProblem(NamedTuple):
    """‖ỹ - X̃β‖² = ρ + ‖z - design β‖², with design = diag(√e)Vᵀ over the columns that vary."""

    reduction: Reduction
    solver: Solver
    design: Floats  # (r, varying columns)
    z: Floats
    rho: float

    @classmethod
    def of(cls, summary: Summary, model: str, copies: int = _REDUCED_COPIES) -> ReducedProblem:
        """No pass if tall. Wide data takes one, and must fit in memory."""
        if not isinstance(summary, Summary):
            raise BigridgeError(f"{model} starts from a summary. Pass bigridge.summarize(X, y).")
        require_reducible(summary._reduction, model)
        reduction = summary._for_any_penalty()
        (solver,) = reduction.solvers()
        steps.reduced_problem(reduction, model, solver.rank, copies)
        loadings = solver.combine(reduction, np.diag(np.sqrt(solver.values)))
        design = loadings[solver.standardisation.varying].T
        del loadings
        release_freed()  # the solvers' copies may not fit the holes that these leave
        return cls(reduction, solver, design, solver.z[0], float(solver.rho[0]))

    def rss(self, coef: Floats) -> Floats:
        """The residual sum of squares for each column of `coef`."""
        return self.rho + ((self.z[:, None] - self.design @ coef) ** 2).sum(axis=0)

    def for_all_columns(self, values: Floats, in_data_units: bool = True) -> Floats:
        """Spread values for the varying columns, along the last axis, over all p columns."""
        standard = self.solver.standardisation
        full = np.zeros((*values.shape[:-1], len(standard.multiplier)))
        full[..., standard.varying] = values
        return full * standard.multiplier if in_data_units else full


@dataclass(eq=False, repr=False)
class LinearFit(OtherModel, PredictsMeans):
    """Coefficients for one response, in the data's own units.

    Attributes:
        model: What kind of fit this is.
        details: The penalty, and whatever else the model reports, by name.
    """

    _reduction: Reduction
    model: str
    coef: Floats
    details: Record
    _columns: dict[str, Floats] = field(default_factory=dict)
    _path: dict[str, Floats] = field(default_factory=dict)

    @property
    def penalty(self) -> float:
        return self.details.get("penalty", np.nan)

    @property
    def converged(self) -> bool:
        return self.details["converged"]

    @property
    def status(self) -> Status:
        """Where the search for the penalty ended, as for ridge; "fixed" if there was no search."""
        return self.details.get("status", "fixed")

    @property
    def intercept(self) -> float:
        return self._plane.intercept.item()

    @property
    def covariate_coef(self) -> Floats:
        return self._plane.covariate_coef[:, 0]

    @property
    def path(self) -> dict[str, Floats]:
        """The lasso's path: `penalties` (G,), `coef` (G, p) and the `criterion` (G,)."""
        return dict(self._path)

    def table(self) -> DataFrame:
        """A row for each column of X."""
        columns, names = (
            {"coef": self.coef, **self._columns},
            self._reduction.layout.column_labels(),
        )
        steps.plain_table(self._reduction, len(columns))
        return data_frame(columns, name_index(names))

    def save(self, path: PathLike, *, overwrite: bool = False, keep_rows: bool = False) -> None:
        """Write a Zarr folder that predicts on its own. It needs no rows, and never keeps any."""
        check_apart(path, self._reduction.training.paths())
        state = _without_vectors(self._reduction)
        save(path, "linear", state, overwrite, keep_rows=False, model=self._record())

    def save_scores(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the variants' scores as `Fit.save_scores` does. A logistic fit's are log odds."""
        save_scores(self._reduction, lambda: self.coef, path, overwrite)

    def __getstate__(self) -> Record:
        """Like a saved one, a pickled one holds neither vectors nor training data."""
        return vars(self) | {"_reduction": _without_vectors(self._reduction)}

    def __repr__(self) -> str:
        return describe_model(self._reduction, self.model, self.details)

    def _record(self) -> Record:
        own = {"model": self.model, "coef": self.coef, "details": self.details}
        return own | {"columns": self._columns, "path": self._path}

    def _prediction(self, x: object, covariates: object) -> Prediction:
        layout = replace(self._reduction.layout, single_response=True)
        reduction = replace(self._reduction, layout=layout)
        return Prediction.of_means(
            reduction, lambda: [self._plane], reduction.new_rows(x, covariates)
        )

    @property
    def _plane(self) -> Plane:
        return Plane.of(self._reduction.sides[0], self.coef[:, None])

    def _lacks(self, name: str) -> str:
        own = f"its details[{name!r}]" if name in self.details else "bigridge.fit, which has it"
        return f"A {self.model} fit has no {name}. Use {own}."


def _without_vectors(reduction: Reduction) -> Reduction:
    """A plane needs neither vectors nor training data, so it is kept as tall, with none."""
    (solver,), nothing = reduction.solvers(), np.empty((0, 0))
    side = Primal.of(solver.responses, solver.standardisation)
    return replace(
        reduction,
        training=TrainingData(
            {"x": None}, reduction.layout.shape, reduction.schema, reduction.runtime
        ),
        route=replace(reduction.route, axis=ROWS),
        statistics=None,
        sides=[side],
        solved=[replace(solver, side=side, vectors=nothing, remainder=nothing)],
    )
