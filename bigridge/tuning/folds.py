"""K-fold cross-validation, from each fold's cross-products."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import EPS, Floats, Mask
from bigridge.blocks.source import ROWS
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import add_gram, mirror
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.planning import steps
from bigridge.planning.planner import Planned
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.rows import Rows
from bigridge.solvers.solver import Solver
from bigridge.solvers.training_rows import training_rows
from bigridge.spectrum.choice import Choice
from bigridge.tuning.assignment import Folds, FoldSpec, assign_early
from bigridge.tuning.grids import choice_from, penalty_grids, response_batches, score_bytes

_SCORE_COPIES = 4  # of every fold's scores, while their mean and its error are taken


def kfold(
    reduction: Reduction, *, folds: FoldSpec = 10, seed: int = 0, grid: ArrayLike | None = None
) -> list[Choice]:
    """Minimise the weighted mean squared error on held-out folds. No pass if wide; one if tall.

    The unpenalised columns are refitted without each fold; the scaling and imputation stay.
    Each fold costs an eigensolve.

    Args:
        folds: How many to deal at random, which keeps an individual's records together; a label
            for each row of X, a table of them, which is joined by id, or the name of their column;
            or a scikit-learn splitter, or its splits.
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
    """The fold's weighted sums of squared errors, (q, G), for fits made without it."""
    gram, cross, on_x, on_y = fold.training_problem(solver)
    values, vectors, _ = positive_eigensystem(gram, len(gram), solver.values.max(initial=0))
    rotated, squares = vectors.T @ cross, np.empty((len(solver.responses), len(penalties)))
    gains = 1 / (values[:, None, None] + penalties)
    for batch in response_batches(len(squares), len(penalties)):
        ridge = np.tensordot(vectors, rotated[:, batch, None] * gains, 1)
        fixed = on_y[:, batch, None] - np.tensordot(on_x, ridge, 1)
        squares[batch] = fold.squared_errors(batch, np.concatenate([fixed, ridge]))
    return squares


class Fold:
    """Cross-products over one fold of the design [fixed, U√e] (k columns) and ỹ (q columns)."""

    def __init__(self, solver: Solver, label: int) -> None:
        order = solver.standardisation.n_fixed + len(solver.values)
        self.label, self.weight = label, 0.0
        self.gram = np.zeros((order, order))
        self.cross = np.zeros((order, len(solver.responses)))
        self.squares = np.zeros(len(solver.responses))

    def add(self, solver: Solver, rows: Rows, chosen: Mask) -> None:
        left = rows.left[chosen]
        design = np.hstack([rows.fixed[chosen], left * np.sqrt(solver.values)])
        y = rows.remainder[chosen] + left @ solver.z.T
        self.weight += float(rows.weights[chosen].sum())
        add_gram(self.gram, design)
        self.cross += design.T @ y
        self.squares += np.einsum("ij,ij->j", y, y)

    def absorb(self, other: Fold) -> None:
        self.weight += other.weight
        self.gram += other.gram
        self.cross += other.cross
        self.squares += other.squares

    def training_problem(self, solver: Solver) -> tuple[Floats, Floats, Floats, Floats]:
        """Return X̃ᵀX̃, X̃ᵀỹ and the regressions on the fixed columns, without this fold."""
        f, values = solver.standardisation.n_fixed, solver.values
        gram = np.diag(np.append(np.ones(f), values)) - mirror(self.gram)
        cross = np.pad((solver.z * np.sqrt(values)).T, [(f, 0), (0, 0)]) - self.cross
        sizes, directions, _ = positive_eigensystem(gram[:f, :f], f, removed=1e4)
        inverse = directions / sizes @ directions.T
        on_x, on_y = inverse @ gram[:f, f:], inverse @ cross[:f]
        return gram[f:, f:] - gram[f:, :f] @ on_x, cross[f:] - gram[f:, :f] @ on_y, on_x, on_y

    def coefficients(self, solver: Solver, penalties: Floats) -> tuple[Floats, Floats]:
        """Those of the fixed columns (f, q) and of U√e (r, q) without this fold, at each λ (q,)."""
        gram, cross, on_x, on_y = self.training_problem(solver)
        values, vectors, _ = positive_eigensystem(gram, len(gram), solver.values.max(initial=0))
        ridge = vectors @ (vectors.T @ cross / (values[:, None] + penalties))
        return on_y - on_x @ ridge, ridge

    def squared_errors(self, responses: int | slice, coefficients: Floats) -> Floats:
        """This fold's weighted sums of squared errors (..., G), at coefficients (k, ..., G)."""
        fitted = np.tensordot(mirror(self.gram), coefficients, 1)
        explained = np.subtract(2 * self.cross[:, responses, None], fitted, out=fitted)
        total = self.squares[responses, None]
        left = total - np.einsum("i...,i...->...", coefficients, explained)
        # Errors lost in the rounding of this difference count as equal.
        return np.maximum(left, 256 * EPS * total)


def plan_folds(folds: FoldSpec, seed: int, planned: Planned) -> Folds:
    """Before the pass: assign the rows, and refuse folds whose matrices will have no room."""
    assignment = assign_early(folds, seed, planned)
    steps.folds_after(planned, assignment.count)
    return assignment


def fold_statistics(
    reduction: Reduction, folds: FoldSpec | Folds, seed: int
) -> list[Iterator[Fold]]:
    """Each pattern's folds that are not empty."""
    assignment, solvers = Folds.parse(folds, seed, reduction.training), reduction.solvers()
    order = max(solver.standardisation.n_fixed + solver.rank for solver in solvers)
    widest = max(len(solver.responses) for solver in solvers)
    # Where the rows cost nothing to visit again, only one fold's matrix is kept at a time.
    all_at_once = reduction.route.axis == ROWS
    steps.folds(reduction, assignment.count, order, len(solvers))

    def gather(wanted: Sequence[tuple[int, int]]) -> dict[tuple[int, int], Fold]:
        folds_bytes = 8 * (len(wanted) * order + (len(wanted) + 1) * widest) * order
        footprint = Footprint(per_task=folds_bytes, per_tile_line=24 * (order + widest))
        start = partial(_FoldSums, solvers, assignment, wanted)
        return training_rows(reduction, solvers).fold(start, footprint, "Folds").folds

    places, labels = range(len(solvers)), range(assignment.count)
    gathered = gather(list(itertools.product(places, labels))) if all_at_once else {}

    def folds_of(index: int) -> Iterator[Fold]:
        for key in itertools.product([index], labels):
            fold = gathered[key] if all_at_once else gather([key])[key]
            if fold.weight:
                yield fold

    return [folds_of(index) for index in places]


class _FoldSums:
    def __init__(
        self, solvers: Sequence[Solver], assignment: Folds, wanted: Sequence[tuple[int, int]]
    ) -> None:
        self._solvers, self._assignment = solvers, assignment
        self.folds = {key: Fold(solvers[key[0]], key[1]) for key in wanted}

    def add(self, index: int, rows: Rows) -> None:
        labels = self._assignment.of(rows.positions)
        for label in np.unique(labels):
            if fold := self.folds.get((index, int(label))):
                fold.add(self._solvers[index], rows, labels == label)

    def absorb(self, other: _FoldSums) -> None:
        for key, fold in self.folds.items():
            fold.absorb(other.folds[key])


def summarise_folds(held_out: Iterable[tuple[float, Floats]]) -> Floats:
    """Pool each fold's weight and sums (q, G) into their mean and its error, (q, 2, G)."""
    weights, squares = map(np.array, zip(*held_out, strict=True))
    if len(weights) < 2:
        raise BigridgeError("All the rows in use are in one fold. Pass at least two folds.")
    error = (squares / weights[:, None, None]).std(axis=0, ddof=1) / np.sqrt(len(weights))
    return np.stack([squares.sum(axis=0) / weights.sum(), error], axis=1)
