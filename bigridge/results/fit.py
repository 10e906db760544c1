"""All that a `Fit` answers. `Fit` itself is beside `Summary`, since each refers to the other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bigridge.arrays import DataFrame, Floats, Mask, padded
from bigridge.errors import BigridgeError, require_count
from bigridge.files import PathLike, atomic_path
from bigridge.formats.genotypes.scores import write_scores
from bigridge.formats.specs import Columns, Data, DataOrColumns
from bigridge.results import curves, diagnostics, draws
from bigridge.results.attributes import DataAttributes, Number
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.diagnostics import SamplingError
from bigridge.results.intervals import Interval, check_level, unpenalised_errors
from bigridge.results.prediction import MEANS, Out, Prediction, PredictsMeans
from bigridge.results.table import coefficient_table
from bigridge.results.text import describe_fit
from bigridge.routes.reduction import Reduction
from bigridge.saving import output
from bigridge.saving.folder import saving
from bigridge.saving.records import write_record
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.mixture import Mixture, make_posterior
from bigridge.spectrum.posterior import Posterior

SCALARS = (
    "penalty", "status", "sigma2", "edf", "r2", "log_evidence", "heritability", "heritability_se"
)  # fmt: skip


class BaseFit(DataAttributes, PredictsMeans):
    def __init__(
        self, reduction: Reduction, rule: str, restricted: bool, choices: Sequence[Choice]
    ) -> None:
        super().__init__(reduction)
        self.rule, self.restricted = rule, restricted
        self._fits: list[CohortFit] = []
        remaining = iter(choices)
        for basis in reduction.bases:
            spectra = basis.cohort.spectra(restricted)
            posteriors = [make_posterior(spectrum, next(remaining)) for spectrum in spectra]
            self._fits.append(CohortFit(reduction, basis, posteriors))

    @property
    def penalty(self) -> Number:
        """λ, on the standardised scale."""
        return self._each(lambda posterior: posterior.choice.penalty)

    @property
    def status(self) -> Status | NDArray[np.str_]:
        """One of "interior", "no signal" (λ → ∞), "interpolating" (λ → 0) and "fixed"."""
        return self._each(lambda posterior: posterior.choice.status)

    @property
    def converged(self) -> bool | Mask:
        """False if the search stopped short: at an end of a given grid, or of the range of δ."""
        return self._each(lambda posterior: posterior.choice.converged)

    @property
    def details(self) -> dict[str, Number]:
        """What else the rule found, such as `delta` for "power" and `cv_error` for "loo"."""
        found = [posterior.choice.details for posterior in self._posteriors]
        names = dict.fromkeys(name for each in found for name in each)
        columns = {name: [each.get(name, np.nan) for each in found] for name in names}
        return {name: self._by_response(values) for name, values in columns.items()}

    @property
    def component_penalties(self) -> Floats:
        """λₖ for each of `summary.eigenvalues`; equal, but for "power" and its kin."""
        return self._by_response(padded([posterior.penalties for posterior in self._posteriors]))

    @property
    def sigma2(self) -> Number:
        """The noise variance at weight 1: the penalised sum of squares over m."""
        return self._each(lambda posterior: posterior.sigma2)

    @property
    def edf(self) -> Number:
        """Effective degrees of freedom, Σ e / (e + λ), without the intercept and the covariates."""
        return self._each(lambda posterior: posterior.edf)

    @property
    def r2(self) -> Number:
        """1 - RSS / TSS on the training rows, weighted; 0 for a constant response."""
        totals = np.concatenate([fit.cohort.frame.y_squares for fit in self._fits])
        explained = totals - [posterior.rss for posterior in self._posteriors]
        return self._by_response(explained / np.where(totals == 0, 1, totals))

    @property
    def log_evidence(self) -> Number:
        """The log marginal likelihood of y at this penalty."""
        return self._each(lambda posterior: posterior.log_evidence)

    @property
    def heritability(self) -> Number:
        """The share of variance that the prior gives to X: t / (t + λ), t = Σ column variances."""
        return self._each(lambda posterior: posterior.heritability)

    @property
    def heritability_se(self) -> Number:
        """From the curvature of the evidence; NaN on a boundary. The posterior sd for "bayes"."""
        return self._each(lambda posterior: posterior.heritability_se)

    @property
    def coef(self) -> Floats:
        """Posterior means of β, (p,)."""
        return self._joined(fit.coef for fit in self._fits)

    @property
    def coef_se(self) -> Floats:
        """√(σ² A⁻¹ⱼⱼ), the scale of each Student posterior, (p,). For "bayes", the sd."""
        return self._joined(fit.coef_se for fit in self._fits)

    @property
    def intercept(self) -> Number:
        intercepts = [fit.cohort.frame.intercepts(fit.coef) for fit in self._fits]
        return self._by_response(np.concatenate(intercepts))

    @property
    def intercept_se(self) -> Number:
        return self._by_response(self._unpenalised_errors[0])

    @property
    def covariate_coef(self) -> Floats:
        """(c,)."""
        return self._joined(fit.cohort.frame.covariate_coef(fit.coef) for fit in self._fits)

    @property
    def covariate_se(self) -> Floats:
        """(c,)."""
        return self._joined([self._unpenalised_errors[1:]])

    def coef_se_of(self, columns: Columns) -> Floats:
        """`coef_se` for some columns, by name or position; exact also on the randomized route."""
        chosen = self._reduction.layout.column_positions(columns)
        return self._joined(fit.coef_se_of(chosen) for fit in self._fits)

    def coef_interval(self, level: float = 0.95) -> Interval:
        """Central credible intervals for the coefficients."""
        check_level(level)
        margins = [fit.coef_margins(level) for fit in self._fits]
        below, above = (self._joined(each[..., end] for each in margins) for end in (0, 1))
        return Interval(self.coef + below, self.coef + above)

    def table(self, level: float = 0.95) -> DataFrame:
        """A row for each column of X, and each response.

        Its columns are `coef`, `se`, the interval at `level` (`lower`, `upper`) and at 50%, the
        scaled `neighbourhood` probability, `two_log_bf` against a zero coefficient with its
        `evidence` grade, and for "bayes" `hdbrr_score` and `hdbrr_selected`.
        """

        check_level(level)
        return coefficient_table(self._fits, level, with_hdbrr=self.rule == "bayes")

    def predict_se(
        self,
        X: Data,
        covariates: DataOrColumns = None,
        *,
        noise: bool = True,
        weights: Data | float | None = None,
        out: Out | None = None,
        overwrite: bool = False,
    ) -> Floats | Out:
        """The scale of the Student predictive: √(σ² (1/w + x̃ᵀA⁻¹x̃ + fᵀ(FᵀWF)⁻¹f)).

        A wide fit reads its training data again. Other arguments are as in `predict`.

        Args:
            noise: True for a new response; False for the mean, which drops the 1/w.
            weights: The precision w of each new response; 1 by default.
        """
        new = self._reduction.new_rows(X, covariates, weights if noise else np.inf)
        return Prediction.of(self._fits, new, ("se",)).deliver(out, overwrite)

    def predict_interval(
        self,
        X: Data,
        level: float = 0.95,
        covariates: DataOrColumns = None,
        *,
        noise: bool = True,
        weights: Data | float | None = None,
        out: Out | None = None,
        overwrite: bool = False,
    ) -> Interval | Out:
        """Central predictive intervals, as (lower, upper); `out` gets them along a last axis.

        Other arguments are as in `predict_se`.
        """
        new = self._reduction.new_rows(X, covariates, weights if noise else np.inf)
        prediction = Prediction.of(self._fits, new, ("lower", "upper"), level)
        if out is None:
            return Interval(*np.moveaxis(prediction.to_array(), -1, 0))
        prediction.deliver(out, overwrite)
        return out

    def draw(self, size: int = 1000, seed: int | np.random.Generator | None = None) -> draws.Draws:
        """Exact, independent posterior draws. Wide data takes two cheap passes.

        Returns:
            `coef` (size, p), `intercept`, `covariate_coef`, `sigma2` and `penalty`.
        """
        size, generator = require_count("size", size, 1), np.random.default_rng(seed)
        return draws.Draws(*self._by_field(draws.draw(fit, size, generator) for fit in self._fits))

    def hyperparameters(self, level: float = 0.95, *, response: int | str = 0) -> DataFrame:
        """For "bayes": the posteriors of the penalty, both variance components and heritability."""
        check_level(level)
        rows = self._mixture(response).hyperparameters(level)
        columns = ["mean", "sd", "median", "lower", "upper"]
        return output.data_frame(list(rows.values()), list(rows), columns)

    def penalty_density(self, *, response: int | str = 0) -> DataFrame:
        """For "bayes": the posterior density of log λ, and of u = λ / (1 + λ)."""
        return output.data_frame(curves.density_curve(self._mixture(response)))

    def criterion(self, *, response: int | str = 0) -> DataFrame:
        """What the rule optimises, against λ; ordinary ridge's log evidence if it has no curve."""
        return output.data_frame(curves.criterion_curve(self.rule, self._posterior(response)))

    def diagnostics(
        self, *, out: PathLike | None = None, overwrite: bool = False
    ) -> DataFrame | PathLike:
        """A table with a row for each training row. No pass if wide; one if tall.

        Its columns are `fitted`, `fitted_se`, `residual`, `leverage`, `standardized_residual` and
        `loo_residual`, NaN in rows that were left out. `out` is a path to write block by block.
        """
        layout, blocks = self._reduction.layout, diagnostics.stream_diagnostics(self._fits)
        labels = layout.field_labels(diagnostics.FIELDS)
        shape = (layout.n_input_rows, len(labels))
        if out is None:
            values = np.empty(shape)
            output.fill(values, shape, blocks)
            return output.data_frame(values, columns=labels)
        inputs = self._reduction.training.paths()
        output.write_blocks(out, shape, labels, blocks, overwrite=overwrite, inputs=inputs)
        return out

    def influence(self, row: int) -> Floats:
        """How much lower each coefficient would be without this row of X, at the same penalty."""
        return self._joined(diagnostics.influence(self._fits, row))

    def sampling_error(self, true_coef: ArrayLike | None = None) -> SamplingError:
        """Each coefficient's variance over repeated samples; and the total squared bias and MSE.

        The totals are on the standardised scale, over the directions that X determines, and take
        `true_coef`, or else the fitted coefficients, as the truth.
        """
        truths: Sequence[Floats | None] = [None] * len(self._fits)
        if true_coef is not None:
            truth = np.atleast_2d(np.asarray(true_coef, dtype=float))
            if truth.shape != (self._reduction.layout.n_responses, self.n_columns):
                raise BigridgeError(
                    f"true_coef has shape {np.shape(true_coef)}. Give it the shape of coef."
                )
            truths = [truth[fit.cohort.responses].T for fit in self._fits]
        return SamplingError(*self._by_field(map(diagnostics.sampling_error, self._fits, truths)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that holds the summary too, and predicts means on its own."""
        with self._saving(path, "fit", overwrite):
            pass

    def save_scores(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a genotype fit's effects for `plink2 --score FILE 1 2 3 header`."""
        schema, inputs = self._reduction.schema, self._reduction.training.paths()
        traits, effects = self._reduction.layout.response_labels(), np.atleast_2d(self.coef)
        if schema.terms or not (schema.column_names and schema.alleles):
            raise BigridgeError(
                "Scores need variants and alleles. Fit a .bed or a VCF Zarr, or write table() "
                "instead."
            )
        with atomic_path(path, overwrite=overwrite, inputs=inputs) as draft:
            write_scores(draft, schema.column_names, schema.alleles, traits, effects)

    def __repr__(self) -> str:
        scalars = {name: getattr(self, name) for name in SCALARS} | self.details
        choices = [posterior.choice for posterior in self._posteriors]
        return describe_fit(self._reduction, self.rule, self.restricted, scalars, choices)

    @contextmanager
    def _saving(self, path: PathLike, kind: str, overwrite: bool) -> Iterator[Path]:
        """Yield the folder, for the record of a model that is built on this fit."""
        with saving(path, kind, replace(self._reduction, statistics=None), overwrite) as folder:
            cohorts = {f"cohort_{index}": fit.record() for index, fit in enumerate(self._fits)}
            record = {"rule": self.rule, "restricted": self.restricted, **cohorts}
            write_record(folder / "fit", record)
            yield folder

    @cached_property
    def _unpenalised_errors(self) -> Floats:
        return np.hstack([unpenalised_errors(fit) for fit in self._fits])

    @property
    def _posteriors(self) -> list[Posterior]:
        return [posterior for fit in self._fits for posterior in fit.posteriors]

    def _mixture(self, response: int | str) -> Mixture:
        posterior = self._posterior(response)
        if not isinstance(posterior, Mixture):
            raise BigridgeError(
                'Only penalty="bayes", on a y and an X that vary, has a posterior for λ.'
            )
        return posterior

    def _posterior(self, response: int | str) -> Posterior:
        position = self._reduction.layout.response_position(response)
        return self._posteriors[self._reduction.order[position]]

    def _prediction(
        self, x: object, covariates: object, fields: tuple[str, ...] = MEANS, level: float = 0.95
    ) -> Prediction:
        return Prediction.of(self._fits, self._reduction.new_rows(x, covariates), fields, level)

    def _each(self, value: Callable[[Posterior], object]) -> Any:
        return self._by_response([value(each) for each in self._posteriors])

    def _joined(self, columns: Iterable[Floats]) -> Floats:
        """One array (q, k) or (k,) from each cohort's (k, its responses)."""
        return self._by_response(np.hstack(list(columns)).T)
