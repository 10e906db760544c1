"""Ridge with the signs of some coefficients fixed, by SciPy's bounded solvers."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, lsq_linear, minimize

from bigridge.arrays import Floats
from bigridge.design.regression import Regression
from bigridge.errors import AccuracyWarning, BigridgeError, require_number
from bigridge.models.linear import LinearFit, ReducedProblem, require_reducible
from bigridge.results.summary import Summary
from bigridge.tuning import check_request

_NAME = "Sign-constrained ridge"
_MAX_ACTIVE_SET_COLUMNS = 500  # beyond this its least-squares solves, one for each step, are slow


def sign_constrained(
    summary: Summary, signs: ArrayLike = 1, penalty: str | float = "mml"
) -> LinearFit:
    """Minimise ‖ỹ - X̃β‖² + λ‖β‖² subject to signs · β ≥ 0. No pass if tall; one if wide.

    Args:
        signs: 1, -1 or 0 (free); one for all columns, or one for each.
        penalty: λ, or a rule, which tunes it without the constraints.
    """
    if isinstance(summary, Summary):  # anything else is refused just below
        check_signs(summary._reduction, signs, penalty)
    problem = ReducedProblem.of(summary, _NAME)
    chosen = summary._fit(penalty, True, {}).penalty if isinstance(penalty, str) else penalty
    ridge = float(np.ravel(chosen)[0])
    wanted = np.broadcast_to(signs, summary.n_columns)[problem.solver.standardisation.varying]
    coef, converged = np.zeros(len(wanted)), True
    if problem.z.any() and np.isfinite(ridge):
        # The solvers' tolerances are absolute, so the problem is brought to unit size.
        x_size, y_size = np.sqrt(problem.solver.values[0] + ridge), np.linalg.norm(problem.z)
        bounds = Bounds(np.where(wanted > 0, 0, -np.inf), np.where(wanted < 0, 0, np.inf))
        design, z = problem.design / x_size, problem.z / y_size
        least = problem.solver.values[-1] if problem.solver.spans_everything else 0.0
        coef, converged = _solve(design, z, ridge / x_size**2, least / x_size**2, bounds)
        coef = np.clip(coef, bounds.lb, bounds.ub) * y_size / x_size
    if not converged:
        warnings.warn(
            f"The bounded solver did not converge at penalty {ridge:.3g}. Use a larger one.",
            AccuracyWarning,
            stacklevel=2,
        )
    details = {"penalty": ridge, "non_zero": np.count_nonzero(coef), "converged": converged}
    coef = problem.for_all_columns(coef)
    return LinearFit(problem.reduction, "sign-constrained ridge", coef, details)


def check_signs(data: Regression, signs: ArrayLike, penalty: str | float) -> None:
    """All that can be refused without a pass."""
    require_reducible(data, _NAME)
    p = data.layout.n_columns
    if np.shape(signs) not in ((), (p,)) or not np.isin(signs, (-1, 0, 1)).all():
        raise BigridgeError(
            f"signs must be 1, -1 or 0: one value, or one for each of the {p:,} columns."
        )
    if isinstance(penalty, str):
        check_request(penalty, {})
    else:
        require_number("penalty", penalty, 0, np.inf)


def _solve(
    design: Floats, z: Floats, ridge: float, least_eigenvalue: float, bounds: Bounds
) -> tuple[Floats, bool]:
    p = design.shape[1]
    if p <= _MAX_ACTIVE_SET_COLUMNS:
        stacked = np.vstack([design, np.sqrt(ridge) * np.eye(p)])
        result = lsq_linear(
            stacked, np.pad(z, (0, p)), bounds, method="bvls", tol=1e-14, max_iter=10 * p + 100
        )
        return result.x, bool(result.success)

    def loss(coef: Floats) -> tuple[float, Floats]:
        residual = design @ coef - z
        value = float(residual @ residual + ridge * coef @ coef) / 2
        return value, residual @ design + ridge * coef

    stopping = {"ftol": 0, "gtol": 1e-12, "maxiter": 20_000, "maxfun": 50_000}
    result = minimize(
        loss, np.zeros(p), jac=True, bounds=bounds, method="L-BFGS-B", options=stopping
    )
    projected = result.x - np.clip(result.x - result.jac, bounds.lb, bounds.ub)
    tolerance = 1e-4 * (ridge + least_eigenvalue) * np.linalg.norm(result.x) + 1e-10
    return result.x, bool(np.linalg.norm(projected) <= tolerance)
