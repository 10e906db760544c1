"""What a fit knows from the spectrum alone: its penalty, its variances and their posteriors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bigridge.arrays import DataFrame, Floats, Mask, Record, padded
from bigridge.errors import BigridgeError
from bigridge.results import cautions, curves
from bigridge.results.attributes import DataAttributes, Number
from bigridge.results.cohort_fit import CohortFit
from bigridge.results.intervals import Interval, check_level
from bigridge.results.text import describe_fit
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.reduction import Reduction
from bigridge.saving import output
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.doubts import Doubt
from bigridge.spectrum.evidence import heritability_interval
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.posterior import Posterior

_SCALARS = (
    "penalty", "status", "sigma2", "edf", "r2", "log_evidence", "heritability", "heritability_se"
)  # fmt: skip


class FitScalars(DataAttributes):
    def __init__(
        self,
        reduction: Reduction,
        rule: str,
        restricted: bool,
        choices: Sequence[Choice],
        bases: Sequence[Basis] | None = None,
    ) -> None:
        """`bases` are for a fit that has its own, without eigenvectors."""
        super().__init__(reduction)
        self.rule, self.restricted = rule, restricted
        self._fits: list[CohortFit] = []
        remaining, by_evidence = iter(choices), restricted and rule in ("mml", "bayes")
        for basis in bases or reduction.bases:
            own = [next(remaining) for _ in basis.cohort.responses]
            self._fits.append(CohortFit(reduction, basis, own, restricted, by_evidence))

    @property
    def penalty(self) -> Number:
        """λ, on the standardised scale."""
        return self._each(lambda posterior: posterior.choice.penalty)

    @property
    def status(self) -> Status | NDArray[np.str_]:
        """One of "interior", "no signal", "interpolating", "grid edge" and "fixed"."""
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
        return self._by_response(padded([each.penalties for each in self._complete_posteriors]))

    @property
    def sigma2(self) -> Number:
        """The noise variance at weight 1: the penalised sum of squares over m."""
        return self._each(lambda posterior: posterior.sigma2)

    @property
    def edf(self) -> Number:
        """Effective degrees of freedom, Σ e / (e + λ), without the intercept and the covariates."""
        return self._each(lambda posterior: posterior.edf)

    @property
    def variance_df(self) -> Number:
        """Σ (e / (e + λ))²: the fitted values' total variance over repeated samples, over σ²."""
        return self._by_response([each.variance_df for each in self._posteriors_around])

    @property
    def error_df(self) -> Number:
        """m - 2 edf + variance_df: what the noise adds to the expected RSS, over σ²."""
        return self._by_response([each.error_df for each in self._posteriors_around])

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
        """The share of variance that the prior gives to X: t / (t + λ), t = Σ column variances.

        For genotypes this is the SNP heritability. It is not what X explains: where columns are
        strongly correlated and their effects cancel, it can be near 1 beside a small `r2`.
        """
        return self._each(lambda posterior: posterior.heritability)

    @property
    def heritability_se(self) -> Number:
        """From the curvature of the evidence; NaN on a boundary. The posterior sd for "bayes"."""
        return self._by_response([each.heritability_se for each in self._posteriors_around])

    def heritability_interval(self, level: float = 0.95) -> Interval:
        """The heritabilities whose restricted log evidence is within χ²₁(level)/2 of the greatest.

        It is one-sided on a boundary, and the same whichever rule chose the penalty; but for
        "bayes" it is the central posterior interval.
        """
        check_level(level)
        ends = np.array([heritability_interval(each, level) for each in self._posteriors_around])
        return Interval(*map(self._by_response, ends.T))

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

    def __repr__(self) -> str:
        scalars = self._scalars() | self.details
        listed = self._posteriors
        posteriors = [listed[at] for at in self._reduction.order]
        doubt = self._doubt_text
        return describe_fit(self._reduction, self.rule, self.restricted, scalars, posteriors, doubt)

    def _scalars(self) -> Record:
        """Those that reports give."""
        scalars = {name: getattr(self, name) for name in _SCALARS}
        if self._reduction.schema.counted_alleles:
            scalars["h2_lower"], scalars["h2_upper"] = self.heritability_interval()
        return scalars

    @property
    def _doubt_text(self) -> str | None:
        return cautions.describe(self._fits, self._doubts)

    @property
    def _doubts(self) -> list[Doubt | None]:
        """Of each response's choice, cohort by cohort."""
        return [doubt for fit in self._fits for doubt in fit.choice_doubts]

    @property
    def _posteriors(self) -> list[Posterior]:
        return [posterior for fit in self._fits for posterior in fit.posteriors]

    @property
    def _posteriors_around(self) -> list[Posterior]:
        return [posterior for fit in self._fits for posterior in fit.posteriors_around]

    @property
    def _complete_posteriors(self) -> list[Posterior]:
        return [posterior for fit in self._fits for posterior in fit.completed.posteriors]

    @property
    def _cohorts(self) -> list[Cohort]:
        return [fit.cohort for fit in self._fits]

    def _mixture(self, response: int | str) -> Mixture:
        posterior = self._posterior(response)
        if not isinstance(posterior, Mixture):
            raise BigridgeError(
                'Only penalty="bayes", on a y and an X that vary, has a posterior for λ.'
            )
        return posterior

    def _posterior(self, response: int | str) -> Posterior:
        position = self._reduction.layout.response_position(response)
        return self._complete_posteriors[self._reduction.order[position]]

    def _each(self, value: Callable[[Posterior], object]) -> Any:
        return self._by_response([value(each) for each in self._posteriors])
