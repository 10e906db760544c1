"""From a request for a penalty to a choice for each response, by a rule or by cross-validation."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, Record
from bigridge.design.regression import Regression
from bigridge.engine.budget import project
from bigridge.errors import BigridgeError, listing, require_choice, require_count, require_number
from bigridge.planning.planner import Planned
from bigridge.solvers.call_rates import require_even_calls
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.limits import Need, require_spectrum, serves
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Choice, Penalty
from bigridge.spectrum.observations import noise_prior
from bigridge.spectrum.rules import NOISE_PRIOR, RULES, choose, choosing_bytes
from bigridge.spectrum.rules.power import WIDEST_DELTAS
from bigridge.spectrum.spectrum import Spectrum
from bigridge.tuning.folds import kfold, plan_folds
from bigridge.tuning.grids import check_grid, choice_from
from bigridge.tuning.loo import loo
from bigridge.tuning.pooling import pooled_rule

VALIDATORS: dict[str, Callable[..., list[Choice]]] = {"loo": loo, "kfold": kfold}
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
    _require_served(planned, penalty)
    if not isinstance(penalty, str):
        for_each_response(penalty, planned.layout.n_responses)
    n, p = planned.layout.shape
    _check_ranges(options, min(n - planned.options.intercept, p))
    if isinstance(penalty, str) and penalty == "kfold":
        options["folds"] = plan_folds(options.get("folds", 10), options.get("seed", 0), planned)


def tune(
    reduction: Reduction,
    penalty: Penalty,
    restricted: bool,
    options: Mapping[str, object],
    is_pooled: bool = False,
) -> list[tuple[Solver, Choice]]:
    """Each solver with its choice. No eigensolve is made where the request allows that.

    With `is_pooled` the responses, which must have the same rows, all get one penalty.
    """
    is_pooled &= reduction.layout.n_responses > 1
    check_request(penalty, options)
    _require_served(reduction, penalty)
    if isinstance(penalty, str):
        require_even_calls(reduction.call_spread)
    is_plain = not isinstance(penalty, str) or (restricted and not options)
    if is_plain and (factored := reduction.factored(penalty)):
        return list(factored)
    solvers = reduction.solvers()
    searched = max(choosing_bytes(len(each.responses), each.rank) for each in solvers)
    project("Choosing the penalty", searched, reduction.resources(portable=False))

    def by_rule(spectrum: Spectrum) -> Choice:
        return choose(spectrum, str(penalty), **options)

    rule: Callable[[Spectrum], Choice] | None = None
    if not isinstance(penalty, str):
        penalties = for_each_response(penalty, reduction.layout.n_responses)
        choices = [Choice.of(penalties[solver.responses]) for solver in solvers]
    elif penalty in VALIDATORS:
        choices = VALIDATORS[penalty](reduction, **options)
        if is_pooled:
            choices = _by_mean_scores(reduction, choices[0], own_grid=options.get("grid") is None)
    else:
        rule = by_rule
        if is_pooled and penalty != "bayes":  # which chooses no one penalty
            rule = pooled_rule(by_rule, [solver.spectrum(restricted) for solver in solvers])
        choices = [rule(solver.spectrum(restricted)) for solver in solvers]
    return [
        (
            each,
            each.with_errors(choice, restricted, rule)
            if isinstance(each, KrylovSolver)
            else choice,
        )
        for each, choice in zip(solvers, choices, strict=True)
    ]


def _by_mean_scores(reduction: Reduction, choice: Choice, own_grid: bool) -> list[Choice]:
    """The choice by the mean of the responses' cross-validation scores."""
    if choice.curve is None:
        return [choice]
    grid, *scores = np.nanmean(choice.curve, axis=0)
    pooled = np.broadcast_to(scores, (len(choice), len(scores), len(grid)))
    return choice_from(reduction, [choice.curve[choice.has("curve"), 0][0]], [pooled], own_grid)


def _require_served(regression: Regression, penalty: Penalty) -> None:
    if not serves(regression, penalty):
        require_spectrum(regression, Need.RULE, f"penalty={penalty!r}")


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
    """The options that a rule takes, with their defaults."""
    function = VALIDATORS[rule] if rule in VALIDATORS else RULES[rule].choose
    parameters = inspect.signature(function).parameters.items()
    own = {name: each.default for name, each in parameters if each.kind is each.KEYWORD_ONLY}
    return own | dict.fromkeys(NOISE_PRIOR if _is_by_evidence(rule) else ())


def _is_by_evidence(rule: str) -> bool:
    return rule in RULES and RULES[rule].by_evidence


def for_each_response(penalty: ArrayLike, count: int) -> Floats:
    if np.shape(penalty) not in ((), (count,)):
        raise BigridgeError(
            f"There are {np.size(penalty)} penalties for {count} responses. Pass one, or one "
            'for each; to choose among them, use penalty="loo" with grid=.'
        )
    return np.broadcast_to(penalty, count)
