"""Maximum marginal likelihood (Karabatsos 2015); with `restricted`, this is REML."""

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.search import minimise
from bigridge.spectrum.spectrum import Spectrum, Sums


class Deviance:
    """m log(S / ‖ỹ‖²) - Σ log s: twice the log evidence lost against the model without X."""

    def value(self, sums: Sums) -> Floats:
        return sums.spectrum.m * np.log(sums.penalised / sums.spectrum.total) + sums.complexity

    def slope(self, sums: Sums) -> Floats:
        return sums.spectrum.m * sums.penalised_slope / sums.penalised - sums.edf


def mml(spectrum: Spectrum) -> Choice:
    return minimise(spectrum, Deviance())


def evidence_curve(sums: Sums) -> dict[str, Floats]:
    return {"log_evidence": sums.log_evidence}
