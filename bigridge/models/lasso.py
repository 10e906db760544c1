"""Lasso and elastic net paths, by scikit-learn's coordinate descent on the reduced problem."""

import math
import warnings
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.errors import needing_extra, require_choice, require_number
from bigridge.models.linear import LinearFit, Reduced
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.results.summary import Summary
from bigridge.tuning.assignment import FoldSpec
from bigridge.tuning.folds import Fold, fold_statistics, summarise_folds

_PATH_POINTS = 100
_CHOICE_TOLERANCE, _FINAL_TOLERANCE, _MAX_SWEEPS = 1e-7, 1e-11, 20_000


def lasso(
    summary: Summary,
    penalty: str | float = "gic",
    *,
    l1_ratio: float = 1.0,
    grid: ArrayLike | None = None,
    folds: FoldSpec = 10,
    seed: int = 0,
) -> LinearFit:
    """Minimise ‖ỹ - X̃β‖² / (2 Σw) + α l1_ratio ‖β‖₁ + α (1 - l1_ratio) ‖β‖² / 2.

    α is scikit-learn's `alpha` on the standardised scale. No pass if tall, except one for "kfold";
    wide data takes one, and must fit in memory.

    Args:
        penalty: α, or how to choose it on the path. "gic" and "bic" minimise
            m log(RSS / m) + a · (non-zeros), with a = log log n times log p or log n.
        l1_ratio: 1 is the lasso, and less is the elastic net.
        grid: The α to try. By default 100, down from where the first coefficient enters.
        folds, seed: As for the "kfold" rule.
    """
    l1_ratio = require_number("l1_ratio", l1_ratio, 1e-6, 1)
    if isinstance(penalty, str):
        require_choice("penalty", penalty, ("gic", "bic", "kfold"))
    problem = Reduced.of(summary, "The lasso")
    penalties = _penalties(problem, l1_ratio, grid if isinstance(penalty, str) else [penalty])
    weight = problem.cohort.frame.weight
    path, _ = _solve(problem.design, problem.z, weight, l1_ratio, penalties)
    if penalty == "kfold":
        (statistics,) = fold_statistics(problem.reduction, folds, seed)
        errors = partial(_held_out, problem, l1_ratio, penalties)
        criterion = summarise_folds((fold.weight, errors(fold)) for fold in statistics)[0, 0]
    else:
        criterion = _information(problem, path, penalty == "bic")
    best = int(criterion.argmin())
    polished, converged = _solve(
        problem.design, problem.z, weight, l1_ratio, penalties[best : best + 1], path[:, best]
    )
    coef = problem.for_all_columns(polished[:, 0])
    details = {
        "penalty": float(penalties[best]),
        "l1_ratio": l1_ratio,
        "non_zero": np.count_nonzero(coef),
        "converged": converged,
    }
    along_path = problem.for_all_columns(path.T)
    curves = {"penalties": penalties, "coef": along_path, "criterion": criterion}
    name = "lasso" if l1_ratio == 1 else "elastic net"
    return LinearFit(problem.reduction, name, coef, details, _path=curves)


def _penalties(problem: Reduced, l1_ratio: float, grid: ArrayLike | None) -> Floats:
    """Descending."""
    if grid is not None and np.size(grid):
        check = partial(require_number, "penalty", low=0, high=math.inf, strict=True)
        return np.unique([check(each) for each in np.ravel(grid)])[::-1]
    steepest = np.abs(problem.z @ problem.design).max(initial=0)
    largest = steepest / problem.cohort.frame.weight / l1_ratio
    is_wide = problem.reduction.route.name == "wide"
    least_share = 1e-2 if is_wide else 1e-4  # a wide path soon fills up
    return (largest or 1.0) * np.geomspace(1 + 1e-12, least_share, _PATH_POINTS)


def _solve(
    design: Floats,
    z: Floats,
    weight: float,
    l1_ratio: float,
    penalties: Floats,
    start: Floats | None = None,
) -> tuple[Floats, bool]:
    """Coefficients (p, G), and whether they converged. A `start` is polished to full accuracy."""
    with needing_extra("sklearn", "The lasso needs scikit-learn"):
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import enet_path
    if design.size == 0 or not z.any():
        return np.zeros((design.shape[1], len(penalties))), True
    tolerance = _CHOICE_TOLERANCE if start is None else _FINAL_TOLERANCE
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # The solver divides by its own count of rows, which is the rank here.
        _, path, gaps = enet_path(
            np.asfortranarray(design),
            z,
            l1_ratio=l1_ratio,
            alphas=penalties * weight / len(z),
            precompute=False,
            coef_init=None if start is None else start.copy(),
            tol=tolerance,
            max_iter=_MAX_SWEEPS // 10 if start is None else _MAX_SWEEPS,
        )
    return path, bool(gaps.max() * len(z) <= _CHOICE_TOLERANCE * (z @ z))


def _information(problem: Reduced, path: Floats, bic: bool) -> Floats:
    frame, counts = problem.cohort.frame, np.count_nonzero(path, axis=0)
    m, n = frame.dimension, max(frame.n_rows, 3)
    price = math.log(math.log(n)) * math.log(n if bic else max(2, len(path)))
    values = m * np.log(np.maximum(problem.rss(path), np.finfo(float).tiny) / m) + price * counts
    # Where X can fit any y, log RSS falls without bound as the model fills up.
    return np.where((counts > max(m / 2, counts.min())) & (len(problem.z) == m), np.inf, values)


def _held_out(problem: Reduced, l1_ratio: float, penalties: Floats, fold: Fold) -> Floats:
    cohort = problem.cohort
    gram, cross, on_x, on_y = fold.training_problem(cohort)
    values, vectors, _ = positive_eigensystem(gram, len(gram), cohort.eigenvalues.max(initial=0))
    to_components = problem.design / np.sqrt(cohort.eigenvalues)[:, None]
    design = (vectors * np.sqrt(values)).T @ to_components
    z = cross[:, 0] @ vectors / np.sqrt(values)
    path, _ = _solve(design, z, cohort.frame.weight - fold.weight, l1_ratio, penalties)
    along = to_components @ path
    return fold.squared_errors(0, np.vstack([on_y - on_x @ along, along]))[None]
