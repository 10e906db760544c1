"""Rules that give each component a penalty of its own, in closed form. Each takes one response."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import require_count
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.rules.edf import penalty_at_edf
from bigridge.spectrum.rules.mml import mml
from bigridge.spectrum.spectrum import Spectrum


def generalized(spectrum: Spectrum) -> Choice:
    """λₖ = eₖ(‖ỹ‖² - zₖ²) / (m zₖ² - ‖ỹ‖²) where that is positive, else ∞ (Karabatsos 2015).

    Each λₖ maximises the evidence with the others at ∞.
    """
    excess = spectrum.m * spectrum.energy - spectrum.total
    rest = spectrum.eigenvalues * (spectrum.total - spectrum.energy)
    penalties = np.divide(rest, excess, out=np.full(excess.shape, np.inf), where=excess > 0)
    return _choice_of_components(spectrum, penalties)


def hk(spectrum: Spectrum) -> Choice:
    """Hoerl and Kennard's (1970) iteration, at its limit (Hemmerle 1975).

    That is where λₖ ← σ̂² / α̂ₖ² settles from least squares, α̂ being the ridge estimate of Vᵀβ.

    With Fₖ = zₖ² / σ̂², it keeps the share (1 + √(1 - 4/Fₖ)) / 2 of a component whose Fₖ is at
    least 4, and drops the rest. σ̂² is that of least squares, or of "mml" if that has no residual.
    """
    if spectrum.rank < spectrum.dimension:
        noise = spectrum.rho / (spectrum.m - spectrum.rank)
    else:
        noise = spectrum.at(mml(spectrum).penalty).penalised / spectrum.m
    penalties, stays = np.full(spectrum.rank, np.inf), spectrum.energy[0] > 4 * noise
    inverse_f = noise / spectrum.energy[0, stays]
    kept = (1 + np.sqrt(1 - 4 * inverse_f)) / 2
    penalties[stays] = spectrum.eigenvalues[stays] * inverse_f / kept**2
    return _choice_of_components(spectrum, penalties[None])


def pcr(spectrum: Spectrum, *, components: int | None = None) -> Choice:
    """Keep the first k components whole, and drop the rest. k is given, or minimises GCV."""
    status: Status = "fixed"
    if components is None:
        counts = np.arange(min(spectrum.rank, spectrum.dimension - 1) + 1)
        left = spectrum.left_after_leading()[0, counts]
        components = int((left / (spectrum.m - counts) ** 2).argmin())
        if components == 0:
            status = "no signal"
        else:
            status = "interior" if left[components] else "interpolating"
    components = require_count("components", components, 0, spectrum.rank)
    penalty, details = penalty_at_edf(spectrum, components), {"components": float(components)}
    penalties = np.where(np.arange(spectrum.rank) < components, 0.0, np.inf)[None]
    return Choice.of(penalty, status, details=details, component_penalties=penalties)


def _choice_of_components(spectrum: Spectrum, penalties: Floats) -> Choice:
    """The choice of these `penalties` (1, r). Its λ is the ordinary one with the same edf."""
    finite = penalties[np.isfinite(penalties)]
    status: Status = "interior"
    if len(finite) == 0:
        status = "no signal"
    elif not finite.all():
        status = "interpolating"
    penalty = penalty_at_edf(spectrum, spectrum.at_components(penalties).edf.item())
    details = {"components": float(len(finite))}
    return Choice.of(penalty, status, details=details, component_penalties=penalties)
