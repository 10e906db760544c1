"""Principal components regression: keep the first k components whole, and drop the rest."""

import numpy as np

from bigridge.errors import require_count
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.rules.edf import penalty_at_edf
from bigridge.spectrum.spectrum import Spectrum


def pcr(spectrum: Spectrum, *, components: int | None = None) -> Choice:
    """k is `components`, or else minimises GCV. The reported λ has the same edf."""
    status: Status = "fixed"
    if components is None:
        counts = np.arange(min(spectrum.rank, spectrum.dimension - 1) + 1)
        left = spectrum.left_after_leading()[counts]
        components = int((left / (spectrum.m - counts) ** 2).argmin())
        if components == 0:
            status = "no signal"
        else:
            status = "interior" if left[components] else "interpolating"
    components = require_count("components", components, 0, spectrum.rank)
    penalty, details = penalty_at_edf(spectrum, components), {"components": float(components)}
    penalties = np.where(np.arange(spectrum.rank) < components, 0.0, np.inf)
    return Choice(penalty, status, details=details, component_penalties=penalties)
