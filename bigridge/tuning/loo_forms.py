"""Leave-one-out scores as quadratic forms in z, at half the flops of forming the residuals.

Where X can fit any y, row i's leave-one-out residual is cᵢ uᵢᵀ(s z), with cᵢ = 1 / (1 - hᵢ). Their
squares sum to zᵀTz, where T = diag(s) Uᵀ diag(c²) U diag(s). T is symmetric, so a product with one
triangle serves: r² flops for each response, against 2nr. T itself costs nr².
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg.blas import dtrmm

from bigridge.arrays import Floats, spans
from bigridge.blocks.source import COLUMNS
from bigridge.engine.budget import comfortable
from bigridge.engine.footprint import Footprint
from bigridge.numerics.blas import add_gram
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.reduction import Reduction
from bigridge.solvers.rows import Rows
from bigridge.solvers.side import HELD_TILE_LENGTH
from bigridge.solvers.training_rows import training_rows
from bigridge.thresholds import thresholds

_MOST_CANCELLATION = 1e3  # so that a score keeps thirteen digits


def sums_by_forms(
    reduction: Reduction, solver: EigenSolver, shrunk: Floats
) -> tuple[Floats, float]:
    """A pattern's sums of squares (q, G) at G sets of s, and the weight of the rows in them.

    The sums are NaN at a penalty where a form would be slower or less exact, or has no room.
    """
    weight = 0.0
    (q, r), n = solver.z.shape, solver.standardisation.n_rows
    squares = np.full((q, len(shrunk)), np.nan)
    footprint = Footprint(per_task=8 * r * (r + thresholds.forms_at_once), per_tile_line=16 * r)
    local = reduction.resources(portable=False)
    size = footprint.per_task + 2 * min(n, HELD_TILE_LENGTH) * footprint.per_tile_line
    is_faster = reduction.route.axis == COLUMNS and r >= solver.standardisation.dimension and q > r
    if not is_faster or size > comfortable(local.limit, local):
        return squares, weight
    rows = training_rows(reduction, [solver.for_responses(slice(0))])  # which does not pay for y
    for column, fractions in zip(squares.T, shrunk, strict=True):
        form = rows.fold(partial(_Form, fractions), footprint, "Leaving one out")
        if form.keeps_its_digits:
            column[:], weight = form.at(solver.z), form.weight
        del form  # before the next takes its room
    return squares, weight


class _Form:
    """The lower triangle of T, at one set of s."""

    def __init__(self, shrunk: Floats) -> None:
        self._shrunk = shrunk
        self._lower = np.zeros((len(shrunk), len(shrunk)))
        self._least_inflation = np.inf
        self.weight = 0.0

    def add(self, index: int, rows: Rows) -> None:
        inflation = rows.inflation(self._shrunk[None])
        design = rows.left * self._shrunk
        design *= inflation
        add_gram(self._lower, design)
        self._least_inflation = inflation[rows.predictable].min(initial=self._least_inflation)
        self.weight += rows.predictable_weight

    def absorb(self, other: _Form) -> None:
        self._lower += other._lower
        self._least_inflation = min(self._least_inflation, other._least_inflation)
        self.weight += other.weight

    @property
    def keeps_its_digits(self) -> bool:
        """Rounding is about ε Σ Tₖₖ zₖ², and the form is at least min c² Σ sₖ² zₖ²."""
        least = (self._least_inflation * self._shrunk) ** 2
        return self.weight > 0 and bool((self._lower.diagonal() < _MOST_CANCELLATION * least).all())

    def at(self, z: Floats) -> Floats:
        """zᵀTz for each row of z (q, r). It uses up T."""
        np.fill_diagonal(self._lower, self._lower.diagonal() / 2)
        batches = (z[span] for span in spans(len(z), thresholds.forms_at_once))
        return np.concatenate(
            [np.vecdot(dtrmm(2.0, self._lower.T, each.T).T, each) for each in batches]
        )
