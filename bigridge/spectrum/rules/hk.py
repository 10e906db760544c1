"""Hoerl and Kennard's (1970) iterative generalised ridge, at its limit (Hemmerle 1975)."""

import numpy as np

from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules.componentwise import choice_of_components
from bigridge.spectrum.rules.mml import mml
from bigridge.spectrum.spectrum import Spectrum


def hk(spectrum: Spectrum) -> Choice:
    """Where λₖ ← σ̂² / α̂ₖ² settles from least squares, α̂ being the ridge estimate of Vᵀβ.

    With Fₖ = zₖ² / σ̂², it keeps the share (1 + √(1 - 4/Fₖ)) / 2 of a component whose Fₖ is at
    least 4, and drops the rest. σ̂² is that of least squares, or of "mml" if that has no residual.
    """
    if spectrum.rank < spectrum.dimension:
        noise = spectrum.rho / (spectrum.m - spectrum.rank)
    else:
        noise = float(spectrum.at(mml(spectrum).penalty).penalised) / spectrum.m
    penalties, stays = np.full(spectrum.rank, np.inf), spectrum.energy > 4 * noise
    inverse_f = noise / spectrum.energy[stays]
    kept = (1 + np.sqrt(1 - 4 * inverse_f)) / 2
    penalties[stays] = spectrum.eigenvalues[stays] * inverse_f / kept**2
    return choice_of_components(spectrum, penalties)
