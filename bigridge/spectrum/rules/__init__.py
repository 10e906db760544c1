"""Ways to choose the penalty. Each is a function from a spectrum to a choice."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real

from bigridge.errors import BigridgeError, require_choice
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules.mml import mml
from bigridge.spectrum.search import no_signal
from bigridge.spectrum.spectrum import Spectrum

RULES: dict[str, Callable[..., Choice]] = {"mml": mml}


def check_penalty(penalty: object) -> None:
    if isinstance(penalty, str):
        require_choice("penalty", penalty, RULES)
    elif not isinstance(penalty, Real) or math.isnan(penalty) or penalty < 0:
        raise BigridgeError(
            f"penalty={penalty!r} is not valid. Pass a rule's name or a number ≥ 0."
        )


def choose(spectrum: Spectrum, penalty: str | float) -> Choice:
    """Apply the rule that `penalty` names, or take it as given."""
    if not isinstance(penalty, str):
        return Choice(float(penalty), "fixed")
    if spectrum.is_empty:
        return no_signal(spectrum)
    if spectrum.dimension < 2:
        raise BigridgeError(
            "Too few rows to tune a penalty: only one is left after fitting the intercept and the "
            "covariates. Add rows, or pass a number as the penalty."
        )
    return RULES[penalty](spectrum)
