"""The penalties that cross-validation scores, and the choices that follow from the scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules import require_tunable
from bigridge.spectrum.rules.scored import best_on_curve, validation_grid
from bigridge.spectrum.search import no_signal

_RESOLVED_FLOORS = 1e4  # below this many rounding errors, a score is mostly rounding


def penalty_grids(reduction: Reduction, grid: Any) -> list[Floats]:
    """For each cohort, the caller's grid in ascending order, or else a dense one."""
    for cohort in reduction.cohorts:
        require_tunable(cohort.spectra(True)[0])
    if grid is None:
        return [_dense_grid(cohort) for cohort in reduction.cohorts]
    values = np.ravel(np.asarray(grid, dtype=object))
    if len(values) == 0:
        raise BigridgeError("The grid is empty. Pass some penalties, or leave it out.")
    checked = np.unique([require_number("grid", each, 0, math.inf, strict=True) for each in values])
    return [checked] * len(reduction.cohorts)


def choices_from(
    reduction: Reduction, grids: Sequence[Floats], scores: Sequence[Floats], own_grid: bool
) -> list[Choice]:
    """`scores` has for each cohort (q, 1, G), or (q, 2, G) with standard errors."""
    return [
        no_signal(spectrum)
        if spectrum.is_empty
        else best_on_curve(np.vstack([grid, rows]), own_grid)
        for cohort, grid, table in zip(reduction.cohorts, grids, scores, strict=True)
        for spectrum, rows in zip(cohort.spectra(True), table, strict=True)
    ]


def _dense_grid(cohort: Cohort) -> Floats:
    values, resolution = cohort.eigenvalues, cohort.resolution
    if len(values) == 0:
        return np.ones(1)
    # Leaving rows out can open a null space, so the error at λ is floor/λ whatever the rank.
    floor = max(resolution.floor, resolution.root_floor**2) * min(
        1.0, values[-1] / resolution.smallest
    )
    return validation_grid(cohort.spectra(True), _RESOLVED_FLOORS * floor * (not _is_clean(cohort)))


def _is_clean(cohort: Cohort) -> bool:
    """Whether the scores stay accurate all the way down to λ = 0."""
    return not cohort.resolution.deficient and cohort.resolution.solve_error(0.0) < 1e-12
