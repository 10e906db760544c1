"""From a request for a penalty to a choice for each response, by a rule or by cross-validation."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bigridge.errors import BigridgeError, listing, require_choice, require_number
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules import RULES, choose
from bigridge.tuning.jackknife import with_errors
from bigridge.tuning.kfold import kfold
from bigridge.tuning.loo import loo

VALIDATORS: dict[str, Callable[..., list[Choice]]] = {"loo": loo, "kfold": kfold}
"""Rules that need the rows, not only the spectrum."""


BY_QUADRATURE = ("mml", "em", "bayes", "gcv", "edf")
"""Rules that the randomized method serves."""


def rule_options(rule: str) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature((RULES | VALIDATORS)[rule]).parameters.items()
    return {name: each for name, each in parameters if each.kind is each.KEYWORD_ONLY}


def check_request(penalty: Any, options: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the data, so that no pass is spent on it."""
    accepted: dict[str, inspect.Parameter] = {}
    if isinstance(penalty, str):
        require_choice("penalty", penalty, RULES | VALIDATORS)
        accepted = rule_options(penalty)
    else:
        for each in np.ravel(np.asarray(penalty, dtype=object)):
            require_number("penalty", each, 0, math.inf)
    if unknown := [name for name in options if name not in accepted]:
        raise BigridgeError(
            f"penalty={penalty!r} has no option {listing(unknown)}. It takes {listing(accepted)}."
        )
    for name, parameter in accepted.items():
        if parameter.default is parameter.empty and name not in options:
            raise BigridgeError(
                f"penalty={penalty!r} needs a value for {name}. Pass {name}= (--{name})."
            )


def tune(
    reduction: Reduction, penalty: Any, restricted: bool, options: Mapping[str, Any]
) -> list[Choice]:
    """A choice for each response, cohort by cohort."""
    check_request(penalty, options)
    if reduction.method == "randomized":
        if not (penalty in BY_QUADRATURE if isinstance(penalty, str) else np.all(penalty)):
            reduction.require_exact(f"penalty={penalty!r}")
        choices = _choose(reduction, penalty, restricted, options)
        return [
            with_errors(cohort, choice, penalty, restricted, options)
            for cohort, choice in zip(reduction.cohorts, choices, strict=True)
        ]
    return _choose(reduction, penalty, restricted, options)


def _choose(
    reduction: Reduction, penalty: Any, restricted: bool, options: Mapping[str, Any]
) -> list[Choice]:
    if not isinstance(penalty, str):
        count = reduction.layout.n_responses
        if np.ndim(penalty) and np.shape(penalty) != (count,):
            raise BigridgeError(
                f"There are {np.size(penalty)} penalties for {count} responses. Pass one, or one "
                'for each; to choose among them, use penalty="loo" with grid=.'
            )
        penalties = np.broadcast_to(penalty, count)
        return [
            Choice(float(penalties[each]), "fixed")
            for cohort in reduction.cohorts
            for each in cohort.responses
        ]
    if penalty in VALIDATORS:
        return VALIDATORS[penalty](reduction, **options)
    spectra = (spectrum for cohort in reduction.cohorts for spectrum in cohort.spectra(restricted))
    return [choose(spectrum, penalty, **options) for spectrum in spectra]
