"""The penalties that cross-validation scores, and the choices that follow from the scores."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.routes.cohort import Cohort
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.rules import require_tunable
from bigridge.spectrum.search import no_signal
from bigridge.tuning.scores import best_on_curve, validation_grid

_RESOLVED_FLOORS = 1e4  # below this many rounding errors, a score is mostly rounding


def penalty_grids(reduction: Reduction, grid: ArrayLike | None) -> list[Floats]:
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
    choices = []
    for cohort, grid, table in zip(reduction.cohorts, grids, scores, strict=True):
        for spectrum, rows in zip(cohort.spectra(True), table, strict=True):
            if spectrum.is_empty:
                choices.append(no_signal(spectrum))
            else:
                choices.append(best_on_curve(np.vstack([grid, rows]), own_grid))
    return choices


def _dense_grid(cohort: Cohort) -> Floats:
    values, resolution = cohort.eigenvalues, cohort.resolution
    if len(values) == 0:
        return np.ones(1)
    # Leaving rows out can open a null space, so the error at λ is floor/λ whatever the rank.
    floor = max(resolution.floor, resolution.root_floor**2)
    floor *= min(1.0, values[-1] / resolution.smallest)
    resolved = 0.0 if _is_clean(cohort) else _RESOLVED_FLOORS * floor
    return validation_grid(cohort.spectra(True), resolved)


def _is_clean(cohort: Cohort) -> bool:
    """Whether the scores stay accurate all the way down to λ = 0."""
    return not cohort.resolution.deficient and cohort.resolution.solve_error(0.0) < 1e-12
