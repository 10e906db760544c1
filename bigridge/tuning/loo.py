"""Leave-one-out cross-validation, exactly and without refitting (Allen 1974)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, Indices, span_length, spans
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.errors import BigridgeError
from bigridge.solvers.left_out_sets import set_errors, whole_sets
from bigridge.solvers.limits import Need
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.rows import Rows
from bigridge.solvers.solver import Solver
from bigridge.solvers.training_rows import training_rows
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Shrinkage
from bigridge.thresholds import thresholds
from bigridge.tuning.grids import choice_from, penalty_grids, response_batches, score_bytes
from bigridge.tuning.loo_forms import sums_by_forms

_SCORE_COPIES = 7  # the sums, the scores, and the curves as they are put together

_Table: TypeAlias = tuple[Floats, Floats]
"""A pattern's s (G, r) and z (q, r)."""


def loo(reduction: Reduction, *, grid: ArrayLike | None = None) -> list[Choice]:
    """Minimise Σ wᵢ (residualᵢ / (1 - hᵢ))² / Σ wᵢ. No pass if wide; one if tall.

    The unpenalised columns are refitted without each row; the scaling and imputation stay. An
    individual's records are left out together.
    """
    grids = penalty_grids(reduction, grid)
    with reserving(_SCORE_COPIES * score_bytes(reduction, grids)):
        squares, weights = _sums(reduction, grids)
    if not all(weights):
        raise BigridgeError(
            'No row can be left out: each determines a covariate. Use penalty="mml".'
        )
    scores = [sums[:, None] / weight for sums, weight in zip(squares, weights, strict=True)]
    return choice_from(reduction, grids, scores, grid is None)


def _sums(reduction: Reduction, grids: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """The sums of `_Press`, by residuals only at penalties that no quadratic form serves."""
    solvers = reduction.eigensolvers(Need.RULE, "Cross-validation")
    if (individuals := reduction.training.individuals()) is not None:
        each = [
            _by_individual(reduction, *at, individuals) for at in zip(solvers, grids, strict=True)
        ]
        return each, np.array([solver.standardisation.weight for solver in solvers])
    tables, squares, weights = [], [], np.zeros(len(grids))
    for index, (solver, penalties) in enumerate(zip(solvers, grids, strict=True)):
        shrunk = Shrinkage(solver.values, penalties[:, None]).shrunk
        sums, weights[index] = sums_by_forms(reduction, solver, shrunk)
        tables.append((shrunk[np.isnan(sums[0])], solver.z))
        squares.append(sums)
    if any(len(shrunk) for shrunk, _ in tables):
        rows = training_rows(reduction, solvers)
        press = rows.fold(partial(_Press, tables), _footprint(tables), "Leaving one out")
        weights = press.weights
        for sums, rest in zip(squares, press.squares, strict=True):
            sums[:, np.isnan(sums[0])] = rest
    return squares, weights


def _by_individual(reduction: Reduction, solver: Solver, grid: Floats, labels: Indices) -> Floats:
    """The weighted sums of squared errors, (q, G)."""
    shrunk = Shrinkage(solver.values, grid[:, None]).shrunk
    squares = np.zeros((len(grid), len(solver.responses)))
    for rows in whole_sets(reduction, solver, labels):
        for some in spans(len(grid), 1 + thresholds.piece_cells // max(1, rows.left.size)):
            errors = set_errors(solver, rows, shrunk[some], solver.z[None], rows.remainder[None])
            squares[some] += np.square(errors).sum(axis=1)
    return squares.T


def _footprint(tables: Sequence[_Table]) -> Footprint:
    shapes = [(*z.shape, len(shrunk)) for shrunk, z in tables if len(shrunk)]
    fits = [span_length(response_batches(q, count)[0]) * count for q, _, count in shapes]
    coordinates = max(width * r for width, (_, r, _) in zip(fits, shapes, strict=True))
    return Footprint(
        shared=sum(shrunk.nbytes for shrunk, _ in tables),
        per_task=8 * (coordinates + sum(q * count for q, _, count in shapes)),
        per_tile_line=32 * (max(fits) + sum(len(z) for _, z in tables)),
    )


class _Press:
    """Each pattern's weighted sums of squared leave-one-out residuals, (q, G)."""

    def __init__(self, tables: Sequence[_Table]) -> None:
        self._tables = tables
        self.squares = [np.zeros((len(z), len(shrunk))) for shrunk, z in tables]
        self.weights = np.zeros(len(tables))

    def add(self, index: int, rows: Rows) -> None:
        shrunk, z = self._tables[index]
        self.weights[index] += rows.predictable_weight
        if len(shrunk) == 0:
            return
        inflation = rows.inflation(shrunk)[:, None]
        for batch in response_batches(len(z), len(shrunk)):
            residuals = np.tensordot(rows.left, z[batch, None] * shrunk, (1, 2))
            residuals += rows.remainder[:, batch, None]
            residuals *= inflation
            self.squares[index][batch] += np.einsum("ijk,ijk->jk", residuals, residuals)

    def absorb(self, other: _Press) -> None:
        self.weights += other.weights
        for own, more in zip(self.squares, other.squares, strict=True):
            own += more
