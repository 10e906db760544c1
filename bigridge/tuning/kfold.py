"""K-fold cross-validation, from each fold's cross-products."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from bigridge.arrays import EPS, Floats, Indices
from bigridge.engine.resources import Runtime
from bigridge.engine.schedule import Footprint
from bigridge.errors import BigridgeError, require_count
from bigridge.formats.opener import Opener
from bigridge.numerics.blas import add_gram, mirror
from bigridge.numerics.eigen import positive_eigensystem
from bigridge.routes.reduction import Cohort, Reduction
from bigridge.routes.tall.rows import Rows, fold_rows
from bigridge.spectrum.choice import Choice
from bigridge.tuning.grids import choices_from, penalty_grids


def kfold(
    reduction: Reduction, *, folds: Any = 10, seed: int = 0, grid: Any = None
) -> list[Choice]:
    """Minimise the weighted mean squared error on held-out folds. No pass if wide; one if tall.

    The unpenalised columns are refitted without each fold; the scaling and imputation stay.
    Each fold costs an eigensolve.

    Args:
        folds: How many to deal at random, or a label for each row of X.
    """
    grids = penalty_grids(reduction, grid)
    scores = []
    for cohort, penalties, statistics in zip(
        reduction.cohorts, grids, fold_statistics(reduction, folds, seed), strict=True
    ):
        weights, errors = zip(
            *((fold.weight, _held_out_squares(cohort, fold, penalties)) for fold in statistics),
            strict=True,
        )
        scores.append(summarise_folds(np.array(weights), np.array(errors)))
    return choices_from(reduction, grids, scores, grid is None)


def summarise_folds(weights: Floats, squares: Floats) -> Floats:
    """The pooled mean (q, G) of the folds' sums (K, q, G), and its standard error, as (q, 2, G)."""
    if len(weights) < 2:
        raise BigridgeError("All the rows in use are in one fold. Pass at least two folds.")
    error = (squares / weights[:, None, None]).std(axis=0, ddof=1) / np.sqrt(len(weights))
    return np.stack([squares.sum(axis=0) / weights.sum(), error], axis=1)


@dataclass(frozen=True)
class Folds:
    """Assigns rows to folds by their position, so that the chunking does not matter."""

    count: int
    seed: int = 0
    labels: Indices | None = None

    @classmethod
    def parse(cls, folds: Any, seed: int, n_rows: int) -> Folds:
        if isinstance(folds, Integral | float):
            return cls(
                require_count("folds", folds, 2, n_rows), require_count("seed", seed, 0, 2**63)
            )
        stored = isinstance(folds, str | os.PathLike)
        labels = (
            Opener(Runtime(), "folds").open(folds).table.text(0).to_numpy(zero_copy_only=False)
            if stored
            else np.asarray(folds)
        )
        if labels.shape != (n_rows,):
            raise BigridgeError(
                f"folds has shape {labels.shape}. Pass a number, or a label for each of the "
                f"{n_rows:,} rows."
            )
        import pandas as pd

        codes, names = pd.factorize(labels)
        if (codes < 0).any():
            raise BigridgeError(f"Row {codes.argmin()} has no fold label. Give every row one.")
        return cls(len(names), labels=codes)

    def of(self, rows: Indices) -> Indices:
        if self.labels is not None:
            return self.labels[rows]
        # Each run of K rows is dealt to the K folds from a start that SplitMix64 picks.
        state = (rows // self.count + 1).astype(np.uint64) * np.uint64(
            0x9E3779B97F4A7C15
        ) + np.uint64(self.seed)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        return (rows + (state >> np.uint64(33)).astype(np.intp)) % self.count


class Fold:
    """Cross-products over one fold of the design [fixed, U√e] (k columns) and ỹ (q columns)."""

    def __init__(self, cohort: Cohort) -> None:
        order = cohort.frame.n_rows - cohort.frame.dimension + len(cohort.eigenvalues)
        self.weight = 0.0
        self.gram = np.zeros((order, order))
        self.cross = np.zeros((order, len(cohort.responses)))
        self.squares = np.zeros(len(cohort.responses))

    def add(self, cohort: Cohort, rows: Rows, chosen: Any) -> None:
        left = rows.left[chosen]
        design = np.hstack([rows.fixed[chosen], left * np.sqrt(cohort.eigenvalues)])
        y = rows.remainder[chosen] + left @ cohort.z.T
        self.weight += float(rows.weights[chosen].sum())
        add_gram(self.gram, design)
        self.cross += design.T @ y
        self.squares += np.einsum("ij,ij->j", y, y)

    def absorb(self, other: Fold) -> None:
        for name, value in vars(other).items():
            vars(self)[name] += value

    def training_problem(self, cohort: Cohort) -> tuple[Floats, Floats, Floats, Floats]:
        """Without this fold: X̃ᵀX̃, X̃ᵀỹ, and the regressions of X̃ and ỹ on the fixed columns."""
        f, values = len(self.gram) - len(cohort.eigenvalues), cohort.eigenvalues
        gram = np.diag(np.append(np.ones(f), values)) - mirror(self.gram)
        cross = (
            np.vstack([np.zeros((f, len(cohort.z))), (cohort.z * np.sqrt(values)).T]) - self.cross
        )
        sizes, directions, _ = positive_eigensystem(gram[:f, :f], f, removed=1e4)
        inverse = directions / sizes @ directions.T
        on_x, on_y = inverse @ gram[:f, f:], inverse @ cross[:f]
        return gram[f:, f:] - gram[f:, :f] @ on_x, cross[f:] - gram[f:, :f] @ on_y, on_x, on_y

    def squared_errors(self, response: int, coefficients: Floats) -> Floats:
        """This fold's weighted sum of squared errors for each column of coefficients (k, G)."""
        explained = 2 * self.cross[:, response, None] - mirror(self.gram) @ coefficients
        total = self.squares[response]
        # Errors lost in the rounding of this difference count as equal.
        return np.maximum(total - np.einsum("ij,ij->j", coefficients, explained), 256 * EPS * total)


def fold_statistics(reduction: Reduction, folds: Any, seed: int) -> list[Iterator[Fold]]:
    """For each cohort, its folds that are not empty."""
    assignment = Folds.parse(folds, seed, reduction.layout.n_input_rows)

    def gather(wanted: Sequence[tuple[int, int]]) -> dict[tuple[int, int], Fold]:
        order = reduction.layout.n_columns + reduction.layout.n_covariates + 1
        footprint = Footprint(per_task=8 * len(wanted) * order**2, per_tile_line=16 * order)
        return fold_rows(
            reduction, partial(_FoldSums, reduction.cohorts, assignment, wanted), footprint, "Folds"
        ).folds

    keys = [
        [(index, fold) for fold in range(assignment.count)]
        for index in range(len(reduction.cohorts))
    ]
    # Held rows cost nothing to visit again, so wide data keeps only one fold's matrix at a time.
    gathered = {} if reduction.is_wide else gather([key for cohort in keys for key in cohort])

    def folds_of(cohort: list[tuple[int, int]]) -> Iterator[Fold]:
        for key in cohort:
            if (fold := (gathered or gather([key]))[key]).weight:
                yield fold

    return list(map(folds_of, keys))


class _FoldSums:
    def __init__(
        self, cohorts: Sequence[Cohort], assignment: Folds, wanted: Sequence[tuple[int, int]]
    ) -> None:
        self._cohorts, self._assignment = cohorts, assignment
        self.folds = {key: Fold(cohorts[key[0]]) for key in wanted}

    def add(self, cohort: int, rows: Rows) -> None:
        labels = self._assignment.of(rows.positions)
        for label in np.unique(labels):
            if fold := self.folds.get((cohort, int(label))):
                fold.add(self._cohorts[cohort], rows, labels == label)

    def absorb(self, other: _FoldSums) -> None:
        for key, fold in self.folds.items():
            fold.absorb(other.folds[key])


def _held_out_squares(cohort: Cohort, fold: Fold, penalties: Floats) -> Floats:
    """(q, G)."""
    gram, cross, on_x, on_y = fold.training_problem(cohort)
    values, vectors, _ = positive_eigensystem(gram, len(gram), cohort.eigenvalues.max(initial=0))
    squares = []
    for response, rotated in enumerate(cross.T @ vectors):
        ridge = vectors @ (rotated[:, None] / (values[:, None] + penalties))
        squares.append(
            fold.squared_errors(
                response, np.vstack([on_y[:, response, None] - on_x @ ridge, ridge])
            )
        )
    return np.array(squares)
