"""Ways to choose the penalty. Each is a function from a spectrum to a choice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bigridge.errors import BigridgeError
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules.bayes import bayes
from bigridge.spectrum.rules.componentwise import generalized
from bigridge.spectrum.rules.edf import by_edf
from bigridge.spectrum.rules.em import em
from bigridge.spectrum.rules.gcv import gcv
from bigridge.spectrum.rules.hkb import hkb
from bigridge.spectrum.rules.information import aic, bic
from bigridge.spectrum.rules.mml import mml
from bigridge.spectrum.rules.pcr import pcr
from bigridge.spectrum.rules.power import g_prior, power
from bigridge.spectrum.search import no_signal
from bigridge.spectrum.spectrum import Spectrum

RULES: dict[str, Callable[..., Choice]] = {
    "mml": mml,
    "em": em,
    "bayes": bayes,
    "power": power,
    "g-prior": g_prior,
    "generalized": generalized,
    "gcv": gcv,
    "aic": aic,
    "bic": bic,
    "hkb": hkb,
    "pcr": pcr,
    "edf": by_edf,
}


def choose(spectrum: Spectrum, rule: str, **options: Any) -> Choice:
    if spectrum.is_empty:
        return no_signal(spectrum)
    require_tunable(spectrum)
    return RULES[rule](spectrum, **options)


def require_tunable(spectrum: Spectrum) -> None:
    if spectrum.dimension < 2:
        raise BigridgeError(
            "Too few rows to tune a penalty: only one is left after fitting the intercept and the "
            "covariates. Add rows, or pass a number as the penalty."
        )
