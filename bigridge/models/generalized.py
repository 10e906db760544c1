"""Generalised ridge: ordinary ridge on transformed columns, carried back to the data's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import DataFrame, Floats, Record, span_length, spans
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.identity import InputWatch
from bigridge.blocks.linear import LinearMap, RowFunction
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.names import NumberedNames
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Stack, Vector
from bigridge.design.centred import Centred
from bigridge.errors import BigridgeError, require_choice
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns, Shaped
from bigridge.inputs.incomplete import without_incomplete_rows
from bigridge.inputs.schema import Schema
from bigridge.models.column_moments import means_and_variances
from bigridge.models.penalties import Whitening, from_factors, from_matrix, fused_penalty
from bigridge.numerics.scaling import multipliers
from bigridge.results.cautions import warn_of_coefficients
from bigridge.results.fitting import Request
from bigridge.results.intervals import Interval, stream_intervals
from bigridge.results.lost_variants import require_enough
from bigridge.results.prediction import MEANS, IntervalMethod, Prediction, PredictsMeans
from bigridge.results.residuals import count_before_parting
from bigridge.results.scores import save_scores
from bigridge.results.summary import Fit
from bigridge.results.table import plain_table
from bigridge.results.text import describe_model
from bigridge.routes.arguments import prepare
from bigridge.routes.plan import choose_route
from bigridge.routes.preflight import checked_plan
from bigridge.routes.reduction import Reduction
from bigridge.saving.records import read_record, write_record

_SCALARS = ("penalty", "status", "sigma2", "edf", "log_evidence")


def generalized_ridge(
    X: Data,
    y: DataOrColumns = None,
    penalty: str | float = "mml",
    *,
    penalty_factor: ArrayLike | None = None,
    penalty_matrix: ArrayLike | Shaped | None = None,
    target: ArrayLike | None = None,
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
    request, keywords = Request.split_from(penalty, options)
    inputs, settings, runtime = prepare(X, y, keywords)
    dataset = inputs.dataset()
    p = dataset.x.shape[COLUMNS]
    if dataset.y.shape[COLUMNS] > 1:
        raise BigridgeError("Generalised ridge takes one response. Fit each apart.")
    whitening, shrunk_to = _whitening(penalty_factor, penalty_matrix, p), _target(target, p)
    request.check(checked_plan(inputs, settings, runtime))  # the scales come before the summary
    changed_settings = replace(
        settings, standardize=False, missing="error" if settings.impute else settings.missing
    )
    # The memory that the transformed columns need does not depend on their scales.
    change = Change(
        np.zeros(p), settings.intercept, settings.impute, np.ones(p), shrunk_to, whitening
    )
    choose_route(change.dataset(dataset), changed_settings, runtime.before_workers())
    watch = InputWatch(dataset.paths())
    if settings.missing == "drop":
        dataset = without_incomplete_rows(dataset, runtime)
    mean, variance = means_and_variances(dataset, settings.impute, runtime)
    scale = multipliers(mean, variance, settings.intercept, settings.standardize)
    scale[scale == 0] = 1
    change = replace(change, mean=mean, scale=scale)

    data = change.dataset(dataset)
    changed = replace(inputs, sources=data.roles(), schema=Schema.plain(data.x, data.covariates))
    summary = request.summary(changed, changed_settings, runtime)
    watch.verify()
    return GeneralizedFit(request.fit_of(summary), inputs.schema, dataset.x.column_names, change)


@dataclass(frozen=True)
class Change:
    """The change of variables β = target + scale · (Bθ + Nγ)."""

    mean: Floats
    intercept: bool
    impute: bool
    scale: Floats
    target: Floats
    whitening: Whitening

    @property
    def centre(self) -> Floats:
        return self.mean if self.intercept else np.zeros_like(self.mean)

    def centred(self, x: Source, scale: Floats) -> Source:
        return Centred(x, self.centre, scale, self.mean if self.impute else None)

    def dataset(self, given: Dataset) -> Dataset:
        """The regression for θ and γ."""
        x, covariates = self.sources(given.x, given.covariates)
        response = given.y if given.y.is_vector else Vector(given.y)
        if self.target.any():
            unscaled = self.centred(given.x, np.ones(len(self.target)))
            response = LinearMap(unscaled, -self.target[:, None], response)
            response.column_names = given.y.column_names
        return Dataset(x, response, covariates, given.weights)

    def sources(self, x: Source, covariates: Source | None) -> tuple[Source, Source | None]:
        """θ's columns; and the covariates, followed by γ's."""
        whitening, scaled = self.whitening, self.centred(x, self.scale)
        fixed = [covariates] if covariates else []
        if whitening.null_space.shape[1]:
            fixed.append(LinearMap(scaled, whitening.null_space))
        if whitening.kind == "diagonal":
            penalised = self.centred(x, self.scale * whitening.root)
        else:
            penalised = RowFunction(scaled, whitening.apply_to_rows, whitening.width)
        return penalised, Stack(fixed, COLUMNS) if fixed else None


@dataclass(eq=False, repr=False)
class GeneralizedFit(PredictsMeans):
    """Attributes are as for `Fit`.

    Attributes:
        transformed: The ordinary fit of the transformed columns, for its diagnostics and details.
    """

    transformed: Fit
    _schema: Schema
    _names: Sequence[str] | None
    _change: Change

    def __post_init__(self) -> None:
        self._reduction = self.transformed._reduction

    @property
    def penalty(self) -> float:
        return float(self.transformed.penalty)

    @property
    def details(self) -> dict[str, float | str]:
        """The penalty, its status, `sigma2`, `edf` and `log_evidence`."""
        return {name: getattr(self.transformed, name) for name in _SCALARS}

    @property
    def coef(self) -> Floats:
        change, free = self._change, self.transformed.covariate_coef[self._n_covariates :]
        penalised = change.whitening.coefficients(self.transformed.coef)
        return change.target + change.scale * (penalised + change.whitening.null_space @ free)

    @property
    def coef_se(self) -> Floats:
        warn_of_coefficients(self.transformed._fits)
        return self._coef_se

    @property
    def intercept(self) -> float:
        return float(self.transformed.intercept - self._change.centre @ self.coef)

    @property
    def covariate_coef(self) -> Floats:
        return self.transformed.covariate_coef[: self._n_covariates]

    def table(self) -> DataFrame:
        names = self._names or NumberedNames(len(self._change.scale))
        return plain_table(self._reduction, names, coef=self.coef, se=self.coef_se)

    def predict_interval(
        self,
        X: Data,
        level: float = 0.95,
        covariates: DataOrColumns = None,
        *,
        method: IntervalMethod = "student",
    ) -> Interval:
        prediction = self._prediction(X, covariates, ("lower", "upper"), level, method)
        return Interval(*prediction.to_array().T)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        record: Record = {"schema": self._schema, "names": self._names, "change": self._change}
        record["coef_se"] = self._coef_se
        count_before_parting(self.transformed._fits)
        with self.transformed._saving(path, "generalized", overwrite) as folder:
            write_record(folder / "model", record)

    def save_scores(self, path: PathLike, *, overwrite: bool = False) -> None:
        save_scores(self._reduction, self._schema, lambda: self.coef, path, overwrite)

    @classmethod
    def _load(cls, reduction: Reduction, folder: Path) -> GeneralizedFit:
        record = read_record(folder / "model")
        whitening = Whitening(**record["change"]["whitening"])
        change = Change(**record["change"] | {"whitening": whitening})
        schema = Schema.from_record(record["schema"])
        fit = cls(Fit._load(reduction, folder), schema, record["names"], change)
        fit._coef_se = record["coef_se"]
        return fit

    def __getstate__(self) -> Record:
        """Like a saved one, a pickled one has its standard errors without its training data."""
        return vars(self) | {"_coef_se": self._coef_se}

    def __repr__(self) -> str:
        sizes: Record = {"n_columns": len(self._change.scale), "n_covariates": self._n_covariates}
        as_given = replace(self._reduction, layout=replace(self._reduction.layout, **sizes))
        return describe_model(as_given, "generalised ridge", self.details, notes=False)

    @cached_property
    def _coef_se(self) -> Floats:
        change, whitening = self._change, self._change.whitening
        (inner,), p = self.transformed._fits, len(change.scale)
        if whitening.kind == "diagonal":
            free = whitening.null_space @ self.transformed.covariate_se[self._n_covariates :]
            return change.scale * (whitening.root * inner.coef_se[:, 0] + free)
        # A coefficient is how far the mean moves for each unit of its column, from the centre.
        frame, steps = inner.cohort.frame, 1e4 / change.scale
        errors: list[Floats] = []
        cells = min(2**22, self._reduction.resources(portable=False).limit // 128)
        for batch in spans(p, max(1, cells // p)):
            rows = change.centre + np.eye(span_length(batch), p, batch.start) * steps
            held = np.tile(frame.covariate_centre[: self._n_covariates], (len(rows), 1))
            fixed = ArraySource(held, "covariates") if held.size else None
            new = self._reduction.new_rows(*change.sources(ArraySource(rows, "X"), fixed), np.inf)
            errors += stream_intervals([inner], new, ["se"])
        at_centre = self.transformed.sigma2 * frame.centre_leverage
        return np.sqrt(np.maximum(np.concatenate(errors).ravel() ** 2 - at_centre, 0)) / steps

    @property
    def _n_covariates(self) -> int:
        n_free = self._change.whitening.null_space.shape[1]
        return self._reduction.layout.n_covariates - n_free

    def _prediction(
        self,
        x: object,
        covariates: object,
        fields: tuple[str, ...] = MEANS,
        level: float = 0.95,
        method: IntervalMethod = "student",
    ) -> Prediction:
        change, reduction = self._change, self._reduction
        rows = reduction.match(x, covariates, schema=self._schema)
        penalised, fixed = change.sources(rows.x, rows.covariates)
        lost = require_enough(rows.alignment, lambda: [(change.mean, self.coef[:, None])])
        new = reduction.new_rows(rows._replace(x=penalised, covariates=fixed, alignment=None), None)
        prediction = Prediction.of(self.transformed._fits, new, fields, level, method)
        prediction = replace(prediction, new=replace(new, alignment=rows.alignment), lost=lost)
        if not change.target.any():
            return prediction
        centred = change.centred(rows.x, np.ones(len(change.scale)))
        return replace(prediction, offset=LinearMap(centred, change.target[:, None]))


def _whitening(factors: ArrayLike | None, matrix: object, n_columns: int) -> Whitening:
    if matrix is None:
        return from_factors(np.ones(n_columns) if factors is None else factors, n_columns)
    if factors is not None:
        raise BigridgeError("Pass penalty_factor or penalty_matrix, not both.")
    if isinstance(matrix, str):
        require_choice("penalty_matrix", matrix, ("fused",))
    return from_matrix(fused_penalty(n_columns) if isinstance(matrix, str) else matrix, n_columns)


def _target(target: ArrayLike | None, n_columns: int) -> Floats:
    values = np.zeros(n_columns) if target is None else np.array(target, dtype=float)
    if values.shape != (n_columns,) or not np.isfinite(values).all():
        raise BigridgeError(
            f"The target must have a finite value for each of the {n_columns:,} columns."
        )
    return values
