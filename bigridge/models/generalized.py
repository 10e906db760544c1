"""Generalised ridge: ordinary ridge on transformed columns, carried back to the data's own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, Record, spans
from bigridge.blocks.dataset import Dataset, RowReader
from bigridge.blocks.identity import InputWatch
from bigridge.blocks.names import listed
from bigridge.blocks.source import COLUMNS
from bigridge.design.scaling import Scaling
from bigridge.design.training import TrainingData
from bigridge.engine.executor import Executor
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import schedule_grid
from bigridge.engine.tiles import checked_gaps, read_tile
from bigridge.errors import BigridgeError, require_choice
from bigridge.files import PathLike
from bigridge.formats.specs import Data, DataOrColumns, Shaped
from bigridge.inputs.incomplete import without_incomplete_rows
from bigridge.inputs.schema import Schema
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.moments import ColumnSums, column_sums
from bigridge.models.change_of_variables import (
    ChangeOfVariables,
    GeneralizedPosterior,
    Given,
    GivenData,
)
from bigridge.models.penalties import Whitening, from_factors, from_matrix, fused_penalty
from bigridge.numerics.scaling import column_sizes
from bigridge.planning.planner import Machine, plan_pass
from bigridge.reducing.arguments import prepare
from bigridge.reducing.preflight import checked_plan
from bigridge.results.curves import CoefficientPath
from bigridge.results.fitting import Request
from bigridge.results.plane import Plane
from bigridge.results.report import FitReport
from bigridge.results.summary import Fit, Summary
from bigridge.spectrum.choice import Penalty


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
    inputs, chosen, runtime = prepare(X, y, keywords)
    dataset = inputs.dataset()
    p = dataset.x.shape[COLUMNS]
    if dataset.y.shape[COLUMNS] > 1:
        raise BigridgeError("Generalised ridge takes one response. Fit each apart.")
    whitening, shrunk_to = _whitening(penalty_factor, penalty_matrix, p), _target(target, p)
    request.check(checked_plan(inputs, chosen, runtime))  # the scales come before the summary
    changed_options = replace(
        chosen, standardize=False, missing="error" if chosen.impute else chosen.missing
    )
    # The memory that the transformed columns need does not depend on their scales.
    change = ChangeOfVariables(
        np.zeros(p), chosen.intercept, chosen.impute, np.ones(p), shrunk_to, whitening
    )
    transformed = change.dataset(dataset)
    plan_pass(transformed, changed_options, Machine.of(runtime.before_workers(), transformed))
    watch = InputWatch(dataset.paths())
    if chosen.missing == "drop":
        dataset = without_incomplete_rows(dataset, runtime)
    moments = _given_moments(dataset, chosen.impute, runtime)
    mean, variance = moments.columns.mean, moments.variance
    scaling = Scaling.of(chosen.standardize, inputs.schema)
    scale = scaling.multipliers(mean[:p], variance[:p], chosen.intercept)
    if note := scaling.note(scale, variance[:p]):
        inputs = replace(inputs, notes=(*inputs.notes, note))
    y_squares = moments.weight * column_sizes(mean[p:], variance[p:], chosen.intercept) ** 2
    facts = GivenData(np.flatnonzero(scale == 0), moments.n_gaps, y_squares.item(), variance[:p])
    scale[scale == 0] = 1
    change = replace(change, mean=mean[:p], scale=scale)

    data = change.dataset(dataset)
    changed = replace(inputs, sources=data.roles(), schema=Schema.plain(data.x, data.covariates))
    reduction = request.summary(changed, changed_options, runtime)._reduction
    watch.verify()
    way_back = TrainingData.of(replace(inputs, sources=dataset.roles()), runtime)
    way_back.shape, way_back.held = data.x.shape, reduction.training.held
    summary = Summary(replace(reduction, training=replace(way_back, transform=change.dataset)))
    fit = request.fit_of(summary)
    covariate_names = listed(dataset.covariates.column_names) if dataset.covariates else None
    given = Given(inputs.schema, dataset.x.column_names, covariate_names, change, facts)
    return GeneralizedFit._of(fit, given, {})


class GeneralizedFit(Fit):
    """A `Fit` whose penalty is λ(β - β₀)ᵀΔ(β - β₀). Get one from `generalized_ridge`.

    Unpenalised directions count like covariates in `edf`. The table's measures of evidence are
    against β₀, and its Bayes factor is NaN for a coefficient that has an unpenalised part.
    """

    _kind = "generalized"
    _posterior: GeneralizedPosterior

    @classmethod
    def _of(cls, transformed: Fit, given: Given, known: Record) -> GeneralizedFit:
        posterior = GeneralizedPosterior(transformed._posterior, given, known)
        summary = transformed._summary
        return cls(posterior, summary and _GeneralizedSummary(summary, given))

    @property
    def transformed(self) -> Fit:
        """The ordinary fit of the transformed columns."""
        summary = cast(_GeneralizedSummary | None, self._summary)
        return Fit(self._posterior.transformed(), summary and summary.transformed)

    def _new_summary(self) -> Summary:
        return _GeneralizedSummary(super()._new_summary(), self._posterior.given)

    def _report(self, prevalence: ArrayLike | None = None) -> FitReport:
        return FitReport(self._posterior, "Generalised ridge", prevalence)

    def _prepare_to_part(self) -> None:
        super()._prepare_to_part()
        self._posterior.coef_se()

    def _records(self) -> dict[str, Record]:
        model = self._posterior.record() | {"known": self._known(["given_coef_se"])}
        return super()._records() | {"model": model}


class _GeneralizedSummary(Summary):
    """A summary whose fits and paths are generalised. Its attributes are the solved columns'."""

    def __init__(self, transformed: Summary, given: Given) -> None:
        super().__init__(transformed._reduction)
        self.transformed, self._given = transformed, given

    def path(self, penalties: ArrayLike | None = None) -> CoefficientPath:
        path, (side,) = self.transformed.path(penalties), self._reduction.sides
        solved = Plane.of(side, path.coef.reshape(len(path.penalties), -1).T)
        coef = self._given.change.coefficients(solved.coef, solved.covariate_coef).T
        return path._replace(coef=coef + self._given.change.target)

    def update(self, *data: object, **roles: object) -> NoReturn:
        raise _only_fits("take more data")

    def save(self, path: PathLike, *, overwrite: bool = False, keep_rows: bool = False) -> NoReturn:
        raise _only_fits("be saved apart from its fit")

    def _for_any_penalty(self) -> NoReturn:
        raise _only_fits("start another model")

    def _fit(self, penalty: Penalty, restricted: bool, options: Mapping[str, object]) -> Fit:
        fit = self.transformed._fit(penalty, restricted, options)
        return GeneralizedFit._of(fit, self._given, {})


def _only_fits(action: str) -> BigridgeError:
    return BigridgeError(
        f"A generalised fit's summary cannot {action}, since its columns are transformed. Use "
        "bigridge.summarize on the data."
    )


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


@dataclass
class _GivenMoments:
    """Over the rows that have the response.

    Attributes:
        columns: The sums of X's columns, followed by those of y.
        weight: That of all those rows, also of one in which a column has a gap.
    """

    columns: ColumnSums
    weight: float = 0.0
    n_gaps: int = 0

    @property
    def variance(self) -> Floats:
        """Each column's variance, with its gaps filled by its mean."""
        return self.columns.scatter / (self.weight or 1)

    def absorb(self, other: _GivenMoments) -> None:
        self.columns.absorb(other.columns)
        self.weight += other.weight
        self.n_gaps += other.n_gaps


def _given_moments(dataset: Dataset, impute: bool, runtime: Runtime) -> _GivenMoments:
    """One pass that follows any chunking."""
    sums_bytes = 32 * dataset.x.shape[1]
    resources = runtime.for_pass(dataset.portable, held=sums_bytes * runtime.local().threads)
    grid = schedule_grid(dataset.x, 8 * (dataset.y.shape[1] + dataset.n_covariates + 1), resources)
    job = partial(_sum_cells, dataset.preloaded(), impute, grid.tile_bytes)
    return Executor(resources, grid.tasks, "Scaling", grid.peak).fold(job, grid.cells)


def _sum_cells(
    dataset: Dataset, impute: bool, tile_bytes: int, cells: Iterable[tuple[slice, slice]]
) -> _GivenMoments:
    sums, reader = _GivenMoments(ColumnSums.empty(dataset.x.shape[1] + 1, 0)), RowReader(dataset)
    for rows, columns in cells:
        block, values = read_tile(dataset.x, rows, columns, "dense"), reader.read(rows)
        if columns.start == 0 and values.used.any():
            sums.weight += float(values.weights @ values.used)
            with np.errstate(over="ignore", invalid="ignore"):  # the fit names the response
                of_y = column_sums(
                    DenseTile(values.responses[values.used]), values.weights[values.used]
                )
                sums.columns.absorb(of_y, slice(-1, None))
        for span in spans(block.shape[0], max(1, tile_bytes // (8 * block.shape[1]))):
            tile, used = block.rows(span), values.used[span]
            gaps = checked_gaps(
                dataset.x, tile, (rows.start + span.start, columns.start), impute, used
            )
            sums.n_gaps += int(gaps[used].sum())
            if used.any():
                with np.errstate(over="ignore", invalid="ignore"):  # the fit names the column
                    own = column_sums(tile.where(used), values.weights[span][used])
                    sums.columns.absorb(own, columns)
    return sums
