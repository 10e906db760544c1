"""K-fold cross-validation, from each fold's cross-products."""

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.engine.budget import reserving
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.routes.cohort import Cohort
from bigridge.routes.reduction import Reduction
from bigridge.spectrum.choice import Choices
from bigridge.tuning.assignment import Folds, FoldSpec
from bigridge.tuning.folds import Fold, fold_statistics, summarise_folds
from bigridge.tuning.grids import choices_from, penalty_grids, response_slabs, score_bytes

_SCORE_COPIES = 4  # of every fold's scores, while their mean and its error are taken


def kfold(
    reduction: Reduction, *, folds: FoldSpec = 10, seed: int = 0, grid: ArrayLike | None = None
) -> list[Choices]:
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
    for cohort, penalties, its_folds in zip(reduction.cohorts, grids, statistics, strict=True):
        held_out = ((fold.weight, _held_out_squares(cohort, fold, penalties)) for fold in its_folds)
        scores.append(summarise_folds(held_out))
    return choices_from(reduction, grids, scores, grid is None)


def _held_out_squares(cohort: Cohort, fold: Fold, penalties: Floats) -> Floats:
    """(q, G)."""
    gram, cross, on_x, on_y = fold.training_problem(cohort)
    values, vectors, _ = positive_eigensystem(gram, len(gram), cohort.eigenvalues.max(initial=0))
    rotated, squares = vectors.T @ cross, np.empty((len(cohort.responses), len(penalties)))
    gains = 1 / (values[:, None, None] + penalties)
    for slab in response_slabs(len(squares), len(penalties)):
        ridge = np.tensordot(vectors, rotated[:, slab, None] * gains, 1)
        fixed = on_y[:, slab, None] - np.tensordot(on_x, ridge, 1)
        squares[slab] = fold.squared_errors(slab, np.concatenate([fixed, ridge]))
    return squares
