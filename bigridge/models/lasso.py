"""Lasso and elastic net paths on the reduced problem, and the choice of a point on them."""

import math
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import EPS, Floats, Record, reciprocal
from bigridge.blocks.source import COLUMNS
from bigridge.design.regression import Regression
from bigridge.engine.progress import phase
from bigridge.errors import AccuracyWarning, require_choice, require_number
from bigridge.models.descent import ElasticNet, Path
from bigridge.models.linear import LinearFit, ReducedProblem, require_reducible
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.planning.planner import Planned
from bigridge.results.cautions import warn_caller
from bigridge.results.summary import Summary
from bigridge.spectrum.choice import Status
from bigridge.spectrum.evidence import shows_signal
from bigridge.tuning.assignment import Folds, FoldSpec
from bigridge.tuning.folds import Fold, fold_statistics, plan_folds, summarise_folds

_NAME = "The lasso"
_PATH_POINTS = 100
_FURTHER_DECADE, _MAX_FURTHER_DECADES = np.geomspace(1, 0.1, 21)[1:], 20
_EXACT_FIT = 1e-12  # an RSS that is this share of ‖ỹ‖²
_SOME_SIGNAL, _PLAIN_SIGNAL = 0.05, 0.001  # significance levels
_FEWEST_ROWS_FOR_FOLDS = 10


def lasso(
    summary: Summary,
    penalty: str | float = "auto",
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
        penalty: α, or how to choose it on the path. "auto" aims to predict: it is "kfold" on wide
            data, and on tall data a cautious GCV, RSS / m / (1 - h)^(2 + h³) with h = edf / m.
            It keeps the empty model unless the minimum is a standard error lower, or ridge's
            evidence shows a signal. "gic" and "bic" aim to select: they minimise
            m log(RSS / m) + a · (non-zeros), with a = log log n times log p or log n.
        l1_ratio: 1 is the lasso, and less is the elastic net.
        grid: The α to try. By default 100, down from where the first coefficient enters, and more
            where those end too soon, as when the last is the best by that GCV.
        folds, seed: As for the "kfold" rule.
    """
    given, l1_ratio = _checked(penalty, l1_ratio, grid)
    problem = ReducedProblem.of(summary, _NAME)
    if _uses_folds(penalty, problem.reduction, problem.solver.standardisation.n_rows):
        assignment = Folds.parse(folds, seed, problem.reduction.training)
    else:
        assignment = None
    net = ElasticNet(problem.design, problem.z, problem.solver.standardisation.weight, l1_ratio)
    with phase("Following the lasso's path"):
        path = net.path(given) if len(given) else _default_path(problem, net)

    if assignment:
        with phase("Cross-validating the path"):
            scores = _cross_validation(problem, path, l1_ratio, assignment)
    elif penalty == "auto":
        scores = _gcv(problem, path)
    else:
        scores = _information(problem, path, penalty == "bic")
    criterion, converged = scores.criterion, path.converged and scores.converged
    best = int(criterion.argmin())
    if penalty == "auto" and _may_be_chance(problem, path, scores):
        best = 0
    status = _status(path, best, len(given) > 0)
    if status == "no signal" and _shows_signal(problem, _PLAIN_SIGNAL):
        remedy = "Use ridge" if penalty in ("auto", "kfold") else 'Use penalty="auto", or ridge'
        warn_caller(
            f'penalty="{penalty}" chose no columns, though together they plainly bear on y: the '
            f"signal may be spread over many. {remedy}."
        )
    if not converged:
        warnings.warn(
            "Coordinate descent did not converge at every penalty down to "
            f"{path.penalties[-1]:.3g}. Use larger penalties, or a smaller l1_ratio.",
            AccuracyWarning,
            stacklevel=2,
        )

    along_path = problem.for_all_columns(path.coef.T)
    coef = along_path[best].copy()
    details = {
        "penalty": float(path.penalties[best]),
        "status": status,
        "l1_ratio": l1_ratio,
        "non_zero": np.count_nonzero(coef),
        "converged": converged,
    }
    curves = {"penalties": path.penalties, "coef": along_path, "criterion": criterion}
    name = "lasso" if l1_ratio == 1 else "elastic net"
    return LinearFit(problem.reduction, name, coef, details, _path=curves)


def check_lasso(planned: Planned, options: Record) -> None:
    """Refuse before the pass what `lasso` would after it. The `folds` become an assignment."""
    _checked(options["penalty"], options["l1_ratio"], None)
    require_reducible(planned, _NAME)
    if _uses_folds(options["penalty"], planned, planned.layout.n_input_rows):
        options["folds"] = plan_folds(options["folds"], options["seed"], planned)


def _checked(penalty: str | float, l1_ratio: float, grid: ArrayLike | None) -> tuple[Floats, float]:
    """Any penalties that are given, and the ratio."""
    l1_ratio = require_number("l1_ratio", l1_ratio, 1e-6, 1)
    if isinstance(penalty, str):
        require_choice("penalty", penalty, ("auto", "gic", "bic", "kfold"))
    return _descending(grid if isinstance(penalty, str) else [penalty]), l1_ratio


def _descending(grid: ArrayLike | None) -> Floats:
    check = partial(require_number, "penalty", low=0, high=math.inf, strict=True)
    return np.unique([check(each) for each in np.ravel([] if grid is None else grid)])[::-1]


def _default_path(problem: ReducedProblem, net: ElasticNet) -> Path:
    is_wide = problem.reduction.route.axis == COLUMNS
    least_share = 1e-2 if is_wide else 1e-4  # a wide path soon fills up
    shares = np.geomspace(1 + 1e-12, least_share, _PATH_POINTS)
    path = net.path((net.largest_penalty or 1.0) * shares)
    for _ in range(_MAX_FURTHER_DECADES):
        if not _ends_too_soon(problem, path):
            break
        path = path.followed_by(net.path(path.penalties[-1] * _FURTHER_DECADE))
    return path


def _ends_too_soon(problem: ReducedProblem, path: Path) -> bool:
    """Whether the path stops short of the best fit, as with little noise or awkward units."""
    total = problem.rho + float(problem.z @ problem.z)
    negligible = problem.rho / max(problem.solver.standardisation.dimension, 1) + _EXACT_FIT * total
    if problem.rss(path.coef[:, -1:])[0] - problem.rho <= negligible:
        return False
    # Unstandardised, the column most correlated with y may be too small to have entered yet.
    pulls = np.abs(problem.z @ problem.design)
    correlations = pulls * reciprocal(np.linalg.norm(problem.design, axis=0))
    entry = path.penalties[0] * pulls[correlations.argmax()] / pulls.max()
    is_last_best = _gcv(problem, path).criterion.argmin() == len(path.penalties) - 1
    return bool(is_last_best or path.penalties[-1] > entry / 10)


def _uses_folds(penalty: str | float, data: Regression, n_rows: int) -> bool:
    are_free = n_rows >= _FEWEST_ROWS_FOR_FOLDS and data.route.axis == COLUMNS
    return penalty == "kfold" or (penalty == "auto" and are_free)


class _Scores(NamedTuple):
    criterion: Floats  # (G,)
    gain_errors: Floats  # (G,), the standard errors of its fall from the first point
    converged: bool = True


def _may_be_chance(problem: ReducedProblem, path: Path, scores: _Scores) -> bool:
    """Whether the path's minimum is as little below the empty model's as noise would put it."""
    criterion, best = scores.criterion, scores.criterion.argmin()
    if path.coef[:, 0].any() or criterion[0] > criterion[best] + scores.gain_errors[best]:
        return False
    return not _shows_signal(problem, _SOME_SIGNAL)


def _shows_signal(problem: ReducedProblem, significance: float) -> bool:
    spectrum = problem.solver.spectrum()
    return shows_signal(spectrum, significance)


def _status(path: Path, best: int, is_given: bool) -> Status:
    """`is_given`: the penalties are the caller's, and so may stop short at either end."""
    if len(path.penalties) == 1:
        return "fixed"
    if not path.coef[:, best].any():
        return "grid edge" if is_given and not path.coef.any() else "no signal"
    if 0 < best < len(path.penalties) - 1:
        return "interior"
    return "grid edge" if is_given else "interpolating"


def _gcv(problem: ReducedProblem, path: Path) -> _Scores:
    m = max(problem.solver.standardisation.dimension, 1)
    # With the usual power of 2 throughout, a chance dip near interpolation is often the minimum.
    used = path.edf / m
    values = problem.rss(path.coef) / m / np.maximum(1 - used, EPS) ** (2 + used**3)
    # What noise alone explains is about σ² times a χ² on edf degrees of freedom.
    errors = values * np.sqrt(2 * np.maximum(path.edf, 0)) / m
    # With no whole degree of freedom left, the residuals say nothing of the noise.
    return _Scores(np.where(path.edf > m - 1, np.inf, values), errors)


def _information(problem: ReducedProblem, path: Path, bic: bool) -> _Scores:
    standard, counts = problem.solver.standardisation, np.count_nonzero(path.coef, axis=0)
    m, n = standard.dimension, max(standard.n_rows, 3)
    price = math.log(math.log(n)) * math.log(n if bic else max(2, len(path.coef)))
    rss = np.maximum(problem.rss(path.coef), np.finfo(float).tiny)
    values = m * np.log(rss / m) + price * counts
    # Where X can fit any y, log RSS falls without bound as the model fills up.
    is_too_full = (counts > max(m / 2, counts.min())) & (len(problem.z) == m)
    return _Scores(np.where(is_too_full, np.inf, values), np.zeros(len(values)))


def _cross_validation(
    problem: ReducedProblem, path: Path, l1_ratio: float, folds: Folds
) -> _Scores:
    (statistics,) = fold_statistics(problem.reduction, folds, folds.seed)
    held_out, converged = [], True
    for fold in statistics:
        errors, fold_converged = _held_out(problem, l1_ratio, path.penalties, fold)
        held_out.append((fold.weight, np.array([errors, errors[0] - errors])))
        converged &= fold_converged
    (criterion, _), (_, gain_errors) = summarise_folds(held_out)
    return _Scores(criterion, gain_errors, converged)


def _held_out(
    problem: ReducedProblem, l1_ratio: float, penalties: Floats, fold: Fold
) -> tuple[Floats, bool]:
    """The fold's squared errors (G,), and whether the other rows' path converged."""
    solver = problem.solver
    gram, cross, on_x, on_y = fold.training_problem(solver)
    values, vectors, _ = positive_eigensystem(gram, len(gram), solver.values.max(initial=0))
    singular = np.sqrt(solver.values)[:, None]
    design = (problem.design.T @ (vectors * np.sqrt(values) / singular)).T
    z = cross[:, 0] @ vectors / np.sqrt(values)
    net = ElasticNet(design, z, solver.standardisation.weight - fold.weight, l1_ratio)
    path = net.path(penalties, with_edf=False)
    along = problem.design @ path.coef / singular
    errors = fold.squared_errors(0, np.vstack([on_y - on_x @ along, along]))
    return errors, path.converged
