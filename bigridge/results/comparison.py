"""Rules side by side."""

from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import DataFrame, Floats
from bigridge.blocks.source import COLUMNS
from bigridge.results import left_out
from bigridge.results.posterior import Posterior
from bigridge.solvers.limits import serves
from bigridge.solvers.reduction import Reduction
from bigridge.spectrum.rules import RULES

_SCALARS = ("edf", "sigma2", "log_evidence")


def free_rules(reduction: Reduction) -> list[str]:
    """The rules that need no options and no pass, and that the solver serves."""
    rules = [name for name, rule in RULES.items() if rule.compared]
    rules += ["loo"] if reduction.route.axis == COLUMNS else []
    return [rule for rule in rules if serves(reduction, rule)]


def comparison_table(
    fit_by: Callable[[str | float], Posterior], rules: Sequence[str | float]
) -> DataFrame:
    import pandas as pd

    best, frames = fit_by("mml"), {}
    layout = best.data.layout
    for rule in rules:
        posterior = fit_by(rule)
        columns = {
            name: getattr(posterior.choice, name) for name in ("penalty", "status", "converged")
        }
        columns |= {name: posterior.scalar(name) for name in _SCALARS}
        columns["log_bayes_factor"] = _log_bayes_factors(posterior, best)
        if left_out.are_at_hand(posterior):
            columns["loo_error"] = left_out.mean_squared_errors(posterior)
        columns["doubt"] = [doubt.label if doubt else "" for doubt in posterior.choice_doubts()]
        frames[rule] = pd.DataFrame(columns, index=layout.response_labels())
    table = pd.concat(frames, names=["rule", "response"])
    return table.droplevel("response") if layout.single_response else table


def _log_bayes_factors(posterior: Posterior, best: Posterior) -> Floats:
    """The log Bayes factors against `best`, on the observations that it counts."""
    factors = np.full(len(best.choice), np.nan)
    if posterior.rule in RULES and RULES[posterior.rule].tunes_many:
        return factors
    for (responses, own), (_, of_best) in zip(posterior.spectral(), best.spectral(), strict=True):
        penalties = own.gather(lambda each: each.penalties)
        for at, batch in of_best.batches():
            evidence = batch.spectrum.at_components(penalties[at]).log_evidence
            with np.errstate(invalid="ignore"):  # a constant y has infinite evidence in both
                factors[responses[at]] = evidence - batch.log_evidence
    return factors
