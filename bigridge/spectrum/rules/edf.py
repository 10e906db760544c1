"""The penalty that leaves a given number of effective degrees of freedom."""

import math

import numpy as np

from bigridge.errors import require_number
from bigridge.numerics.roots import find_root
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Spectrum


def by_edf(spectrum: Spectrum, *, edf: float) -> Choice:
    penalty = penalty_at_edf(spectrum, require_number("edf", edf, 0, spectrum.rank))
    return Choice.of(np.full(len(spectrum), penalty))


def penalty_at_edf(spectrum: Spectrum, edf: float) -> float:
    if not 0 < edf < spectrum.rank:
        return math.inf if edf <= 0 else 0.0
    # Equal eigenvalues e would give λ = e (r - edf) / edf, so the extremes bracket it.
    low = math.log(spectrum.eigenvalues.min() * (spectrum.rank - edf) / edf)
    high = math.log(spectrum.eigenvalues.max() * (spectrum.rank - edf) / edf)
    return math.exp(find_root(lambda t: float(spectrum.at(math.exp(t)).edf) - edf, low, high)[0])
