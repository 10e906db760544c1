"""One cohort's fit: its posteriors, carried from the spectrum to the data's units."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from bigridge.arrays import EPS, Floats, reciprocal
from bigridge.errors import AccuracyWarning
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty
from bigridge.summary.columns import combine, map_columns
from bigridge.summary.contents import Cohort, Contents
from bigridge.summary.resolution import TOLERANCE


class Model:
    """Arrays here have a column for each of the cohort's q responses, and are computed once."""

    def __init__(
        self, contents: Contents, cohort: Cohort, rule: str, posteriors: Sequence[Posterior]
    ) -> None:
        self.contents, self.cohort, self.rule, self.posteriors = contents, cohort, rule, posteriors

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.posteriors)

    @cached_property
    def coef(self) -> Floats:
        """β, (p, q)."""
        means = np.array([posterior.mean for posterior in self.posteriors]).T
        # Divided by a penalty below the resolution, the remainder would be magnified rounding.
        limit = TOLERANCE / self.cohort.resolution.floor if self.cohort.resolution.floor else 0.0
        gains = np.array([posterior.null_gain for posterior in self.posteriors])
        return self.in_data_units(
            combine(self.contents, self.cohort, means, gains * (gains < limit))
        )

    @cached_property
    def coef_se(self) -> Floats:
        """(p, q)."""
        errors = self.uncertainty.standard_errors
        return self.in_data_units(
            map_columns(self.contents, self.cohort, errors, len(self.posteriors))
        )

    @property
    def scaled_coef(self) -> Floats:
        """β̃, on the scale of the penalty."""
        return self.coef * reciprocal(self.cohort.frame.multiplier)[:, None]

    def coef_margins(self, level: float) -> Floats:
        """(p, q, 2): the ends of central intervals, measured from `coef`."""
        if not self.uncertainty.mixtures:
            return self.uncertainty.student_margins(self.coef_se, level)
        return self.in_data_units(self.map_marginals(partial(Marginals.margins, level=level), 2))

    def map_marginals(self, function: Callable[[Marginals], Floats], width: int) -> Floats:
        """`function` (p, width) of the posteriors of β̃ for each response, as (p, q, width)."""
        if not all(posterior.is_ordinary for posterior in self.posteriors):
            job = partial(_on_marginals, function, self.posteriors)
            return map_columns(self.contents, self.cohort, job, 64 + width * len(self.posteriors))
        # The coefficients and their errors say all there is to say, so no pass is needed.
        centres, scales = (
            self.scaled_coef,
            self.coef_se * reciprocal(self.cohort.frame.multiplier)[:, None],
        )
        results = []
        for index, posterior in enumerate(self.posteriors):
            prior = (
                np.sqrt(posterior.sigma2 * posterior.null_gain)
                if posterior.choice.penalty
                else np.nan
            )
            one = slice(index, index + 1)
            priors = np.full((len(centres), 1), prior)
            results.append(
                function(
                    Marginals(centres[:, one], scales[:, one], priors, np.ones(1), posterior.dof)
                )
            )
        return np.stack(results, axis=1)

    def in_data_units(self, scaled: Floats) -> Floats:
        return (scaled.T * self.cohort.frame.multiplier).T + 0.0  # adding 0 turns -0 into 0

    def relative_error(self) -> float:
        """A bound on what rounding in the summary does to the coefficients and to σ²."""
        resolution, worst = self.cohort.resolution, 0.0
        for posterior, y_squares in zip(self.posteriors, self.cohort.frame.y_squares, strict=True):
            if posterior.spectrum.is_empty:
                continue
            at_zero = posterior.choice.status == "interpolating" or posterior.choice.penalty == 0
            if posterior.choice.component_penalties is None:
                worst = max(
                    worst, resolution.solve_error(0.0 if at_zero else posterior.choice.penalty)
                )
            else:
                # Rounding has no preferred direction, so it meets the typical gain, not the worst.
                gain = np.sqrt(np.mean(posterior.gains**2)) * self.cohort.eigenvalues[-1]
                worst = max(worst, resolution.solve_error(0.0) * gain)
            if not (at_zero and posterior.spectrum.rho == 0) and not self.contents.is_wide:
                worst = max(worst, EPS * y_squares / float(posterior.sums.penalised))
        return worst


def _on_marginals(
    function: Callable[[Marginals], Floats], posteriors: Sequence[Posterior], projection: Projection
) -> Floats:
    return np.stack([function(posterior.marginals(projection)) for posterior in posteriors], axis=1)


def warn_if_inexact(models: Sequence[Model]) -> None:
    error = max(model.relative_error() for model in models)
    if error > TOLERANCE:
        scaled = models[0].contents.options.standardize
        warnings.warn(
            f"Rounding in the Gram matrix may have changed this fit by {min(error, 1):.0e}, "
            "relatively: "
            "the columns are nearly collinear or y is nearly noiseless. "
            f"Use a larger penalty{'' if scaled else ', or standardize=True'}.",
            AccuracyWarning,
            stacklevel=3,
        )
