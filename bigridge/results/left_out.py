"""How well each training row is predicted from all the others.

The accuracy is the weighted correlation of y with its left-out prediction, once the covariates'
fitted part is taken from both. Otherwise a trait that sex explains would seem well predicted by any
markers. An individual's records are left out together.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bigridge.arrays import Floats
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.standardisation import Standardisation
from bigridge.errors import BigridgeError
from bigridge.results.by_fold import correlations, covariate_effects, fold_sums
from bigridge.results.posterior import Posterior
from bigridge.results.smoother import Smoother, rows_of
from bigridge.results.solution import Solution
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.rows import LeftOut, RowsBySolver
from bigridge.solvers.training_rows import evenly_spaced, left_out_by_solves
from bigridge.thresholds import thresholds
from bigridge.tuning.assignment import NEVER_HELD_OUT, Folds

_TITLE = "Leaving one out"


def are_at_hand(posterior: Posterior) -> bool:
    """Whether all the rows can be left out with neither a pass nor a factorisation."""
    return posterior.has_eigenvectors and posterior.data.route.axis == COLUMNS


def is_accuracy_free(posterior: Posterior) -> bool:
    needs_coef = posterior.reduction.layout.n_covariates and posterior.known("coef") is None
    return are_at_hand(posterior) and not needs_coef


def accuracy(posterior: Posterior) -> Floats:
    """A correlation for each response. Tall data takes a pass, over a sample if it can."""

    def measure() -> Floats:
        require_spectrum(posterior.data, Need.EVERY_ROW, "The leave-one-out accuracy")
        choice, sums = posterior.choice, _sums_by_set(posterior)
        if sums is None:
            sums = posterior.collect(partial(_batch_sums, posterior))
        # With no signal, a row's prediction is the others' mean, which correlates with it at -1.
        # And a penalty for each component was found with the row left in.
        has_none = (choice.status == "no signal") | choice.has("component_penalties")
        return np.where(has_none, np.nan, correlations(sums.T))

    return posterior.once("loo_accuracy", measure)


def mean_squared_errors(posterior: Posterior) -> Floats:
    """Σ w (residual / (1 - h))² / Σ w for each response. A pass if tall.

    NaN for a penalty on each component, since those components were found with the row left in.
    """
    if (sums := _sums_by_set(posterior)) is None:
        squares, weights = posterior.collect(partial(_summed, _left_out_squares), whole=True).T
    else:
        squares, weights = sums[:, 6], sums[:, 0]
    has_none = posterior.choice.has("component_penalties") | (weights == 0)
    return squares / np.where(has_none, np.nan, weights)


def _sums_by_set(posterior: Posterior) -> Floats | None:
    """The sums (q, 8) of `by_fold`, if individuals are to be left out or other terms set aside."""
    training, n_rows = posterior.data.training, posterior.data.layout.n_input_rows
    if (labels := training.individuals()) is None and not training.terms:
        return None
    labels = np.arange(n_rows) if labels is None else labels
    step = 1 + (n_rows - 1) // thresholds.most_left_out_rows
    labels = np.where(labels % step == 0, labels // step, NEVER_HELD_OUT)
    return fold_sums(posterior, Folds(labels.max() + 1, labels=labels)).sum(axis=1)


def _summed(function: Callable[..., Floats], solutions: Sequence[Solution]) -> list[Floats]:
    """Sum `function` (k, all responses) over the tiles, and split it by solution into (q, k)."""
    job = partial(function, list(map(Smoother.of, solutions)))
    total = np.sum(list(rows_of(solutions).map(job, 0, _TITLE)), axis=0)
    return np.split(total.T, np.cumsum([len(each.responses) for each in solutions])[:-1])


def _batch_sums(posterior: Posterior, solutions: Sequence[Solution]) -> list[Floats]:
    standards = [each.standardisation for each in solutions]
    effects = [covariate_effects(posterior, each) for each in solutions]
    if all(samples := [_sample(each) for each in solutions]):
        parts = zip(standards, effects, filter(None, samples), strict=True)
        return [_sums(*each).T for each in parts]
    whole = solutions if isinstance(solutions[0].solver, EigenSolver) else posterior.solutions(True)
    return _summed(partial(_tile_sums, standards, effects), whole)


def _sample(solution: Solution) -> LeftOut | None:
    """Evenly spaced rows, where they cost much less than all the rows in U would."""
    reduction, solver, spectral = solution
    n_rows, is_tall = reduction.layout.n_input_rows, reduction.route.axis == ROWS
    positions = evenly_spaced(n_rows, thresholds.most_left_out_rows)
    # Only a whole pass can tell that data which is opened anew is what was summarised.
    if is_tall and not (reduction.training.is_open and spectral.is_ordinary):
        return None
    if not isinstance(solver, EigenSolver):
        rows = left_out_by_solves(reduction, solver, spectral, positions)
        return rows if len(rows.weights) else None
    if is_tall and len(positions) < n_rows:
        # Picking rows takes more room than reading them all. Any other fault comes again then.
        with suppress(BigridgeError):
            rows = left_out_by_solves(reduction, solver, spectral, positions)
            return rows if len(rows.weights) else None
    return None


def _tile_sums(
    standards: Sequence[Standardisation],
    effects: Sequence[Floats],
    smoothers: Sequence[Smoother],
    tile: RowsBySolver,
) -> Floats:
    parts = []
    for standard, effect, smoother, rows in zip(
        standards, effects, smoothers, tile[1], strict=True
    ):
        whitened = rows.fixed[:, int(standard.intercept) :] / np.sqrt(rows.weights)[:, None]
        sample = LeftOut(rows.weights, whitened, rows.y, *smoother.residuals(rows))
        parts.append(_sums(standard, effect, sample))
    return np.hstack(parts)


def _sums(standard: Standardisation, effects: Floats, rows: LeftOut) -> Floats:
    """Weighted sums (6, q) of 1, a, b, a², b² and ab, for the observed a and the predicted b."""
    errors = rows.residuals / rows.slack / np.sqrt(rows.weights)[:, None]
    weights = rows.weights[:, None] * np.isfinite(errors)
    a = rows.y - standard.y_centre - rows.whitened @ effects
    b = a - np.nan_to_num(errors)
    return np.array([(weights * each).sum(axis=0) for each in (1, a, b, a * a, b * b, a * b)])


def _left_out_squares(smoothers: Sequence[Smoother], tile: RowsBySolver) -> Floats:
    """The weighted squares and the weights of one tile, (2, q)."""
    sums = []
    for smoother, rows in zip(smoothers, tile[1], strict=True):
        weighted, slack = smoother.residuals(rows)
        squares = ((weighted / slack)[rows.predictable] ** 2).sum(axis=0)
        sums.append([squares, np.full(len(squares), rows.predictable_weight)])
    return np.hstack(sums)
