"""How well each set of training rows is predicted from all the others, at a fit's penalties.

A correlation is that of y, less the covariates' fitted part, with X's part of its prediction. So
neither the covariates nor a random term can make the markers seem accurate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from bigridge.arrays import DataFrame, Floats, Indices, spans
from bigridge.blocks.source import ROWS
from bigridge.engine.budget import reserving
from bigridge.errors import BigridgeError
from bigridge.inputs.terms import Term, spans_of
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.results.table import by_response
from bigridge.solvers.left_out_sets import all_rows, set_errors, whole_sets
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.rows import Rows
from bigridge.solvers.side import Dual
from bigridge.solvers.solver import Solver
from bigridge.thresholds import thresholds
from bigridge.tuning.assignment import Folds
from bigridge.tuning.folds import fold_statistics

N_SUMS = 8
"""Weighted sums of 1, a, b, a², b² and ab, for the observed a and the predicted b; that of the
squared errors; and the count of rows."""

_SMALL_SET = 100  # rows, whose own matrix costs next to nothing

_LeftOut: TypeAlias = tuple[Rows, Floats, Floats]
"""Some rows of one fold, √w times their errors (b, q), and Vᵀβ̃ without that fold (r, q)."""


def accuracy_table(posterior: Posterior, folds: Folds) -> DataFrame:
    import pandas as pd

    require_spectrum(posterior.data, Need.EVERY_ROW, "The held-out accuracy")
    if posterior.choice.has("component_penalties").any():
        raise BigridgeError(
            f"The components of {posterior.rule!r} were found with every row left in, so no fold "
            'can be held out. Fit with "mml".'
        )
    sums = fold_sums(posterior, folds).transpose(2, 0, 1)
    has_signal = (posterior.choice.status != "no signal")[:, None]
    with np.errstate(invalid="ignore"):
        columns = {"n_rows": sums[7].astype(int), "mse": sums[6] / sums[0]}
    columns["correlation"] = np.where(has_signal & (sums[7] > 2), correlations(sums), np.nan)
    index = pd.Index(list(folds.names or range(folds.count)), name="fold")
    flat = {name: columns[name].ravel() for name in ("n_rows", "correlation", "mse")}
    table = pd.DataFrame(flat, by_response(index, posterior.data.layout, "fold"))
    return table[table["n_rows"] > 0]


def fold_sums(posterior: Posterior, folds: Folds) -> Floats:
    """The `N_SUMS` of each response and fold, (q, K, 8). Tall data takes a pass, or two."""
    labels = folds.labels
    if labels is None:
        labels = folds.of(np.arange(posterior.data.layout.n_input_rows))

    def of_batch(solutions: Sequence[Solution]) -> list[Floats]:
        return [_sums(posterior, each, folds, labels) for each in solutions]

    with reserving(2 * labels.nbytes):
        return posterior.collect(of_batch, whole=True)


def covariate_effects(posterior: Posterior, solution: Solution) -> Floats:
    """The coefficients (f, q) of the whitened covariates."""
    standard = solution.standardisation
    if not len(standard.y_loadings):
        return standard.y_loadings
    return standard.y_loadings - standard.x_loadings @ posterior.solved_coef()[solution.responses].T


@np.errstate(divide="ignore", invalid="ignore")
def correlations(sums: Floats) -> Floats:
    """From the first six of the `N_SUMS`, along a first axis."""
    a, b, aa, bb, ab = sums[1:6] / sums[0]
    return (ab - a * b) / np.sqrt((aa - a * a) * (bb - b * b))


def _sums(posterior: Posterior, solution: Solution, folds: Folds, labels: Indices) -> Floats:
    reduction, solver, _ = solution
    standard, effects = solution.standardisation, covariate_effects(posterior, solution)
    largest = np.bincount(labels[labels >= 0]).max()
    is_large = reduction.route.axis == ROWS and largest > max(solver.rank, _SMALL_SET)
    left_out = _by_refits(solution, folds, labels) if is_large else _by_sets(solution, labels)
    scores_of_x, sums = _ScoresOfX(solution), np.zeros((len(solver.responses), folds.count, N_SUMS))
    for rows, errors, coordinates in left_out:
        weights = rows.weights[:, None]
        whitened = rows.fixed[:, int(standard.intercept) :] / np.sqrt(weights)
        a = rows.y - standard.y_centre - whitened @ effects
        b = scores_of_x(rows, whitened) @ coordinates
        parts = [weights * each for each in (np.ones_like(a), a, b, a * a, b * b, a * b)]
        label = folds.of(rows.positions)[0]
        sums[:, label] += np.sum([*parts, errors**2, np.ones_like(a)], axis=1).T
    return sums


def _by_sets(solution: Solution, labels: Indices) -> Iterator[_LeftOut]:
    reduction, solver, spectral = solution
    shrunk, mean = (spectral.gather(attrgetter(name)) for name in ("shrunk", "mean"))
    gains = spectral.gather(attrgetter("gains")) * np.sqrt(solver.values)
    for rows in whole_sets(reduction, solver, labels):
        errors = np.empty_like(rows.y)
        for some in spans(len(shrunk), 1 + thresholds.piece_cells // max(1, rows.left.size)):
            own = shrunk[some], solver.z[some, None], rows.remainder.T[some, :, None]
            errors[:, some] = set_errors(solver, rows, *own)[..., 0].T
        yield rows, errors, mean.T - gains.T * (rows.left.T @ errors)


def _by_refits(solution: Solution, folds: Folds, labels: Indices) -> Iterator[_LeftOut]:
    """For folds of more rows than there are columns: a pass for their sums, and one to predict."""
    reduction, solver, spectral = solution
    alone = replace(reduction, sides=[solver.side], solved=[solver], pending=())
    fits = {
        fold.label: fold.coefficients(solver, spectral.choice.penalty)
        for fold in chain.from_iterable(fold_statistics(alone, folds, folds.seed))
    }
    for tile in all_rows(reduction, solver):
        own = labels[tile.positions]
        for label in np.unique(own[own >= 0]).tolist():
            rows, (fixed, coordinates) = tile.take(own == label), fits[label]
            left = solver.z.T - np.sqrt(solver.values)[:, None] * coordinates
            yield rows, rows.remainder + rows.left @ left - rows.fixed @ fixed, coordinates


class _ScoresOfX:
    """Gives some rows of X alone, centred and scaled, times their part of V.

    U has all the columns, free of the covariates. So those are put back, and the terms taken out.
    Wide data takes a cheap pass for that.
    """

    def __init__(self, solution: Solution) -> None:
        reduction, solver, standard = solution.reduction, solution.eigen, solution.standardisation
        terms, n_columns = reduction.training.whole_terms(), reduction.layout.n_columns
        of_terms = np.arange(n_columns) >= reduction.training.x_shape[1]
        removed = (
            np.vstack([standard.x_centre * of_terms, standard.x_loadings]) * standard.multiplier
        )
        self._roots, self._restored = np.sqrt(solver.values), np.zeros((len(removed), solver.rank))
        if removed.any():
            self._restored = solver.coordinates_of(reduction, removed.T).T
        # An individual that is left out with all its records has no effect of its own.
        self._terms = [
            (term, _term_vectors(solver, term, columns))
            for term, columns in zip(terms, spans_of(terms, n_columns), strict=True)
            if term.kind != "individual"
        ]

    def __call__(self, rows: Rows, whitened: Floats) -> Floats:
        scores = rows.left * self._roots / np.sqrt(rows.weights)[:, None]
        scores += self._restored[0] + whitened @ self._restored[1:]
        for term, vectors in self._terms:
            scores -= term.matrix(np.asarray(term.codes)[rows.positions]) @ vectors
        return scores


def _term_vectors(solver: Solver, term: Term, columns: slice) -> Floats:
    """A term's rows of V, in the data's units. Even wide data needs no pass for those."""
    scales = solver.standardisation.multiplier[columns, None]
    if not isinstance(side := solver.side, Dual):
        return scales * solver.vectors[columns]
    weighted = term.matrix(np.asarray(term.codes)[side.design.kept]) * side.design.root
    return scales**2 * (weighted.T @ solver.vectors) / np.sqrt(solver.values)
