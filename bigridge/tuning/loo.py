"""Leave-one-out cross-validation, exactly and without refitting (Allen 1974)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats
from bigridge.engine.schedule import Footprint
from bigridge.errors import BigridgeError
from bigridge.routes.reduction import Reduction
from bigridge.routes.rows import Rows
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Shrinkage
from bigridge.tuning.grids import choices_from, penalty_grids

_SMALLEST_SLACK = 1e-30


def loo(reduction: Reduction, *, grid: ArrayLike | None = None) -> list[Choice]:
    """Minimise Σ wᵢ (residualᵢ / (1 - hᵢ))² / Σ wᵢ. No pass if wide; one if tall.

    The unpenalised columns are refitted without each row; the scaling and imputation stay.
    """
    grids = penalty_grids(reduction, grid)
    tables = []
    for cohort, penalties in zip(reduction.cohorts, grids, strict=True):
        tables.append((Shrinkage(cohort.eigenvalues, penalties[:, None]).shrunk, cohort.z))
    table_bytes = sum(shrunk.nbytes for shrunk, _ in tables)
    footprint = Footprint(shared=table_bytes, per_tile_line=32 * max(map(len, grids)))
    rows = reduction.training_rows("Cross-validation")
    press = rows.fold(partial(_Press, tables), footprint, "Leaving one out")
    if not all(press.weights):
        raise BigridgeError(
            'No row can be left out: each determines a covariate. Use penalty="mml".'
        )
    sums = zip(press.squares, press.weights, strict=True)
    scores = [squares[:, None] / weight for squares, weight in sums]
    return choices_from(reduction, grids, scores, grid is None)


class _Press:
    """For each cohort, weighted sums of squared leave-one-out residuals, (q, G)."""

    def __init__(self, tables: Sequence[tuple[Floats, Floats]]) -> None:
        self._tables = tables
        self.squares = [np.zeros((len(z), len(shrunk))) for shrunk, z in tables]
        self.weights = np.zeros(len(tables))

    def add(self, cohort: int, rows: Rows) -> None:
        shrunk, all_z = self._tables[cohort]
        slack = rows.left**2 @ shrunk.T
        slack += rows.unreached[:, None]
        inflation = rows.predictable[:, None] / np.maximum(slack, _SMALLEST_SLACK, out=slack)
        for response, z in enumerate(all_z):
            residuals = (rows.left * z) @ shrunk.T
            residuals += rows.remainder[:, response, None]
            residuals *= inflation
            self.squares[cohort][response] += np.einsum("ij,ij->j", residuals, residuals)
        self.weights[cohort] += rows.weights @ rows.predictable

    def absorb(self, other: _Press) -> None:
        self.weights += other.weights
        for mine, theirs in zip(self.squares, other.squares, strict=True):
            mine += theirs
