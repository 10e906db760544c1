"""One cohort's fit: its posteriors, carried from the spectrum to the data's units."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from bigridge.arrays import Floats, Record, reciprocal
from bigridge.engine.budget import project
from bigridge.results.smoother import Smoother
from bigridge.routes.basis import Basis
from bigridge.routes.reduction import Reduction
from bigridge.saving.choices import pack_choices
from bigridge.spectrum.doubts import (
    Doubt,
    doubt_of_choice,
    doubt_of_coefficients,
    doubt_of_predictions,
)
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.uncertainty import Uncertainty

# Each may read the training data, so a saved fit keeps those that it has.
_COSTLY = ("coef", "coef_se", "central_residuals", "left_out")


class CohortFit:
    """Arrays here have a column for each of the cohort's q responses, and are computed once."""

    central_residuals: Floats | None = None
    """What a glance at the training rows showed, once `residuals.py` has taken it."""

    left_out: Floats | None = None
    """The sample that conformal intervals rest on, once `conformal.py` has gathered it."""

    def __init__(
        self, reduction: Reduction, basis: Basis, posteriors: Sequence[Posterior], by_evidence: bool
    ) -> None:
        """`by_evidence`: the choices rest on the restricted evidence, which doubts compare with."""
        self.reduction, self.basis, self.cohort = reduction, basis, basis.cohort
        self.posteriors, self._by_evidence = posteriors, by_evidence

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.posteriors)

    @cached_property
    def choice_doubts(self) -> list[Doubt | None]:
        return [doubt_of_choice(each, self._by_evidence) for each in self.posteriors]

    @cached_property
    def coefficient_doubts(self) -> list[Doubt | None]:
        return list(map(doubt_of_coefficients, self.posteriors))

    @cached_property
    def prediction_doubts(self) -> list[Doubt | None]:
        if self._by_evidence:
            return [None] * len(self.posteriors)
        return list(map(doubt_of_predictions, self.posteriors))

    @property
    def smoother(self) -> Smoother:
        return Smoother.of(self.cohort, self.posteriors)

    @cached_property
    def coef(self) -> Floats:
        """β, (p, q)."""
        local = self.reduction.resources(portable=False)
        project("Coefficients", self.reduction.layout.coef_bytes, local)
        return self.in_data_units(self.basis.coef(self.reduction, self.posteriors))

    @cached_property
    def coef_se(self) -> Floats:
        """(p, q)."""
        return self.in_data_units(self.basis.coef_se(self.reduction, self.posteriors))

    def coef_se_of(self, columns: list[int]) -> Floats:
        """(k, q), exact on every route."""
        solved = self.basis.exact_se(self.reduction, self.posteriors, columns)
        if solved is None:
            return self.coef_se[columns]
        return solved * self.cohort.frame.multiplier[columns, None]

    def coef_margins(self, level: float) -> Floats:
        """(p, q, 2): the ends of central intervals, measured from `coef`."""
        if not self.uncertainty.mixtures:
            return self.uncertainty.student_margins(self.coef_se, level)
        return self.in_data_units(self.map_marginals(partial(Marginals.margins, level=level), 2))

    @property
    def needs_scores(self) -> bool:
        """Whether the marginals take more than the coefficients and their errors."""
        return self.basis.is_complete and not all(each.is_ordinary for each in self.posteriors)

    def map_marginals(self, function: Callable[[Marginals], Floats], width: int) -> Floats:
        """`function` (p, width) of the posteriors of β̃ for each response, as (p, q, width)."""
        job, q = partial(_on_marginals, function, self.posteriors), len(self.posteriors)
        return self.basis.map_columns(
            self.reduction, job, width * q, self.uncertainty.working_bytes
        )

    def students(self, index: int, columns: slice) -> Marginals:
        """The posteriors of some of β̃ for one response, unless it `needs_scores`. No pass."""
        posterior, one = self.posteriors[index], slice(index, index + 1)
        unit = reciprocal(self.cohort.frame.multiplier[columns, None])
        prior = np.sqrt(posterior.variances[-2]) if posterior.choice.penalty else np.nan
        centres, scales = self.coef[columns, one] * unit, self.coef_se[columns, one] * unit
        return Marginals(centres, scales, np.full_like(unit, prior), np.ones(1), posterior.dof)

    def in_data_units(self, scaled: Floats) -> Floats:
        """For an array (p, ...), which is overwritten."""
        np.multiply(scaled.T, self.cohort.frame.multiplier, out=scaled.T)
        scaled += 0.0  # turns -0 into 0
        return scaled

    def on_penalty_scale(self, values: Floats) -> Floats:
        """The inverse, for an array (p, k)."""
        return values * reciprocal(self.cohort.frame.multiplier)[:, None]

    def record(self) -> Record:
        known = {name: vars(self)[name] for name in _COSTLY if name in vars(self)}
        choices = pack_choices([posterior.choice for posterior in self.posteriors])
        return {"coef": self.coef, **known, "choices": choices}

    def recall(self, record: Record) -> None:
        """Take what a saved fit had already computed."""
        vars(self).update({name: record[name] for name in _COSTLY if name in record})


def _on_marginals(
    function: Callable[[Marginals], Floats], posteriors: Sequence[Posterior], projection: Projection
) -> Floats:
    return np.stack([function(posterior.marginals(projection)) for posterior in posteriors], axis=1)
