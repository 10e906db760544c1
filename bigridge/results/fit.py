"""The fit that users hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigridge.arrays import Floats, padded
from bigridge.errors import BigridgeError, require_count
from bigridge.files import PathLike
from bigridge.formats.genotypes.scores import write_scores
from bigridge.inputs.new_rows import NewRows
from bigridge.results import curves, diagnostics, draws
from bigridge.results.attributes import DataAttributes
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.diagnostics import SamplingError
from bigridge.results.prediction import Prediction, check_level
from bigridge.results.text import describe_fit
from bigridge.results.uncertainty import unpenalised_errors
from bigridge.routes.randomized.basis import solved_errors
from bigridge.saving import output
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.mixture import Mixture, make_posterior
from bigridge.spectrum.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

    from bigridge.results.summary import Summary

SCALARS = (
    "penalty",
    "status",
    "sigma2",
    "edf",
    "r2",
    "log_evidence",
    "heritability",
    "heritability_se",
)


class Interval(NamedTuple):
    lower: Floats
    upper: Floats


class Fit(DataAttributes):
    """A ridge posterior, in the data's own units. Get one from `fit`, `Summary.fit` or `load`.

    With q responses each scalar becomes (q,), and each vector gains a first axis of length q.
    For wide data the coefficients cost one pass over X and their standard errors another, each
    when first used.

    Attributes:
        summary: What this was fitted from; it gives other fits without another pass.
        rule: How the penalty was chosen, or "fixed".
        restricted: Whether the intercept and the covariates were deducted from the row count.
    """

    def __init__(
        self, summary: Summary, rule: str, restricted: bool, choices: Sequence[Choice]
    ) -> None:
        super().__init__(summary._reduction)
        self.summary, self.rule, self.restricted = summary, rule, restricted
        remaining = iter(choices)
        self._fits = [
            CohortFit(
                self._reduction,
                cohort,
                rule,
                [make_posterior(each, next(remaining)) for each in cohort.spectra(restricted)],
            )
            for cohort in self._reduction.cohorts
        ]

    @property
    def penalty(self) -> Any:
        """λ, on the standardised scale."""
        return self._each(lambda posterior: posterior.choice.penalty)

    @property
    def status(self) -> Any:
        """One of "interior", "no signal" (λ → ∞), "interpolating" (λ → 0) and "fixed"."""
        return self._each(lambda posterior: posterior.choice.status)

    @property
    def converged(self) -> Any:
        """False if the search stopped short: at an end of a given grid, or of the range of δ."""
        return self._each(lambda posterior: posterior.choice.converged)

    @property
    def details(self) -> dict[str, Any]:
        """What else the rule found, such as `delta` for "power" and `cv_error` for "loo"."""
        names = dict.fromkeys(name for each in self._posteriors for name in each.choice.details)
        return {
            name: self._by_response(
                [each.choice.details.get(name, np.nan) for each in self._posteriors]
            )
            for name in names
        }

    @property
    def component_penalties(self) -> Floats:
        """λₖ for each of `summary.eigenvalues`; equal, but for "power" and its kin."""
        return self._by_response(padded([posterior.penalties for posterior in self._posteriors]))

    @property
    def sigma2(self) -> Any:
        """The noise variance at weight 1: the penalised sum of squares over m."""
        return self._each(lambda posterior: posterior.sigma2)

    @property
    def edf(self) -> Any:
        """Effective degrees of freedom, Σ e / (e + λ), without the intercept and the covariates."""
        return self._each(lambda posterior: posterior.edf)

    @property
    def r2(self) -> Any:
        """1 - RSS / TSS on the training rows, weighted; 0 for a constant response."""
        squares = self._by_response(
            np.concatenate([model.cohort.frame.y_squares for model in self._fits])
        )
        return (squares - self._each(lambda posterior: posterior.rss)) / (squares + (squares == 0))

    @property
    def log_evidence(self) -> Any:
        """The log marginal likelihood of y at this penalty."""
        return self._each(lambda posterior: posterior.log_evidence)

    @property
    def heritability(self) -> Any:
        """The share of variance that the prior gives to X: t / (t + λ), t = Σ column variances."""
        return self._each(lambda posterior: posterior.heritability)

    @property
    def heritability_se(self) -> Any:
        """From the curvature of the evidence; NaN on a boundary. The posterior sd for "bayes"."""
        return self._each(lambda posterior: posterior.heritability_se)

    @property
    def coef(self) -> Floats:
        """Posterior means of β, (p,)."""
        return self._joined(model.coef for model in self._fits)

    @property
    def coef_se(self) -> Floats:
        """√(σ² A⁻¹ⱼⱼ), the scale of each Student posterior, (p,). For "bayes", the sd."""
        return self._joined(model.coef_se for model in self._fits)

    @property
    def intercept(self) -> Any:
        intercepts = [model.cohort.frame.intercepts(model.coef) for model in self._fits]
        return self._by_response(np.concatenate(intercepts))

    @property
    def intercept_se(self) -> Any:
        return self._by_response(self._unpenalised_errors[0])

    @property
    def covariate_coef(self) -> Floats:
        """(c,)."""
        return self._joined(model.cohort.frame.covariate_coef(model.coef) for model in self._fits)

    @property
    def covariate_se(self) -> Floats:
        """(c,)."""
        return self._joined([self._unpenalised_errors[1:]])

    def coef_se_of(self, columns: Any) -> Floats:
        """`coef_se` for some columns, by name or position; exact also on the randomized route."""
        chosen = self._reduction.layout.column_positions(columns)
        if self.method != "randomized":
            return self.coef_se[..., chosen]
        return self._joined(solved_errors(model, chosen) for model in self._fits)

    def coef_interval(self, level: float = 0.95) -> Interval:
        """Central credible intervals for the coefficients."""
        check_level(level)
        margins = [model.coef_margins(level) for model in self._fits]
        return Interval(
            *(self.coef + self._joined(each[..., end] for each in margins) for end in (0, 1))
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each column of X, and each response.

        Its columns are `coef`, `se`, the interval at `level` (`lower`, `upper`) and at 50%, the
        scaled `neighbourhood` probability, `two_log_bf` against a zero coefficient with its
        `evidence` grade, and for "bayes" `hdbrr_score` and `hdbrr_selected`.
        """
        from bigridge.results.table import coefficient_table

        check_level(level)
        return coefficient_table(self._fits, level)

    def predict(
        self, X: Any, covariates: Any = None, *, out: Any = None, overwrite: bool = False
    ) -> Any:
        """Predicted means, (n,) or (n, q), in one pass over X.

        Args:
            X: Anything that `summarize` reads. Named columns are matched by name.
            covariates: For the same rows, if the fit has any.
            out: An array to fill, or a path (.npy, .zarr, .h5, .csv, .tsv, .parquet) to write,
                block by block. It is returned in place of a new NumPy array.
            overwrite: Whether `out` may replace an existing file.
        """
        return self._prediction(X, covariates).deliver(out, overwrite)

    def predict_se(
        self,
        X: Any,
        covariates: Any = None,
        *,
        noise: bool = True,
        weights: Any = None,
        out: Any = None,
        overwrite: bool = False,
    ) -> Any:
        """The scale of the Student predictive: √(σ² (1/w + x̃ᵀA⁻¹x̃ + fᵀ(FᵀWF)⁻¹f)).

        A wide fit reads its training data again. Other arguments are as in `predict`.

        Args:
            noise: True for a new response; False for the mean, which drops the 1/w.
            weights: The precision w of each new response; 1 by default.
        """
        new = NewRows.open(self._reduction, X, covariates, weights if noise else np.inf)
        return Prediction(self._fits, new, ("se",)).deliver(out, overwrite)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        covariates: Any = None,
        *,
        noise: bool = True,
        weights: Any = None,
        out: Any = None,
        overwrite: bool = False,
    ) -> Any:
        """Central predictive intervals, as (lower, upper); `out` gets them along a last axis.

        Other arguments are as in `predict_se`.
        """
        new = NewRows.open(self._reduction, X, covariates, weights if noise else np.inf)
        bounds = Prediction(self._fits, new, ("lower", "upper"), level).deliver(out, overwrite)
        return Interval(bounds[..., 0], bounds[..., 1]) if out is None else bounds

    def draw(self, size: int = 1000, seed: Any = None) -> draws.Draws:
        """Exact, independent posterior draws. Wide data takes two cheap passes.

        Returns:
            `coef` (size, p), `intercept`, `covariate_coef`, `sigma2` and `penalty`.
        """
        size, generator = require_count("size", size, 1), np.random.default_rng(seed)
        parts = [draws.draw(model, size, generator) for model in self._fits]
        return draws.Draws(
            *(self._by_response(np.concatenate(field)) for field in zip(*parts, strict=True))
        )

    def hyperparameters(self, level: float = 0.95, *, response: int | str = 0) -> pd.DataFrame:
        """For "bayes": the posteriors of the penalty, both variance components and heritability."""
        check_level(level)
        rows = self._mixture(response).hyperparameters(level)
        return output.data_frame(
            list(rows.values()), list(rows), ["mean", "sd", "median", "lower", "upper"]
        )

    def penalty_density(self, *, response: int | str = 0) -> pd.DataFrame:
        """For "bayes": the posterior density of log λ, and of u = λ / (1 + λ)."""
        return output.data_frame(curves.density_curve(self._mixture(response)))

    def criterion(self, *, response: int | str = 0) -> pd.DataFrame:
        """What the rule optimises, against λ; ordinary ridge's log evidence if it has no curve."""
        return output.data_frame(curves.criterion_curve(self.rule, self._posterior(response)))

    def diagnostics(self, *, out: PathLike | None = None, overwrite: bool = False) -> Any:
        """A table with a row for each training row. No pass if wide; one if tall.

        Its columns are `fitted`, `fitted_se`, `residual`, `leverage`, `standardized_residual` and
        `loo_residual`, NaN in rows that were left out. `out` is a path to write block by block.
        """
        layout, blocks = self._reduction.layout, diagnostics.stream_diagnostics(self._fits)
        labels = layout.field_labels(diagnostics.FIELDS)
        shape = (layout.n_input_rows, len(labels))
        if out is None:
            return output.data_frame(output.fill(np.empty(shape), shape, blocks), columns=labels)
        output.write_blocks(
            out, shape, labels, blocks, overwrite=overwrite, inputs=self._reduction.training.paths()
        )
        return out

    def influence(self, row: int) -> Floats:
        """How much lower each coefficient would be without this row of X, at the same penalty."""
        return self._joined(diagnostics.influence(self._fits, row))

    def sampling_error(self, true_coef: Any = None) -> SamplingError:
        """Each coefficient's variance over repeated samples; and the total squared bias and MSE.

        The totals are on the standardised scale, over the directions that X determines, and take
        `true_coef`, or else the fitted coefficients, as the truth.
        """
        truth = None if true_coef is None else np.atleast_2d(np.asarray(true_coef, dtype=float))
        shape = (self._reduction.layout.n_responses, self.n_columns)
        if truth is not None and truth.shape != shape:
            raise BigridgeError(
                f"true_coef has shape {np.shape(true_coef)}. Give it the shape of coef."
            )
        parts = [
            diagnostics.sampling_error(
                model, None if truth is None else truth[model.cohort.responses].T
            )
            for model in self._fits
        ]
        return SamplingError(
            *(self._by_response(np.concatenate(field)) for field in zip(*parts, strict=True))
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that holds the summary too, and predicts means on its own."""
        from bigridge.saving.choices import write_fit
        from bigridge.saving.folder import saving

        with saving(path, "fit", replace(self._reduction, statistics=None), overwrite) as folder:
            write_fit(folder, self)

    def save_scores(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a genotype fit's effects for `plink2 --score FILE 1 2 3 header`."""
        write_scores(self._reduction, self.coef, path, overwrite)

    def __repr__(self) -> str:
        scalars = {name: getattr(self, name) for name in SCALARS} | self.details
        return describe_fit(
            self._reduction,
            self.rule,
            self.restricted,
            scalars,
            [each.choice for each in self._posteriors],
        )

    @cached_property
    def _unpenalised_errors(self) -> Floats:
        return np.hstack([unpenalised_errors(model) for model in self._fits])

    @property
    def _posteriors(self) -> list[Posterior]:
        return [posterior for model in self._fits for posterior in model.posteriors]

    def _mixture(self, response: int | str) -> Mixture:
        posterior = self._posterior(response)
        if not isinstance(posterior, Mixture):
            raise BigridgeError(
                'Only penalty="bayes", on a y and an X that vary, has a posterior for λ.'
            )
        return posterior

    def _posterior(self, response: int | str) -> Posterior:
        return self._posteriors[
            self._reduction.order[self._reduction.layout.response_position(response)]
        ]

    def _prediction(self, x: Any, covariates: Any) -> Prediction:
        return Prediction(self._fits, NewRows.open(self._reduction, x, covariates))

    def _each(self, value: Callable[[Posterior], Any]) -> Any:
        return self._by_response([value(each) for each in self._posteriors])

    def _joined(self, columns: Iterable[Floats]) -> Floats:
        """One array (q, k) or (k,) from each cohort's (k, its responses)."""
        return self._by_response(np.hstack(list(columns)).T)
