"""The penalties that cross-validation scores, and the choices that follow from the scores."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, require_number
from bigridge.routes.cohort import Cohort
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.observations import redundancy
from bigridge.spectrum.rules import require_tunable
from bigridge.spectrum.search import EDGE, NEAR, find_root, no_signal
from bigridge.spectrum.spectrum import Spectrum

_STEP = 0.25  # a quintic through such points finds the minimum to about six digits
_TIE = 1e-12
_RESOLVED_FLOORS = 1e4  # below this many rounding errors, a score is mostly rounding


def penalty_grids(reduction: Reduction, grid: ArrayLike | None) -> list[Floats]:
    """For each cohort, the caller's grid in ascending order, or else a dense one."""
    for cohort in reduction.cohorts:
        require_tunable(cohort.spectra(True)[0])
    if grid is None:
        return [_dense_grid(cohort) for cohort in reduction.cohorts]
    return [check_grid(grid)] * len(reduction.cohorts)


def check_grid(grid: object) -> Floats:
    values = np.ravel(np.asarray(grid, dtype=object))
    if len(values) == 0:
        raise BigridgeError("The grid is empty. Pass some penalties, or leave it out.")
    return np.unique([require_number("grid", each, 0, math.inf, strict=True) for each in values])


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
                choice = _best_on_curve(np.vstack([grid, rows]), own_grid)
                choices.append(replace(choice, details=choice.details | redundancy(spectrum)))
    return choices


def _dense_grid(cohort: Cohort) -> Floats:
    values, resolution = cohort.eigenvalues, cohort.resolution
    if len(values) == 0:
        return np.ones(1)
    # Leaving rows out can open a null space, so the error at λ is floor/λ whatever the rank.
    floor = max(resolution.floor, resolution.root_floor**2)
    floor *= min(1.0, values[-1] / resolution.smallest)
    resolved = 0.0 if _is_clean(cohort) else _RESOLVED_FLOORS * floor
    return _spanning_grid(cohort.spectra(True), resolved)


def _is_clean(cohort: Cohort) -> bool:
    """Whether the scores stay accurate all the way down to λ = 0."""
    return not cohort.resolution.deficient and cohort.resolution.solve_error(0.0) < 1e-12


def _spanning_grid(spectra: Sequence[Spectrum], resolved: float) -> Floats:
    """Ascending penalties for responses that share their eigenvalues, none below `resolved`."""
    values = spectra[0].eigenvalues
    # With many rows and little noise the optimum, near σ²r/‖β‖², lies far below the spectrum.
    plug_ins = [
        each.rho / each.m / float(each.form(1 / values))
        for each in spectra
        if each.rho and each.energy.any()
    ]
    low, high = math.log(min([values[-1], *plug_ins])), math.log(values[0])
    beyond = np.arange(1, EDGE - NEAR + 1)
    dense = np.arange(low - NEAR, high + NEAR, _STEP)
    grid = np.exp(np.concatenate([dense[0] - beyond[::-1], dense, dense[-1] + beyond]))
    return grid[grid >= resolved]


def _best_on_curve(curve: Floats, interpolate: bool) -> Choice:
    """The minimum of `curve`: rows of ascending penalties, scores, and perhaps standard errors."""
    penalties, scores = curve[:2]
    index = int(np.nanargmin(scores))
    for end in (0, len(scores) - 1):
        if scores[end] <= scores[index] * (1 + _TIE):
            index = end
    status: Status = "interior"
    if len(scores) == 1:
        status = "fixed"
    elif index in (0, len(scores) - 1):
        # Our own grid runs on to where the fit meets its limits. The caller's may stop anywhere.
        status = ("no signal" if index else "interpolating") if interpolate else "grid edge"
    converged = status != "grid edge"
    point = curve[:, index]
    if interpolate and status == "interior":
        from scipy.interpolate import make_interp_spline

        near = slice(max(0, index - 8), index + 9)
        spline = make_interp_spline(np.log(penalties[near]), curve[1:, near].T, k=5)
        ends = np.log(penalties[[index - 1, index + 1]])
        root, converged = find_root(lambda t: float(spline(t, nu=1)[0]), *ends)
        if spline(root)[0] <= scores[index]:
            point = np.append(math.exp(root), spline(root))
    details = dict(zip(("cv_error", "cv_error_se"), map(float, point[1:]), strict=False))
    return Choice(float(point[0]), status, converged, details, curve=curve)
