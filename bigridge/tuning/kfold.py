"""K-fold cross-validation, from each fold's cross-products."""

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.engine.budget import reserving
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.solver import Solver
from bigridge.spectrum.choice import Choice
from bigridge.tuning.assignment import Folds, FoldSpec
from bigridge.tuning.folds import Fold, fold_statistics, summarise_folds
from bigridge.tuning.grids import choice_from, penalty_grids, response_batches, score_bytes

_SCORE_COPIES = 4  # of every fold's scores, while their mean and its error are taken


def kfold(
    reduction: Reduction, *, folds: FoldSpec = 10, seed: int = 0, grid: ArrayLike | None = None
) -> list[Choice]:
    """Minimise the weighted mean squared error on held-out folds. No pass if wide; one if tall.

    The unpenalised columns are refitted without each fold; the scaling and imputation stay.
    Each fold costs an eigensolve.

    Args:
        folds: How many to deal at random; a label for each row of X, or a table of them, which
            is joined by id; or a scikit-learn splitter, or its splits.
    """
    grids = penalty_grids(reduction, grid)
    assignment, scores = Folds.parse(folds, seed, reduction.training), []
    with reserving(_SCORE_COPIES * assignment.count * score_bytes(reduction, grids)):
        statistics = fold_statistics(reduction, assignment, seed)
    for solver, penalties, its_folds in zip(reduction.solvers(), grids, statistics, strict=True):
        held_out = ((fold.weight, _held_out_squares(solver, fold, penalties)) for fold in its_folds)
        scores.append(summarise_folds(held_out))
    return choice_from(reduction, grids, scores, grid is None)


def _held_out_squares(solver: Solver, fold: Fold, penalties: Floats) -> Floats:
    """(q, G)."""
    gram, cross, on_x, on_y = fold.training_problem(solver)
    values, vectors, _ = positive_eigensystem(gram, len(gram), solver.values.max(initial=0))
    rotated, squares = vectors.T @ cross, np.empty((len(solver.responses), len(penalties)))
    gains = 1 / (values[:, None, None] + penalties)
    for batch in response_batches(len(squares), len(penalties)):
        ridge = np.tensordot(vectors, rotated[:, batch, None] * gains, 1)
        fixed = on_y[:, batch, None] - np.tensordot(on_x, ridge, 1)
        squares[batch] = fold.squared_errors(batch, np.concatenate([fixed, ridge]))
    return squares
