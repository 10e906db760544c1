"""Ways to choose the penalty. Each is a function from a spectrum to a choice."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError
from bigridge.spectrum.batches import alike_in, batch_bytes, batch_length, batches
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.observations import for_tuning, noise_prior, redundancy, redundant_rows
from bigridge.spectrum.rules.bayes import bayes, check_options
from bigridge.spectrum.rules.componentwise import generalized, hk, pcr
from bigridge.spectrum.rules.edf import by_edf
from bigridge.spectrum.rules.em import em, em_curve
from bigridge.spectrum.rules.gcv import gcv, gcv_curve
from bigridge.spectrum.rules.hkb import hkb
from bigridge.spectrum.rules.information import aic, aic_curve, bic, bic_curve
from bigridge.spectrum.rules.mml import evidence_curve, mml
from bigridge.spectrum.rules.power import g_prior, power
from bigridge.spectrum.search import no_signal
from bigridge.spectrum.spectrum import Spectrum, Sums

_COPIES = 3  # z², and both z and z² of the responses in one bracket
_TABLE_BYTES = 4000  # for each eigenvalue: a few arrays over a grid of penalties


@dataclass(frozen=True)
class Rule:
    """All that the layers above know of a rule.

    Attributes:
        choose: From a spectrum to a choice. Its keyword-only parameters are the rule's options.
        curve: What it optimises at some penalties, by name.
        by_quadrature: Whether it needs only traces and forms, and no single eigenvalue.
        compared: Whether `Summary.compare` includes it by default.
        by_evidence: Whether it maximises the evidence, and so takes the `NOISE_PRIOR` options.
        tunes_many: Whether it fits a value to each component, which flatters its evidence.
        batched: Whether it chooses for many responses at once. Otherwise it is given one.
        check: Given its options alone, refuses those that it would refuse on any data.
    """

    choose: Callable[..., Choice]
    curve: Callable[[Sums], dict[str, Floats]] = evidence_curve
    by_quadrature: bool = False
    compared: bool = True
    by_evidence: bool = False
    tunes_many: bool = False
    check: Callable[..., None] | None = None
    batched: bool = False


NOISE_PRIOR = ("noise_df", "noise_scale")

RULES = {
    "mml": Rule(mml, by_quadrature=True, by_evidence=True, batched=True),
    "em": Rule(em, em_curve, by_quadrature=True, batched=True),
    "bayes": Rule(bayes, by_quadrature=True, check=check_options),
    "power": Rule(power, by_evidence=True),
    "g-prior": Rule(g_prior, by_evidence=True),
    "generalized": Rule(generalized, by_evidence=True, tunes_many=True),
    "gcv": Rule(gcv, gcv_curve, by_quadrature=True, batched=True),
    "aic": Rule(aic, aic_curve, batched=True),
    "bic": Rule(bic, bic_curve, batched=True),
    "hkb": Rule(hkb),
    "hk": Rule(hk, compared=False, tunes_many=True),
    "pcr": Rule(pcr, compared=False, tunes_many=True),
    "edf": Rule(by_edf, by_quadrature=True, compared=False, batched=True),
}


def choosing_bytes(count: int, rank: int) -> int:
    """What it takes to choose for `count` responses, and to check the choices."""
    return _TABLE_BYTES * rank + batch_bytes(count, rank)


def choose(spectrum: Spectrum, rule: str, **options: object) -> Choice:
    """Apply a rule to every response: to a batch at a time if it is `batched`, else one by one."""
    length = batch_length(len(spectrum.eigenvalues), _COPIES) if RULES[rule].batched else 1
    kinds = alike_in(spectrum.empty, redundant_rows(spectrum))
    parts = (at for positions in kinds for at in batches(positions, length))
    return Choice.assemble(
        len(spectrum), ((at, _choose_alike(spectrum[at], rule, **options)) for at in parts)
    )


def require_tunable(spectrum: Spectrum) -> None:
    if spectrum.dimension < 2:
        raise BigridgeError(
            "Too few rows to tune a penalty: only one is left after fitting the intercept and the "
            "covariates. Add rows, or pass a number as the penalty."
        )


def _choose_alike(spectrum: Spectrum, rule: str, **options: object) -> Choice:
    """Choose for responses for which the same observations count, and note those in the details."""
    if spectrum.is_empty:
        return no_signal(spectrum)
    require_tunable(spectrum)
    counted = redundancy(spectrum)
    if RULES[rule].by_evidence:
        counted |= noise_prior(*(options.pop(name, None) for name in NOISE_PRIOR))
    informative = for_tuning(spectrum, counted)
    choice = RULES[rule].choose(informative, **options).with_details(**counted)
    if (penalties := choice.component_penalties) is None:
        return choice
    dropped = np.full((len(spectrum), spectrum.rank - informative.rank), np.inf)
    return replace(choice, component_penalties=np.hstack([penalties, dropped]))
