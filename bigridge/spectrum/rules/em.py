"""The posterior mode under a half-Cauchy prior on τ = 1/√λ (Tew, Boley and Schmidt 2023)."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import descend
from bigridge.spectrum.spectrum import Spectrum, Sums


class EmObjective:
    """(m + 2) log S - Σ log s + log τ² + 2 log(1 + τ²), stationary at EM's fixed points."""

    def value(self, sums: Sums) -> Floats:
        fit = (sums.spectrum.m + 2) * np.log(sums.penalised / sums.spectrum.total) + sums.complexity
        return fit - np.log(sums.penalty) + 2 * np.log1p(1 / sums.penalty)

    def slope(self, sums: Sums) -> Floats:
        fit = (sums.spectrum.m + 2) * sums.penalised_slope / sums.penalised - sums.edf
        return fit - 1 - 2 / (1 + sums.penalty)


def em(spectrum: Spectrum) -> Choice:
    """The fixed point that EM reaches from τ² = 1. Its prior assumes standardised columns.

    EM's steps crawl when p ≫ n, so this walks down the objective and solves for the point. The
    global minimum would not do: the objective has a spurious pole at τ = 0.
    """
    return descend(spectrum, EmObjective(), start=1.0)


def em_curve(sums: Sums) -> dict[str, Floats]:
    return {"em_objective": EmObjective().value(sums)}
