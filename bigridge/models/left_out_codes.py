"""A classifier's leave-one-out codes: for all its rows, or a bounded sample of each class."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices, restoring_order, shifted, span_length, spans
from bigridge.engine.budget import project, reserving
from bigridge.models.calibration import code_of_each_class
from bigridge.results.cautions import warn_caller
from bigridge.results.posterior import Posterior
from bigridge.results.smoother import Smoother, rows_of
from bigridge.results.solution import Solution
from bigridge.solvers.rows import Rows, RowsBySolver
from bigridge.thresholds import thresholds

_LEAST_CLASS_SAMPLE = 16
_SAMPLE_COPIES = 5  # while it is ranked, and while the scale is fitted to it
_VANISHING_PENALTY = 1e-8  # as a share of the least eigenvalue


def left_out_codes(posterior: Posterior) -> tuple[Floats, Indices, Floats]:
    """Codes (m, classes), and the rows' classes and weights (m,). No pass if wide; one if tall."""
    if posterior.rule in ("generalized", "hk"):
        warn_caller(
            f'penalty="{posterior.rule}" tunes every component on all the rows, so leaving one out '
            'flatters it, and the probabilities may be overconfident. Use penalty="mml".'
        )
    reduction, solutions = posterior.reduction, posterior.solutions(whole=True)
    n_classes = max(2, reduction.layout.n_responses)
    order = restoring_order(each.responses for each in solutions)
    job, rows = partial(_leave_out, list(map(_smoother_for, solutions)), order), rows_of(solutions)
    size = max(_LEAST_CLASS_SAMPLE, thresholds.calibration_codes // n_classes**2)
    row_bytes = 8 * (n_classes + 2)
    sample_bytes = _SAMPLE_COPIES * row_bytes * min(reduction.n_rows, size * n_classes)
    with reserving(sample_bytes):
        tiles = rows.map(job, row_bytes, "Calibrating")
        sample = _sample(tiles, n_classes, size, np.random.default_rng(reduction.options.seed))
    project("Calibrating", sample_bytes, reduction.resources(portable=False))
    return sample[:, 2:], sample[:, 0].astype(np.intp), sample[:, 1]


def _smoother_for(solution: Solution) -> Smoother:
    """Where λ = 0 interpolates, a residual over 1 - leverage is 0/0, so this takes the limit."""
    smoother, values = Smoother.of(solution), solution.solver.values
    if smoother.mean_slack is not None:
        return smoother
    least = _VANISHING_PENALTY * values.min(initial=np.inf) / values
    return replace(smoother, shrunk=np.maximum(smoother.shrunk, least))


def _codes(smoother: Smoother, rows: Rows) -> tuple[Floats, Floats]:
    """The true codes and the left-out ones, each (b, q); NaN where the others cannot predict."""
    weighted, slack = smoother.residuals(rows)
    return rows.y, rows.y - weighted / np.sqrt(rows.weights)[:, None] / slack


def _leave_out(smoothers: Sequence[Smoother], order: Indices, tile: RowsBySolver) -> Floats:
    """Each row's class, weight and left-out codes, (b, 2 + classes). Solvers keep the same rows."""

    def by_class(columns: Sequence[Floats]) -> Floats:
        codes = np.hstack(columns)[:, order]
        return code_of_each_class(codes[:, 0] if len(order) == 1 else codes)

    _, parts = tile
    pairs = [_codes(smoother, rows) for smoother, rows in zip(smoothers, parts, strict=True)]
    signs, codes = map(by_class, zip(*pairs, strict=True))
    table = np.column_stack([signs.argmax(axis=1), parts[0].weights, codes])
    return table[np.isfinite(codes).all(axis=1)]


def _sample(
    tiles: Iterable[Floats], n_classes: int, size: int, generator: np.random.Generator
) -> Floats:
    """Priority sampling within each class, so that rare classes and heavy rows are all kept.

    A row's priority is its weight over a uniform draw. Those of highest priority stay, and one
    lighter than the first that went takes that priority as its weight, which leaves sums unbiased.
    """
    spare = size // 4
    held = np.empty((n_classes, size + 1 + spare, n_classes + 3))
    counts, totals = np.zeros(n_classes, np.intp), np.zeros(n_classes)

    def keep_highest(label: int) -> Floats:
        highest = np.argsort(-held[label, : counts[label], -1])[: size + 1]
        counts[label] = len(highest)
        held[label, : len(highest)] = held[label, highest]
        return held[label, : len(highest)]

    for tile in tiles:
        labels = tile[:, 0].astype(np.intp)
        totals += np.bincount(labels, tile[:, 1], n_classes)
        ranked = np.c_[tile, tile[:, 1] / (1 - generator.random(len(tile)))]
        for label in np.unique(labels):
            own = ranked[labels == label]
            for part in spans(len(own), spare):
                if counts[label] + span_length(part) > held.shape[1]:
                    keep_highest(label)
                held[label, shifted(part, counts[label] - part.start)] = own[part]
                counts[label] += span_length(part)
    kept = list(map(keep_highest, range(n_classes)))
    for rows, total in zip(kept, totals, strict=True):
        if len(rows) > size:
            weights = np.maximum(rows[:size, 1], rows[size, -1])
            rows[:size, 1] = weights * total / weights.sum()
    return np.vstack([rows[:size, :-1] for rows in kept])
