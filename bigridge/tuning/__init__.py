"""From a request for a penalty to a choice for each response, by a rule or by cross-validation."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, Record
from bigridge.engine.budget import project
from bigridge.errors import BigridgeError, listing, require_choice, require_count, require_number
from bigridge.routes.preflight import Planned
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.choice import Choice, Choices, Penalty
from bigridge.spectrum.observations import noise_prior
from bigridge.spectrum.rules import NOISE_PRIOR, RULES, choose, choose_each, choosing_bytes
from bigridge.spectrum.rules.power import WIDEST_DELTAS
from bigridge.spectrum.spectrum import Spectrum
from bigridge.tuning.folds import plan_folds
from bigridge.tuning.grids import check_grid
from bigridge.tuning.kfold import kfold
from bigridge.tuning.loo import loo

VALIDATORS: dict[str, Callable[..., list[Choices]]] = {"loo": loo, "kfold": kfold}
"""Rules that need the rows, not only the spectrum."""


def check_request(penalty: Penalty, options: Mapping[str, object]) -> None:
    """Refuse what is wrong whatever the data, so that no pass is spent on it."""
    accepted: dict[str, object] = {}
    if isinstance(penalty, str):
        require_choice("penalty", penalty, [*RULES, *VALIDATORS])
        accepted = _options_of(penalty)
    else:
        for each in np.ravel(np.asarray(penalty, dtype=object)):
            require_number("penalty", each, 0, math.inf)
    if unknown := [name for name in options if name not in accepted]:
        raise BigridgeError(
            f"penalty={penalty!r} has no option {listing(unknown)}. It takes {listing(accepted)}."
        )
    for name, default in accepted.items():
        if default is inspect.Parameter.empty and name not in options:
            raise BigridgeError(
                f"penalty={penalty!r} needs a value for {name}. Pass {name}= (--{name})."
            )
    if isinstance(penalty, str) and _is_by_evidence(penalty):
        noise_prior(*map(options.get, NOISE_PRIOR))
    if isinstance(penalty, str) and penalty in RULES and (check := RULES[penalty].check):
        check(**options)
    _check_ranges(options, math.inf)


def check_against_plan(penalty: Penalty, options: Record, planned: Planned) -> None:
    """Refuse what the shapes and the route rule out. Folds in `options` become an assignment."""
    if not planned.route.serves(penalty):
        planned.route.basis.require_complete(f"penalty={penalty!r}")
    if not isinstance(penalty, str):
        _for_each_response(penalty, planned.layout.n_responses)
    n, p = planned.layout.shape
    _check_ranges(options, min(n - planned.options.intercept, p))
    if isinstance(penalty, str) and penalty == "kfold":
        options["folds"] = plan_folds(options.get("folds", 10), options.get("seed", 0), planned)


def tune(
    reduction: Reduction, penalty: Penalty, restricted: bool, options: Mapping[str, object]
) -> list[Choices]:
    """The choices of each cohort."""
    check_request(penalty, options)
    if not reduction.route.serves(penalty):
        reduction.require_complete(f"penalty={penalty!r}")
    searched = max(choosing_bytes(len(each.responses), each.rank) for each in reduction.cohorts)
    project("Choosing the penalty", searched, reduction.resources(portable=False))
    if not isinstance(penalty, str):
        penalties = _for_each_response(penalty, reduction.layout.n_responses)
        return [
            cohort.with_errors(_fixed(penalties[cohort.responses]), restricted, None)
            for cohort in reduction.cohorts
        ]
    if penalty in VALIDATORS:
        return VALIDATORS[penalty](reduction, **options)

    def rule(spectrum: Spectrum) -> Choice:
        return choose(spectrum, penalty, **options)

    return [
        each.with_errors(
            choose_each(each.spectra(restricted), penalty, **options), restricted, rule
        )
        for each in reduction.cohorts
    ]


def _fixed(penalties: Floats) -> Choices:
    return Choices.assemble(len(penalties), [(slice(None), Choice(penalties, "fixed"))])


def _check_ranges(options: Mapping[str, object], rank: float) -> None:
    """`rank` is the most that X's can be."""
    if (components := options.get("components")) is not None:
        require_count("components", components, 0, rank)
    if "edf" in options:
        require_number("edf", options["edf"], 0, rank)
    if (delta := options.get("delta")) is not None:
        require_number("delta", delta, *WIDEST_DELTAS)
    if (grid := options.get("grid")) is not None:
        check_grid(grid)
    if isinstance(folds := options.get("folds"), Real):
        require_count("folds", folds, 2)


def _options_of(rule: str) -> dict[str, object]:
    """With their defaults."""
    function = VALIDATORS[rule] if rule in VALIDATORS else RULES[rule].choose
    parameters = inspect.signature(function).parameters.items()
    own = {name: each.default for name, each in parameters if each.kind is each.KEYWORD_ONLY}
    return own | dict.fromkeys(NOISE_PRIOR if _is_by_evidence(rule) else ())


def _is_by_evidence(rule: str) -> bool:
    return rule in RULES and RULES[rule].by_evidence


def _for_each_response(penalty: ArrayLike, count: int) -> Floats:
    if np.shape(penalty) not in ((), (count,)):
        raise BigridgeError(
            f"There are {np.size(penalty)} penalties for {count} responses. Pass one, or one "
            'for each; to choose among them, use penalty="loo" with grid=.'
        )
    return np.broadcast_to(penalty, count)
