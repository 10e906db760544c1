"""Generalised ridge: ordinary ridge on transformed columns, carried back to the data's own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.blocks.linear import Centred, Products, RowFunction
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.recoded import Vector
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack
from bigridge.errors import BigridgeError, require_choice
from bigridge.files import PathLike
from bigridge.inputs.matching import match
from bigridge.inputs.new_rows import NewRows
from bigridge.inputs.schema import Schema
from bigridge.models.column_moments import column_outline
from bigridge.models.penalties import Whitening, from_factors, from_matrix, fused_penalty
from bigridge.numerics.scaling import multipliers
from bigridge.results.fit import Fit, Interval
from bigridge.results.prediction import Prediction
from bigridge.results.summary import Summary
from bigridge.results.text import describe_model
from bigridge.routes.arguments import prepare, take_keywords
from bigridge.routes.reducing import build_contents
from bigridge.saving import output
from bigridge.tuning import check_request

if TYPE_CHECKING:
    import pandas as pd

_SCALARS = ("penalty", "status", "sigma2", "edf", "log_evidence")


def generalized_ridge(
    X: Any,
    y: Any = None,
    penalty: str | float = "mml",
    *,
    penalty_factor: Any = None,
    penalty_matrix: Any = None,
    target: Any = None,
    **options: Any,
) -> GeneralizedFit:
    """Minimise ‖y - Xβ‖²_W + λ(β - β₀)ᵀΔ(β - β₀), for one response.

    Δ acts on standardised coefficients unless `standardize=False`. It takes a cheap pass for the
    scales, and one for the summary; a target or a null space reads X once more beside that.

    Args:
        penalty: λ, or any rule of `Summary.fit`.
        penalty_factor: Δ's diagonal, (p,). 0 leaves a column unpenalised; infinity holds it at β₀.
        penalty_matrix: Δ: positive semidefinite, dense or sparse and banded; or "fused".
        target: β₀, (p,), in the data's units.
        options: Those of `bigridge.fit`.
    """
    keywords, restricted = take_keywords(options), options.pop("restricted", True)
    check_request(penalty, options)
    data, request = prepare(X, y, keywords)
    dataset, settings = data.dataset(), request.options
    p = dataset.x.shape[COLUMNS]
    if dataset.y.shape[COLUMNS] > 1:
        raise BigridgeError("Generalised ridge takes one response. Fit each apart.")
    whitening, target = _whitening(penalty_factor, penalty_matrix, p), _target(target, p)
    mean, variance = column_outline(dataset, settings.impute, request.runtime)
    scale = multipliers(mean, variance, settings)
    change = Change(
        mean, settings.intercept, settings.impute, scale + (scale == 0), target, whitening
    )
    x, covariates = change.sources(dataset.x, dataset.covariates)
    response = dataset.y if dataset.y.is_vector else Vector(dataset.y)
    if target.any():
        response = Products(change.centred(dataset.x, np.ones(p)), -target[:, None], response)
    sources = {"x": x, "y": response, "covariates": covariates, "weights": dataset.weights}
    inner = replace(
        data,
        sources={role: each for role, each in sources.items() if each},
        schema=Schema.plain(x, covariates),
    )
    reduction = build_contents(
        inner, replace(request, options=replace(settings, standardize=False, missing="error"))
    )
    return GeneralizedFit(
        Summary(reduction).fit(penalty, restricted=restricted, **options),
        data.schema,
        dataset.x.column_names,
        change,
    )


@dataclass(frozen=True)
class Change:
    """The change of variables β = target + scale · (Bθ + Nγ)."""

    mean: Floats
    intercept: bool
    impute: bool
    scale: Floats
    target: Floats
    whitening: Whitening

    def centred(self, x: Source, scale: Floats) -> Source:
        return Centred(x, self.mean * self.intercept, scale, self.mean if self.impute else None)

    def sources(self, x: Source, covariates: Source | None) -> tuple[Source, Source | None]:
        """θ's columns; and the covariates, followed by γ's."""
        whitening, scaled = self.whitening, self.centred(x, self.scale)
        fixed = [covariates] if covariates else []
        fixed += [Products(scaled, whitening.null_space)] if whitening.null_space.shape[1] else []
        if whitening.kind == "diagonal":
            penalised = self.centred(x, self.scale * whitening.root)
        else:
            penalised = RowFunction(scaled, whitening.apply_to_rows, whitening.width)
        return penalised, Stack(fixed, COLUMNS) if fixed else None


@dataclass(eq=False, repr=False)
class GeneralizedFit:
    """Attributes are as for `Fit`.

    Attributes:
        transformed: The ordinary fit of the transformed columns, for its diagnostics and details.
    """

    transformed: Fit
    _schema: Schema
    _names: tuple[str, ...] | None
    _change: Change

    @property
    def penalty(self) -> float:
        return self.transformed.penalty

    @property
    def details(self) -> dict[str, Any]:
        """The penalty, its status, `sigma2`, `edf` and `log_evidence`."""
        return {name: getattr(self.transformed, name) for name in _SCALARS}

    @property
    def coef(self) -> Floats:
        change, free = self._change, self.transformed.covariate_coef[self._n_covariates :]
        return change.target + change.scale * (
            change.whitening.coefficients(self.transformed.coef)
            + change.whitening.null_space @ free
        )

    @cached_property
    def coef_se(self) -> Floats:
        change, inner = self._change, self.transformed
        if change.whitening.kind == "diagonal":
            return change.scale * (
                change.whitening.root * inner.coef_se
                + change.whitening.null_space @ inner.covariate_se[self._n_covariates :]
            )
        # A coefficient is how far the mean moves for each unit of its column, from the centre.
        frame, p, errors = inner._reduction.cohorts[0].frame, len(change.scale), []
        steps = 1e4 / change.scale
        for batch in spans(p, max(1, 2**22 // p)):
            rows = (
                change.mean * change.intercept
                + np.eye(batch.stop - batch.start, p, batch.start) * steps
            )
            held = np.tile(frame.covariate_centre[: self._n_covariates], (len(rows), 1))
            x, covariates = change.sources(
                ArraySource(rows, "X"), ArraySource(held, "covariates") if held.size else None
            )
            errors.append(inner.predict_se(x, covariates, noise=False))
        return (
            np.sqrt(
                np.maximum(
                    np.concatenate(errors) ** 2 - change.intercept * inner.sigma2 / frame.weight, 0
                )
            )
            / steps
        )

    @property
    def intercept(self) -> float:
        return self.transformed.intercept - self._change.intercept * float(
            self._change.mean @ self.coef
        )

    @property
    def covariate_coef(self) -> Floats:
        return self.transformed.covariate_coef[: self._n_covariates]

    def table(self) -> pd.DataFrame:
        names = self._names or [f"x{column}" for column in range(len(self._change.scale))]
        return output.data_frame({"coef": self.coef, "se": self.coef_se}, list(names)).rename_axis(
            "name"
        )

    def predict(
        self, X: Any, covariates: Any = None, *, out: Any = None, overwrite: bool = False
    ) -> Any:
        return self._prediction(X, covariates).deliver(out, overwrite)

    def predict_interval(self, X: Any, level: float = 0.95, covariates: Any = None) -> Interval:
        return Interval(
            *replace(self._prediction(X, covariates), fields=("lower", "upper"), level=level)
            .deliver(None, False)
            .T
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        from bigridge.models.loading import save_model

        save_model(self, path, overwrite)

    def __repr__(self) -> str:
        reduction = self.transformed._reduction
        layout = replace(
            reduction.layout, n_columns=len(self._change.scale), n_covariates=self._n_covariates
        )
        return describe_model(
            replace(reduction, layout=layout), "generalised ridge", self.details, notes=False
        )

    @property
    def _n_covariates(self) -> int:
        return (
            self.transformed._reduction.layout.n_covariates
            - self._change.whitening.null_space.shape[1]
        )

    def _prediction(self, data: Any, covariates: Any) -> Prediction:
        change, reduction = self._change, self.transformed._reduction
        x, covariates, ids = match(
            self._schema, data, covariates, change.intercept, reduction.runtime
        )
        new = replace(NewRows.open(reduction, *change.sources(x, covariates)), ids=ids)
        offset = (
            Products(change.centred(x, np.ones(len(change.scale))), change.target[:, None])
            if change.target.any()
            else None
        )
        return Prediction(self.transformed._fits, new, offset=offset)


def _whitening(factors: Any, matrix: Any, n_columns: int) -> Whitening:
    if matrix is None:
        return from_factors(np.ones(n_columns) if factors is None else factors, n_columns)
    if factors is not None:
        raise BigridgeError("Pass penalty_factor or penalty_matrix, not both.")
    if isinstance(matrix, str):
        require_choice("penalty_matrix", matrix, ("fused",))
    return from_matrix(fused_penalty(n_columns) if isinstance(matrix, str) else matrix, n_columns)


def _target(target: Any, n_columns: int) -> Floats:
    values = np.zeros(n_columns) if target is None else np.array(target, dtype=float)
    if values.shape != (n_columns,) or not np.isfinite(values).all():
        raise BigridgeError(
            f"The target must have a finite value for each of the {n_columns:,} columns."
        )
    return values
