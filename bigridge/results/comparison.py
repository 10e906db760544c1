"""Rules side by side."""

from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import DataFrame
from bigridge.results.fit import BaseFit
from bigridge.routes.layout import Layout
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
    layout: Layout, fit_by: Callable[[str | float], BaseFit], rules: Sequence[str | float]
) -> DataFrame:
    import pandas as pd

    baseline, frames = fit_by("mml").log_evidence, {}
    for rule in rules:
        fit = fit_by(rule)
        columns = {name: np.atleast_1d(getattr(fit, name)) for name in _COLUMNS}
        frame = pd.DataFrame(columns, index=layout.response_labels())
        frames[rule] = frame.assign(log_bayes_factor=frame["log_evidence"] - baseline)
    table = pd.concat(frames, names=["rule", "response"])
    return table.droplevel("response") if layout.single_response else table
