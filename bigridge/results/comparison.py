"""Rules side by side."""

from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import DataFrame, Floats
from bigridge.results.fit import BaseFit
from bigridge.results.residuals import leave_one_out_errors
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.rules import RULES

_COLUMNS = ("penalty", "status", "converged", "edf", "sigma2", "log_evidence")


def free_rules(reduction: Reduction) -> list[str]:
    """Those that need no options and no pass, and that the route serves."""
    rules = [name for name, rule in RULES.items() if rule.compared]
    if reduction.route.basis.row_passes == 0:
        rules.append("loo")
    return [rule for rule in rules if reduction.route.serves(rule)]


def comparison_table(
    reduction: Reduction, fit_by: Callable[[str | float], BaseFit], rules: Sequence[str | float]
) -> DataFrame:
    import pandas as pd

    layout, basis, frames = reduction.layout, reduction.route.basis, {}
    best = fit_by("mml")
    for rule in rules:
        fit = fit_by(rule)
        columns = {name: np.atleast_1d(getattr(fit, name)) for name in _COLUMNS}
        further = {"log_bayes_factor": _log_bayes_factors(fit, best)}
        if basis.row_passes == 0 and basis.is_complete:
            further["loo_error"] = leave_one_out_errors(fit._fits)
        further["doubt"] = np.array([doubt.label if doubt else "" for doubt in fit._doubts])
        columns |= {name: values[reduction.order] for name, values in further.items()}
        frames[rule] = pd.DataFrame(columns, index=layout.response_labels())
    table = pd.concat(frames, names=["rule", "response"])
    return table.droplevel("response") if layout.single_response else table


def _log_bayes_factors(fit: BaseFit, best: BaseFit) -> Floats:
    """Cohort by cohort. Both are taken on the observations that `best` counts."""
    if fit.rule in RULES and RULES[fit.rule].tunes_many:
        return np.full(best._reduction.layout.n_responses, np.nan)
    parts = []
    for mine, theirs in zip(fit._fits, best._fits, strict=True):
        penalties = mine.posteriors.gather(lambda posterior: posterior.penalties)
        factors = np.empty(len(penalties))
        for at, posterior in theirs.posteriors.slabs():
            evidence = posterior.spectrum.at_components(penalties[at]).log_evidence
            with np.errstate(invalid="ignore"):  # a constant y has infinite evidence in both
                factors[at] = evidence - posterior.log_evidence
        parts.append(factors)
    return np.concatenate(parts)
