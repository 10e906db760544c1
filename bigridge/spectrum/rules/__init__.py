"""Ways to choose the penalty. Each is a function from a spectrum to a choice."""

from collections.abc import Callable
from dataclasses import dataclass

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules.bayes import bayes
from bigridge.spectrum.rules.componentwise import generalized
from bigridge.spectrum.rules.edf import by_edf
from bigridge.spectrum.rules.em import em, em_curve
from bigridge.spectrum.rules.gcv import gcv, gcv_curve
from bigridge.spectrum.rules.hkb import hkb
from bigridge.spectrum.rules.information import aic, aic_curve, bic, bic_curve
from bigridge.spectrum.rules.mml import evidence_curve, mml
from bigridge.spectrum.rules.pcr import pcr
from bigridge.spectrum.rules.power import g_prior, power
from bigridge.spectrum.search import no_signal
from bigridge.spectrum.spectrum import Spectrum, Sums


@dataclass(frozen=True)
class Rule:
    """All that the layers above know of a rule.

    Attributes:
        choose: From a spectrum to a choice. Its keyword-only parameters are the rule's options.
        curve: What it optimises at some penalties, by name.
        by_quadrature: Whether it needs only traces and forms, and no single eigenvalue.
        compared: Whether `Summary.compare` includes it by default.
    """

    choose: Callable[..., Choice]
    curve: Callable[[Sums], dict[str, Floats]] = evidence_curve
    by_quadrature: bool = False
    compared: bool = True


RULES = {
    "mml": Rule(mml, by_quadrature=True),
    "em": Rule(em, em_curve, by_quadrature=True),
    "bayes": Rule(bayes, by_quadrature=True),
    "power": Rule(power),
    "g-prior": Rule(g_prior),
    "generalized": Rule(generalized),
    "gcv": Rule(gcv, gcv_curve, by_quadrature=True),
    "aic": Rule(aic, aic_curve),
    "bic": Rule(bic, bic_curve),
    "hkb": Rule(hkb),
    "pcr": Rule(pcr, compared=False),
    "edf": Rule(by_edf, by_quadrature=True, compared=False),
}


def choose(spectrum: Spectrum, rule: str, **options: object) -> Choice:
    if spectrum.is_empty:
        return no_signal(spectrum)
    require_tunable(spectrum)
    return RULES[rule].choose(spectrum, **options)


def require_tunable(spectrum: Spectrum) -> None:
    if spectrum.dimension < 2:
        raise BigridgeError(
            "Too few rows to tune a penalty: only one is left after fitting the intercept and the "
            "covariates. Add rows, or pass a number as the penalty."
        )
