"""The posterior mode under a half-Cauchy prior on τ = 1/√λ (Tew, Boley and Schmidt 2023)."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules.mml import mml
from bigridge.spectrum.search import minimise_finitely
from bigridge.spectrum.spectrum import Spectrum, Sums

_NOISE_FACTOR, _HERITABILITY_GAP = 1.5, 0.2


class EmObjective:
    """The objective of EM's fixed points: (m + 2) log S - Σ log s + log τ² + 2 log(1 + τ²)."""

    def value(self, sums: Sums) -> Floats:
        fit = (sums.spectrum.m + 2) * np.log(sums.penalised / sums.spectrum.total) + sums.complexity
        return fit - np.log(sums.penalty) + 2 * np.log1p(1 / sums.penalty)

    def slope(self, sums: Sums) -> Floats:
        fit = (sums.spectrum.m + 2) * sums.penalised_slope / sums.penalised - sums.edf
        return fit - 1 - 2 / (1 + sums.penalty)


def em(spectrum: Spectrum) -> Choice:
    """The best of EM's fixed points. Its prior assumes standardised columns.

    EM's steps crawl when p ≫ n, so this solves for the points. The objective has a spurious pole
    at τ = 0, and on wide data the prior makes a minimum near λ = 1 whatever y is. So the result is
    marked where the evidence alone gives quite another noise variance or heritability.
    """
    choice = minimise_finitely(spectrum, EmObjective())
    penalties = choice.penalty, mml(spectrum).penalty
    squares = np.array([spectrum.at(each).penalised for each in penalties])
    shares = spectrum.heritability_at(np.array(penalties))
    differs = squares.max(axis=0) > _NOISE_FACTOR * squares.min(axis=0)
    differs |= np.ptp(shares, axis=0) > _HERITABILITY_GAP
    return choice.with_details(prior_decided=np.where(differs, 1.0, np.nan))


def em_curve(sums: Sums) -> dict[str, Floats]:
    return {"em_objective": EmObjective().value(sums)}
