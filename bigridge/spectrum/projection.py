"""Linear functions of β, in the form that a posterior can evaluate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats


class Projection(NamedTuple):
    """b quantities of the form aᵀβ + independent noise, split as the posterior needs them."""

    scores: Floats  # (b, r): Vᵀa
    outside: Floats  # (b,): ‖a‖² - ‖Vᵀa‖²
    noise: Floats  # (b,): the noise's variance, in units of σ²

    @classmethod
    def of(
        cls, scores: Floats, squared_norms: Floats, noise: Floats, spans_everything: bool
    ) -> Projection:
        if spans_everything:
            return cls(scores, np.zeros(len(scores)), noise)
        outside = np.maximum(squared_norms - np.einsum("ij,ij->i", scores, scores), 0)
        return cls(scores, outside, noise)

    def weigh(self, variances: Floats) -> Floats:
        """The variances (b, k) of these quantities under k sets of `Posterior.variances`."""
        along, (outside, noise) = variances[:, :-2], variances[:, -2:].T
        inside = self.scores**2 @ along.T
        return inside + np.outer(self.outside, outside) + np.outer(self.noise, noise)
