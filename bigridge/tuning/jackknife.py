"""How far a choice made by quadrature may be from the exact one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bigridge.routes.reduction import Cohort
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.quadrature import JACKKNIFE_GROUPS, Nodes
from bigridge.spectrum.rules import choose


def with_errors(
    cohort: Cohort, choice: Choice, rule: Any, restricted: bool, options: Mapping[str, Any]
) -> Choice:
    """Add the passes, the residual of the solve and, for a tuned penalty, its standard error.

    That has two parts: the jackknife over the probes, and how far the last passes moved it.
    """
    quadrature = cohort.quadrature
    assert quadrature is not None
    details = {
        "passes": float(quadrature.passes),
        "solve_residual": cohort.solve_residual(choice.penalty),
    }

    def log_penalty(nodes: Nodes) -> float:
        return math.log(choose(cohort.spectra(restricted, nodes)[0], rule, **options).penalty)

    if (
        isinstance(rule, str)
        and choice.status in ("interior", "fixed")
        and 0 < choice.penalty < math.inf
    ):
        sampling = np.var(list(map(log_penalty, quadrature.traces.jackknife()))) * (
            JACKKNIFE_GROUPS - 1
        )
        drift = log_penalty(quadrature.earlier.pooled()) - math.log(choice.penalty)
        details["penalty_se"] = choice.penalty * math.sqrt(sampling + drift**2)
    return replace(choice, details=choice.details | details)
