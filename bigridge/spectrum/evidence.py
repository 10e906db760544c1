"""What the restricted evidence says of λ, whichever rule chose it."""

import math
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from bigridge.arrays import Floats
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.observations import for_evidence
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.rules.mml import Deviance, mml
from bigridge.spectrum.search import level_set, no_signal
from bigridge.spectrum.spectrum import PerResponse, Spectrum


class Evidence:
    """Of a posterior's spectrum, without its redundant rows and with its prior on the noise."""

    def __init__(self, posterior: Posterior) -> None:
        self.spectrum: Spectrum = for_evidence(posterior.observed, posterior.choice)

    @cached_property
    def best(self) -> Posterior:
        """The fit by "mml"."""
        return Posterior(self.spectrum, mml(self.spectrum))

    def penalty_interval(self, level: float) -> tuple[PerResponse, PerResponse]:
        """The λ whose log evidence is within χ²₁(level)/2 of the greatest."""
        return level_set(self.spectrum, Deviance(), self.best.choice, chdtri(1, 1 - level))

    def heritability_interval(self, level: float) -> Floats:
        """(2,); NaN where y or X is constant, or one row is left."""
        if self.spectrum.is_empty or self.spectrum.dimension < 2:
            return np.full((*np.shape(self.spectrum.rho), 2), math.nan)
        low, high = self.penalty_interval(level)
        return self.spectrum.heritability_at(np.stack([high, low], axis=-1))


def shows_signal(spectrum: Spectrum, significance: float) -> bool:
    """Whether a likelihood ratio test rejects λ = ∞. That is a boundary, so it is one-sided."""
    if spectrum.is_empty or spectrum.dimension < 2:
        return False
    evidence = Evidence(Posterior(spectrum, no_signal(spectrum)))
    return evidence.penalty_interval(1 - 2 * significance)[1] < math.inf


def heritability_interval(posterior: Posterior, level: float) -> Floats:
    """(2,): from the posterior of λ if there is one, else from the evidence."""
    source = posterior if isinstance(posterior, Mixture) else Evidence(posterior)
    return source.heritability_interval(level)
