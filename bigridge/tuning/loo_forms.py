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
from bigridge.engine.budget import comfortable
from bigridge.engine.footprint import Footprint
from bigridge.numerics.blas import add_gram
from bigridge.routes.basis import HELD_TILE_LENGTH, Basis
from bigridge.routes.reduction import Reduction
from bigridge.routes.rows import Rows

_RESPONSES_AT_ONCE = 512
_MOST_CANCELLATION = 1e3  # so that a score keeps thirteen digits


def sums_by_forms(reduction: Reduction, basis: Basis, shrunk: Floats) -> tuple[Floats, float]:
    """A cohort's sums of squares (q, G) at G sets of s, and the weight of the rows in them.

    The sums are NaN at a penalty where a form would be slower or less exact, or has no room.
    """
    cohort, weight = basis.cohort, 0.0
    (q, r), n = cohort.z.shape, cohort.frame.n_rows
    squares = np.full((q, len(shrunk)), np.nan)
    footprint = Footprint(per_task=8 * r * (r + _RESPONSES_AT_ONCE), per_tile_line=16 * r)
    local = reduction.resources(portable=False)
    size = footprint.per_task + 2 * min(n, HELD_TILE_LENGTH) * footprint.per_tile_line
    is_faster = basis.row_passes == 0 and r >= cohort.frame.dimension and q > r
    if not is_faster or size > comfortable(local.limit, local):
        return squares, weight
    rows = basis.training_rows(reduction, [basis.without_responses()])
    for column, fractions in zip(squares.T, shrunk, strict=True):
        form = rows.fold(partial(_Form, fractions), footprint, "Leaving one out")
        if form.keeps_its_digits:
            column[:], weight = form.at(cohort.z), form.weight
        del form  # before the next takes its room
    return squares, weight


class _Form:
    """The lower triangle of T, at one set of s."""

    def __init__(self, shrunk: Floats) -> None:
        self._shrunk = shrunk
        self._lower = np.zeros((len(shrunk), len(shrunk)))
        self._least_inflation = np.inf
        self.weight = 0.0

    def add(self, cohort: int, rows: Rows) -> None:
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
        slabs = (z[span] for span in spans(len(z), _RESPONSES_AT_ONCE))
        return np.concatenate(
            [np.vecdot(dtrmm(2.0, self._lower.T, each.T).T, each) for each in slabs]
        )
