"""How the fit treats each training row, and how it would vary over repeated samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, reciprocal, span_length
from bigridge.errors import require_count
from bigridge.results.cohort_fit import CohortFit
from bigridge.routes.tall.rows import Rows, single_row, stream_rows
from bigridge.routes.wide.columns import combine, coordinates_of, map_columns
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty

FIELDS = ("fitted", "fitted_se", "residual", "leverage", "standardized_residual", "loo_residual")


def stream_diagnostics(models: Sequence[CohortFit]) -> Iterator[Floats]:
    """Yield the FIELDS (b, q, 6) for consecutive rows of X; NaN where a row was left out."""
    reduction = models[0].reduction
    job = _Job([_Smoother.of(model) for model in models], reduction.layout.n_responses)
    return stream_rows(reduction, job, 8 * len(FIELDS) * reduction.layout.n_responses, "Diagnosing")


def influence(models: Sequence[CohortFit], row: int) -> list[Floats]:
    """For each cohort, β - β₍ᵢ₎ = A⁻¹x̃ᵢwᵢ · (the leave-one-out residual), as (p, q)."""
    reduction = models[0].reduction
    row = require_count("row", row, 0, reduction.layout.n_input_rows - 1)
    changes = []
    for model, rows in zip(models, single_row(reduction, row), strict=True):
        residuals, slack = _Smoother.of(model).residuals(rows)
        gains = np.array([posterior.gains for posterior in model.posteriors]) * np.sqrt(
            model.cohort.eigenvalues
        )
        # A row that determines a covariate is absorbed by it, and so has no pull on β.
        pull = rows.left.T @ (residuals / slack) if rows.predictable.all() else 0.0
        changes.append(model.in_data_units(combine(reduction, model.cohort, gains.T * pull)))
    return changes


class SamplingError(NamedTuple):
    """The estimate's behaviour over repeated draws of the noise, at a fixed penalty."""

    variance: Floats  # of each coefficient, in the data's units
    squared_bias: Floats  # summed over the span of V, on the scale of the penalty
    mse: Floats  # likewise: the squared bias plus the total variance


def sampling_error(model: CohortFit, truth: Floats | None) -> SamplingError:
    """Var β̂ = σ² V diag(e/(e + λ)²) Vᵀ and bias -s α, for α = Vᵀβ at `truth` (p, q) or the fit."""
    model.reduction.require_exact("The sampling error")
    cohort, posteriors = model.cohort, model.posteriors
    along = np.array([each.sigma2 * cohort.eigenvalues * each.gains**2 for each in posteriors])
    weights = np.pad(along, [(0, 0), (0, 2)])
    variance = map_columns(
        model.reduction, cohort, partial(Projection.weigh, variances=weights), len(posteriors)
    )
    if truth is None:
        alpha = np.array([each.mean for each in posteriors])
    else:
        alpha = coordinates_of(
            model.reduction, cohort, truth * reciprocal(cohort.frame.multiplier)[:, None]
        ).T
    squared_bias = ((alpha * np.array([each.shrunk for each in posteriors])) ** 2).sum(axis=1)
    return SamplingError(
        variance.T * cohort.frame.multiplier**2, squared_bias, squared_bias + along.sum(axis=1)
    )


@dataclass(frozen=True)
class _Smoother:
    """A cohort's hat matrices, one for each response."""

    responses: Indices
    root_eigenvalues: Floats  # (r,)
    shrunk: Floats  # (q, r)
    z: Floats  # (q, r)
    uncertainty: Uncertainty

    @classmethod
    def of(cls, model: CohortFit) -> _Smoother:
        cohort, shrunk = (
            model.cohort,
            np.array([posterior.shrunk for posterior in model.posteriors]),
        )
        return cls(
            cohort.responses, np.sqrt(cohort.eigenvalues), shrunk, cohort.z, model.uncertainty
        )

    def residuals(self, rows: Rows) -> tuple[Floats, Floats]:
        """√w · residual and 1 - leverage, each (b, q); the latter NaN where it is 0."""
        slack = rows.unreached[:, None] + rows.left**2 @ self.shrunk.T
        defined = (slack > 0) & rows.predictable[:, None]
        return rows.remainder + rows.left @ (self.shrunk * self.z).T, np.where(
            defined, slack, np.nan
        )

    def diagnose(self, rows: Rows) -> Floats:
        weighted, slack = self.residuals(rows)
        root = np.sqrt(rows.weights)[:, None]
        fixed = np.einsum("ij,ij->i", rows.fixed, rows.fixed)
        errors = self.uncertainty.standard_errors(
            Projection(rows.left * self.root_eigenvalues, 0 * fixed, fixed)
        )
        residual = weighted / root
        with np.errstate(divide="ignore", invalid="ignore"):
            standardized = weighted / np.sqrt(self.uncertainty.noise_variances * slack)
        fields = (
            rows.y - residual,
            errors / root,
            residual,
            1 - np.nan_to_num(slack),
            standardized,
            residual / slack,
        )
        return np.stack(fields, axis=-1)


@dataclass(frozen=True)
class _Job:
    smoothers: Sequence[_Smoother]
    n_responses: int

    def __call__(self, span: slice, parts: list[Rows]) -> Floats:
        block = np.full((span_length(span), self.n_responses, len(FIELDS)), np.nan)
        for smoother, rows in zip(self.smoothers, parts, strict=True):
            block[np.ix_(rows.positions - span.start, smoother.responses)] = smoother.diagnose(rows)
        return block
