"""Choose the penalty from cross-validation scores that were computed on a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.search import EDGE, NEAR, find_root
from bigridge.spectrum.spectrum import Spectrum

_STEP = 0.25  # a quintic through such points finds the minimum to about six digits
_TIE = 1e-12


def validation_grid(spectra: Sequence[Spectrum], resolved: float) -> Floats:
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


def best_on_curve(curve: Floats, interpolate: bool) -> Choice:
    """The minimum of `curve`: rows of ascending penalties, scores, and perhaps standard errors."""
    penalties, scores = curve[:2]
    index = int(np.nanargmin(scores))
    for end in (0, len(scores) - 1):
        index = end if scores[end] <= scores[index] * (1 + _TIE) else index
    status: Status = "interior"
    if len(scores) == 1:
        status = "fixed"
    elif index in (0, len(scores) - 1):
        status = "no signal" if index else "interpolating"
    # At an end of the caller's grid, a better penalty may lie beyond it.
    converged = interpolate or status in ("interior", "fixed")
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
