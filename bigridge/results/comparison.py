"""Rules side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bigridge.tuning import BY_QUADRATURE

if TYPE_CHECKING:
    from bigridge.results.summary import Summary

_FROM_THE_SPECTRUM = (
    "mml",
    "em",
    "bayes",
    "power",
    "g-prior",
    "generalized",
    "gcv",
    "aic",
    "bic",
    "hkb",
)
_COLUMNS = ("penalty", "status", "converged", "edf", "sigma2", "log_evidence")


def compare(
    summary: Summary, rules: Sequence[str | float] | None, restricted: bool
) -> pd.DataFrame:
    layout = summary._reduction.layout
    if rules is None:
        rules = _FROM_THE_SPECTRUM + ("loo",) * summary._reduction.is_wide
        rules = [rule for rule in rules if summary.method != "randomized" or rule in BY_QUADRATURE]
    baseline = summary.fit("mml", restricted=restricted).log_evidence
    frames = {}
    for rule in [rules] if isinstance(rules, str) else rules:
        fit = summary.fit(rule, restricted=restricted)
        columns = {name: np.atleast_1d(getattr(fit, name)) for name in _COLUMNS}
        frame = pd.DataFrame(columns, index=layout.response_labels())
        frames[rule] = frame.assign(log_bayes_factor=frame["log_evidence"] - baseline)
    table = pd.concat(frames, names=["rule", "response"])
    return table.droplevel("response") if layout.single_response else table
