"""How well each set of training rows is predicted from all the others, at a fit's penalties.

A correlation is that of y with X's part of its prediction, once the covariates' fitted part is
taken from both. So neither the covariates nor a random term can make the markers seem accurate.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from bigridge.arrays import DataFrame, Floats, Indices, spans
from bigridge.blocks.source import ROWS
from bigridge.errors import BigridgeError
from bigridge.inputs.terms import Term, spans_of
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.results.table import by_response
from bigridge.solvers.left_out_sets import all_rows, set_errors, whole_sets
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.rows import Rows
from bigridge.solvers.side import Dual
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
    terms, sums = _term_scores(solution), np.zeros((len(solver.responses), folds.count, N_SUMS))
    for rows, errors, coordinates in left_out:
        weights, root = rows.weights[:, None], np.sqrt(rows.weights)[:, None]
        a = rows.y - standard.y_centre - rows.fixed[:, int(standard.intercept) :] / root @ effects
        b = a - errors / root - sum(each(rows.positions) @ coordinates for each in terms)
        parts = [weights * each for each in (1 + 0 * a, a, b, a * a, b * b, a * b)]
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
    (statistics,) = fold_statistics(alone, folds, folds.seed)
    fits = {fold.label: fold.coefficients(solver, spectral.choice.penalty) for fold in statistics}
    for tile in all_rows(reduction, solver):
        own = labels[tile.positions]
        for label in np.unique(own[own >= 0]).tolist():
            rows, (fixed, coordinates) = tile.take(own == label), fits[label]
            left = solver.z.T - np.sqrt(solver.values)[:, None] * coordinates
            yield rows, rows.remainder + rows.left @ left - rows.fixed @ fixed, coordinates


def _term_scores(solution: Solution) -> Sequence[Callable[[Indices], Floats]]:
    """For each random term, what gives some rows' Z times its rows of V, in the data's units.

    An individual's own term is not among them: left out with all its records, its effect is 0.
    """
    reduction, solver, _ = solution
    terms, scores = reduction.training.whole_terms(), []
    for term, columns in zip(terms, spans_of(terms, reduction.layout.n_columns), strict=True):
        if term.kind == "individual":
            continue
        codes, scales = np.asarray(term.codes), solver.standardisation.multiplier[columns, None]
        if isinstance(side := solver.side, Dual):
            weighted = term.matrix(codes[side.design.kept]) * side.design.root
            vectors = scales * (weighted.T @ solver.vectors) / np.sqrt(solver.values)
        else:
            vectors = solver.vectors[columns]
        scores.append(partial(_scores, term, scales * vectors))
    return scores


def _scores(term: Term, vectors: Floats, positions: Indices) -> Floats:
    return term.matrix(np.asarray(term.codes)[positions]) @ vectors
