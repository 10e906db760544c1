"""Generalised ridge with a closed-form penalty for each component (Karabatsos 2015)."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.rules.edf import penalty_at_edf
from bigridge.spectrum.spectrum import Spectrum


def generalized(spectrum: Spectrum) -> Choice:
    """λₖ = eₖ(‖ỹ‖² - zₖ²) / (m zₖ² - ‖ỹ‖²) where that is positive, else ∞.

    Each λₖ maximises the evidence with the others at ∞.
    """
    excess = spectrum.m * spectrum.energy - spectrum.total
    rest = spectrum.eigenvalues * (spectrum.total - spectrum.energy)
    penalties = np.divide(rest, excess, out=np.full(spectrum.rank, np.inf), where=excess > 0)
    return choice_of_components(spectrum, penalties)


def choice_of_components(spectrum: Spectrum, penalties: Floats) -> Choice:
    """The reported λ is the ordinary one with the same edf."""
    finite = penalties[np.isfinite(penalties)]
    status: Status = "interior"
    if len(finite) == 0:
        status = "no signal"
    elif not finite.all():
        status = "interpolating"
    penalty = penalty_at_edf(spectrum, float(spectrum.at_components(penalties).edf))
    details = {"components": float(len(finite))}
    return Choice(penalty, status, details=details, component_penalties=penalties)
