"""One cohort's fit: its posteriors, carried from the spectrum to the data's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from bigridge.arrays import EPS, Floats, reciprocal
from bigridge.results.accuracy import tolerance_of
from bigridge.routes.randomized.basis import estimated_errors
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.routes.wide.columns import combine, coordinates_of, map_columns
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty

_REFINEMENT_SHARE = 1e-9


class CohortFit:
    """Arrays here have a column for each of the cohort's q responses, and are computed once."""

    def __init__(
        self, reduction: Reduction, cohort: Cohort, rule: str, posteriors: Sequence[Posterior]
    ) -> None:
        self.reduction, self.cohort, self.rule, self.posteriors = (
            reduction,
            cohort,
            rule,
            posteriors,
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.posteriors)

    @cached_property
    def coef(self) -> Floats:
        """β, (p, q)."""
        means = np.array([posterior.mean for posterior in self.posteriors]).T
        # Divided by a penalty below the resolution, the remainder would be magnified rounding.
        floor = self.cohort.resolution.floor
        limit = tolerance_of(self.reduction) / floor if floor else 0.0
        gains = np.array([posterior.null_gain for posterior in self.posteriors])
        scaled = combine(self.reduction, self.cohort, means, gains * (gains < limit))
        if self._needs_refinement(means):
            # Along a component that the penalty suppresses, the measured error is mostly rounding.
            kept = np.array([each.gains * self.cohort.eigenvalues for each in self.posteriors]).T
            error = means - coordinates_of(self.reduction, self.cohort, scaled)
            scaled += combine(self.reduction, self.cohort, kept * error)
        return self.in_data_units(scaled)

    @cached_property
    def coef_se(self) -> Floats:
        """(p, q)."""
        if self.cohort.quadrature:
            return self.in_data_units(estimated_errors(self))
        errors = self.uncertainty.standard_errors
        return self.in_data_units(
            map_columns(self.reduction, self.cohort, errors, len(self.posteriors))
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
        if not self.cohort.quadrature and not all(
            posterior.is_ordinary for posterior in self.posteriors
        ):
            job = partial(_on_marginals, function, self.posteriors)
            return map_columns(self.reduction, self.cohort, job, 64 + width * len(self.posteriors))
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

    def _needs_refinement(self, means: Floats) -> bool:
        """Whether β = X̃ᵀα cancels so much that, though near in norm, it would predict badly."""
        values = self.cohort.eigenvalues
        if not (self.reduction.is_wide and self.reduction.method == "tsqr" and len(values)):
            return False
        dual = np.linalg.norm(means / np.sqrt(values)[:, None], axis=0)
        return bool(
            (
                EPS * values[0] * dual > _REFINEMENT_SHARE * np.sqrt(self.cohort.frame.y_squares)
            ).any()
        )

    def in_data_units(self, scaled: Floats) -> Floats:
        return (scaled.T * self.cohort.frame.multiplier).T + 0.0  # adding 0 turns -0 into 0


def _on_marginals(
    function: Callable[[Marginals], Floats], posteriors: Sequence[Posterior], projection: Projection
) -> Floats:
    return np.stack([function(posterior.marginals(projection)) for posterior in posteriors], axis=1)
