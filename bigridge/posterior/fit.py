"""The fit that users hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.files import PathLike
from bigridge.posterior.described import Described
from bigridge.posterior.model import Model
from bigridge.posterior.new_rows import NewRows
from bigridge.posterior.prediction import Prediction, check_level
from bigridge.posterior.spreads import unpenalised_errors
from bigridge.posterior.text import describe_fit
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

    from bigridge.posterior.summary import Summary

SCALARS = ("penalty", "status", "sigma2", "edf", "r2", "log_evidence", "heritability")


class Interval(NamedTuple):
    lower: Floats
    upper: Floats


class Fit(Described):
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
        super().__init__(summary._contents)
        self.summary, self.rule, self.restricted = summary, rule, restricted
        remaining = iter(choices)
        self._models = [
            Model(
                self._contents,
                cohort,
                [Posterior(each, next(remaining)) for each in cohort.spectra(restricted)],
            )
            for cohort in self._contents.cohorts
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
            np.concatenate([model.cohort.frame.y_squares for model in self._models])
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
    def coef(self) -> Floats:
        """Posterior means of β, (p,)."""
        return self._joined(model.coef for model in self._models)

    @property
    def coef_se(self) -> Floats:
        """√(σ² A⁻¹ⱼⱼ), the scale of each coefficient's Student posterior, (p,)."""
        return self._joined(model.coef_se for model in self._models)

    @property
    def intercept(self) -> Any:
        intercepts = [model.cohort.frame.intercepts(model.coef) for model in self._models]
        return self._by_response(np.concatenate(intercepts))

    @property
    def intercept_se(self) -> Any:
        return self._by_response(self._unpenalised_errors[0])

    @property
    def covariate_coef(self) -> Floats:
        """(c,)."""
        return self._joined(model.cohort.frame.covariate_coef(model.coef) for model in self._models)

    @property
    def covariate_se(self) -> Floats:
        """(c,)."""
        return self._joined([self._unpenalised_errors[1:]])

    def coef_interval(self, level: float = 0.95) -> Interval:
        """Central credible intervals for the coefficients."""
        check_level(level)
        margins = [model.coef_margins(level) for model in self._models]
        return Interval(
            *(self.coef + self._joined(each[..., end] for each in margins) for end in (0, 1))
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each column of X, and each response: coef, se, lower and upper."""
        from bigridge.posterior.table import coefficient_table

        return coefficient_table(self, level)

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
        new = NewRows.open(self._contents, X, covariates)
        return Prediction(self._models, new).deliver(out, overwrite)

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
        new = NewRows.open(self._contents, X, covariates, weights if noise else np.inf)
        return Prediction(self._models, new, ("se",)).deliver(out, overwrite)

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
        new = NewRows.open(self._contents, X, covariates, weights if noise else np.inf)
        bounds = Prediction(self._models, new, ("lower", "upper"), level).deliver(out, overwrite)
        return Interval(bounds[..., 0], bounds[..., 1]) if out is None else bounds

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr folder that holds the summary too, and predicts means on its own."""
        from bigridge.posterior.saved import save_fit

        save_fit(self, path, overwrite)

    def __repr__(self) -> str:
        scalars = {name: getattr(self, name) for name in SCALARS}
        return describe_fit(self._contents, self.rule, self.restricted, scalars)

    @cached_property
    def _unpenalised_errors(self) -> Floats:
        return np.hstack([unpenalised_errors(model) for model in self._models])

    def _each(self, value: Callable[[Posterior], Any]) -> Any:
        return self._by_response(
            [value(each) for model in self._models for each in model.posteriors]
        )

    def _joined(self, columns: Iterable[Floats]) -> Floats:
        """One array (q, k) or (k,) from each cohort's (k, its responses)."""
        return self._by_response(np.hstack(list(columns)).T)
