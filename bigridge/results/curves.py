"""Quantities as functions of the penalty."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.results.accuracy import tolerance_of
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.routes.wide.columns import combine
from bigridge.spectrum.mixture import Mixture
from bigridge.spectrum.posterior import Posterior
from bigridge.spectrum.rules.em import EmObjective
from bigridge.spectrum.rules.information import Information

_PATH_POINTS, _CURVE_POINTS = 60, 200


class CoefficientPath(NamedTuple):
    """With q responses, `edf` and `coef` gain a first axis of length q."""

    penalties: Floats  # (G,)
    edf: Floats  # (G,)
    coef: Floats  # (G, p)


def path_penalties(reduction: Reduction, penalties: Any) -> Floats:
    if penalties is not None:
        if np.size(penalties) == 0:
            raise BigridgeError("There are no penalties. Pass some, or leave them out.")
        return np.array(
            [require_number("penalties", each, 0, math.inf) for each in np.ravel(penalties)]
        )
    grid = _covering(
        np.concatenate([cohort.eigenvalues for cohort in reduction.cohorts]), _PATH_POINTS
    )
    return np.geomspace(
        min(max(grid[0], least_resolved_penalty(reduction)), grid[-1] / 10), grid[-1], _PATH_POINTS
    )


def least_resolved_penalty(reduction: Reduction) -> float:
    """From here up, a fit needs nothing that the summary lacks."""
    limits = [0.0]
    for cohort in reduction.cohorts:
        limits.append(2 * cohort.quadrature.least_penalty if cohort.quadrature else 0.0)
        if cohort.resolution.deficient or cohort.resolution.solve_error(0.0) > tolerance_of(
            reduction
        ):
            limits.append(2 * cohort.resolution.floor / tolerance_of(reduction))
    return max(limits)


def coefficient_path(
    reduction: Reduction, cohort: Cohort, penalties: Floats
) -> tuple[Floats, Floats]:
    """edf (q, G) and β (q, G, p). One cheap pass if wide."""
    values, q = cohort.eigenvalues, len(cohort.responses)
    gains = 1 / (values + penalties[:, None])
    coordinates = (np.sqrt(values) * cohort.z)[:, None] * gains
    coef = (
        combine(reduction, cohort, coordinates.reshape(q * len(penalties), len(values)).T).T
        * cohort.frame.multiplier
    )
    return np.tile(cohort.spectra(True)[0].at(penalties).edf, (q, 1)), coef.reshape(
        q, len(penalties), -1
    )


def criterion_curve(rule: str, posterior: Posterior) -> dict[str, Floats]:
    """Penalties, and what the rule optimises there; the log evidence for rules without a curve."""
    spectrum, choice = posterior.spectrum, posterior.choice
    if choice.curve is not None:
        return dict(zip(("penalty", "cv_error", "cv_error_se"), choice.curve, strict=False))
    inside = (
        choice.status in ("interior", "fixed")
        and posterior.is_ordinary
        and 0 < choice.penalty < math.inf
    )
    penalties = _covering(np.append(spectrum.eigenvalues, [choice.penalty] * inside), _CURVE_POINTS)
    sums = spectrum.at(penalties)
    if spectrum.is_empty:
        return {"penalty": penalties, "log_evidence": sums.log_evidence}
    if rule == "gcv":
        name, values = "gcv", spectrum.m * sums.rss / sums.residual_df**2
    elif rule in ("aic", "bic"):
        offset = spectrum.m * math.log(spectrum.total / spectrum.m)
        name, values = (
            rule,
            offset + Information(2 if rule == "aic" else math.log(spectrum.m)).value(sums),
        )
    elif rule == "em":
        name, values = "em_objective", EmObjective().value(sums)
    else:
        name, values = "log_evidence", sums.log_evidence
    return {"penalty": penalties, name: values}


def density_curve(mixture: Mixture) -> dict[str, Floats]:
    """The posterior densities of log λ and of u = λ / (1 + λ)."""
    logs, density = (values[::4] for values in mixture.density[:2])
    penalties = np.exp(logs)
    return {
        "penalty": penalties,
        "density_of_log": density,
        "u": penalties / (1 + penalties),
        "density_of_u": density * (1 + penalties) * (1 + 1 / penalties),
    }


def _covering(values: Floats, count: int) -> Floats:
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    return np.geomspace(low / 100, high * 100, count)
