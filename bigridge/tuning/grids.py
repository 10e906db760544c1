"""The penalties that cross-validation scores, and the choices that follow from the scores."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, Indices, Mask, spans
from bigridge.errors import BigridgeError, require_number
from bigridge.numerics.roots import find_roots
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver
from bigridge.spectrum.batches import alike_in
from bigridge.spectrum.choice import Choice, Status
from bigridge.spectrum.observations import redundant_rows
from bigridge.spectrum.rules import require_tunable
from bigridge.spectrum.search import EDGE, NEAR, no_signal
from bigridge.spectrum.spectrum import Spectrum
from bigridge.thresholds import thresholds

_STEP = 0.25  # a quintic through such points finds the minimum to about six digits
_TIE = 1e-12
_RESOLVED_FLOORS = 1e4  # below this many rounding errors, a score is mostly rounding


def penalty_grids(reduction: Reduction, grid: ArrayLike | None) -> list[Floats]:
    """Each pattern's penalties: the caller's grid in ascending order, or else a dense one."""
    for solver in reduction.solvers():
        require_tunable(solver.spectrum())
    if grid is None:
        return [_dense_grid(solver) for solver in reduction.solvers()]
    return [check_grid(grid)] * len(reduction.solvers())


def check_grid(grid: object) -> Floats:
    values = np.ravel(np.asarray(grid, dtype=object))
    if len(values) == 0:
        raise BigridgeError("The grid is empty. Pass some penalties, or leave it out.")
    return np.unique([require_number("grid", each, 0, math.inf, strict=True) for each in values])


def score_bytes(reduction: Reduction, grids: Sequence[Floats]) -> int:
    """The size of a number for each response and penalty."""
    return 8 * reduction.layout.n_responses * max(map(len, grids))


def response_batches(count: int, n_penalties: int) -> list[slice]:
    """Runs of responses whose fits, at every penalty, are the columns of one product."""
    return spans(count, max(1, thresholds.fits_at_once // n_penalties))


def choice_from(
    reduction: Reduction, grids: Sequence[Floats], scores: Sequence[Floats], own_grid: bool
) -> list[Choice]:
    """`scores` has for each pattern (q, 1, G), or (q, 2, G) with standard errors."""
    return [
        Choice.assemble(len(table), _choices(solver.spectrum(), grid, table, own_grid))
        for solver, grid, table in zip(reduction.solvers(), grids, scores, strict=True)
    ]


def _choices(
    spectrum: Spectrum, grid: Floats, scores: Floats, interpolate: bool
) -> Iterator[tuple[Indices, Choice]]:
    """Responses whose best scores are at the same point of the grid are taken together."""
    empty, redundant = spectrum.empty, redundant_rows(spectrum)
    best = _best_points(np.where(empty[:, None], 0.0, scores[:, 0]))
    for at in alike_in(empty, redundant, best):
        if empty[at[0]]:
            yield at, no_signal(spectrum[at])
            continue
        choice = _choice_at(grid, scores[at], int(best[at[0]]), interpolate)
        yield at, choice.with_details(redundant_rows=redundant[at[0]] or math.nan)


def _dense_grid(solver: Solver) -> Floats:
    values, bounds = solver.values, solver.bounds
    if len(values) == 0:
        return np.ones(1)
    # Leaving rows out can open a null space, so the error at λ is floor/λ whatever the rank.
    floor = max(bounds.floor, bounds.root_floor**2)
    floor *= min(1.0, values[-1] / bounds.smallest)
    resolved = 0.0 if _is_clean(solver) else _RESOLVED_FLOORS * floor
    return _spanning_grid(solver.spectrum(), resolved)


def _is_clean(solver: Solver) -> bool:
    """Whether the scores stay accurate all the way down to λ = 0."""
    return not solver.bounds.deficient and bool(solver.bounds.solve_error(0.0) < 1e-12)


def _spanning_grid(spectrum: Spectrum, resolved: float) -> Floats:
    """Ascending penalties for responses that share their eigenvalues, none below `resolved`."""
    values = spectrum.eigenvalues
    # With many rows and little noise the optimum, near σ²r/‖β‖², lies far below the spectrum.
    squared_norms = np.einsum("ij,ij,j->i", spectrum.z, spectrum.z, 1 / values)
    noisy = (spectrum.rho != 0) & (squared_norms != 0)
    plug_ins = spectrum.rho[noisy] / spectrum.m / squared_norms[noisy]
    low, high = math.log(plug_ins.min(initial=values[-1])), math.log(values[0])
    beyond = np.arange(1, EDGE - NEAR + 1)
    dense = np.arange(low - NEAR, high + NEAR, _STEP)
    grid = np.exp(np.concatenate([dense[0] - beyond[::-1], dense, dense[-1] + beyond]))
    return grid[grid >= resolved]


def _best_points(scores: Floats) -> Indices:
    """Where each row of `scores` (q, G) is least. A tie goes to an end, and to the upper first."""
    best, each = np.nanargmin(scores, axis=1), np.arange(len(scores))
    for end in (0, scores.shape[1] - 1):
        best[scores[:, end] <= scores[each, best] * (1 + _TIE)] = end
    return best


def _choice_at(grid: Floats, scores: Floats, index: int, interpolate: bool) -> Choice:
    """The choice for k responses whose scores, (k, 1 or 2, G), are least at `index`."""
    status: Status = "interior"
    if len(grid) == 1:
        status = "fixed"
    elif index in (0, len(grid) - 1):
        # Our own grid runs on to where the fit meets its limits. The caller's may stop anywhere.
        status = ("no signal" if index else "interpolating") if interpolate else "grid edge"
    curves = np.concatenate([np.broadcast_to(grid, (len(scores), 1, len(grid))), scores], axis=1)
    points, converged = curves[..., index], np.full(len(scores), status != "grid edge")
    if interpolate and status == "interior":
        between, converged = _spline_minima(grid, scores, index)
        points = np.where(between[:, 1:2] <= points[:, 1:2], between, points)
    penalties, *errors = points.T
    details = dict(zip(("cv_error", "cv_error_se"), errors, strict=False))
    return Choice.of(penalties, status, converged, details, curve=curves)


def _spline_minima(grid: Floats, scores: Floats, index: int) -> tuple[Floats, Mask]:
    """Beside `index`: each response's penalty with its scores there, and whether it converged."""
    from scipy.interpolate import make_interp_spline

    near = slice(max(0, index - 8), index + 9)
    logs, values = np.log(grid[near]), scores[..., near]
    # A spline is linear in its values, so one that gives their weights serves every response.
    weights = make_interp_spline(logs, np.eye(len(logs)), k=5)
    rises = values[:, 0] - scores[:, :1, index]  # a slope then loses no digits to the level

    def slopes(t: Floats) -> tuple[Floats, Floats]:
        return np.vecdot(weights(t, nu=1), rises), np.vecdot(weights(t, nu=2), rises)

    low, high = (np.full(len(scores), math.log(grid[index + side])) for side in (-1, 1))
    roots, converged = find_roots(slopes, low, high)
    return np.column_stack([np.exp(roots), np.vecdot(weights(roots)[:, None], values)]), converged
