"""Leave out a set of rows S with no refit: its errors are (I - H_SS)⁻¹ times its residuals."""

import math
from collections import defaultdict
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, cast

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.design.regression import Regression
from bigridge.solvers.rows import LEAST_SLACK, Rows
from bigridge.solvers.solver import Solver
from bigridge.solvers.training_rows import training_rows

_TITLE = "Leaving rows out"
_COPIES = 6  # of a set's own matrix


def all_rows(regression: Regression, solver: Solver) -> Iterator[Rows]:
    """Yield the rows that one solver keeps, a tile at a time. Tall data takes a pass."""
    tiles = training_rows(regression, [solver]).map(itemgetter(1), _row_bytes(solver), _TITLE)
    return (rows for (rows,) in cast(Any, tiles) if len(rows.positions))


def whole_sets(regression: Regression, solver: Solver, labels: Indices) -> Iterator[Rows]:
    """Yield each set's rows, once they have all been read. `labels` are those of all X's rows.

    A row with a negative label is in no set.
    """
    rows, ends = np.flatnonzero(labels >= 0), np.zeros(labels.max() + 1, np.intp)
    ends[labels[rows]] = rows
    counts = np.bincount(labels[rows])
    waiting = np.cumsum((labels >= 0) - np.bincount(ends, counts, len(labels))).max() + counts.max()
    size = int(waiting) * _row_bytes(solver) + 8 * _COPIES * int(counts.max()) ** 2
    regression.require_room(_TITLE, size, ", or put the rows that go together next to each other")
    pending: dict[int, list[Rows]] = defaultdict(list)
    for tile in all_rows(regression, solver):
        own = labels[tile.positions]
        for label in np.unique(own[own >= 0]).tolist():
            pending[label].append(tile.take(own == label))
        for label in [at for at in pending if ends[at] <= tile.positions[-1]]:
            yield _joined(pending.pop(label))
    yield from map(_joined, pending.values())


def set_errors(solver: Solver, rows: Rows, shrunk: Floats, z: Floats, remainder: Floats) -> Floats:
    """√w times the errors (k, b, q) of a set that is left out, at k sets of s (k, r).

    `z` is (k or 1, q, r) and `remainder` is (k or 1, b, q). Where the set alone determines a
    covariate, that is fitted to it.
    """
    unfixed = np.eye(len(rows.weights)) - rows.fixed @ rows.fixed.T
    values, vectors = np.linalg.eigh(unfixed)
    absorbed = vectors[:, values <= LEAST_SLACK]
    # Beside a tiny s, the rounding in what U does not reach would decide the errors.
    values, vectors = np.linalg.eigh(unfixed - rows.left @ rows.left.T)
    vectors = vectors * (values > math.sqrt(solver.bounds.eps))
    scaled = rows.left * shrunk[:, None]
    slack = scaled @ rows.left.T + (vectors * values) @ vectors.T + absorbed @ absorbed.T
    return np.linalg.solve(slack, scaled @ z.mT + vectors @ (vectors.T @ remainder))


def _row_bytes(solver: Solver) -> int:
    return 8 * (solver.rank + solver.standardisation.n_fixed + 2 * len(solver.responses) + 4)


def _joined(parts: list[Rows]) -> Rows:
    return Rows._make(map(np.concatenate, zip(*parts, strict=True)))
