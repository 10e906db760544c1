"""X̃X̃ᵀ as an operator: each product with a block of vectors is one pass, and it is never formed."""

import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np

from bigridge.arrays import Floats
from bigridge.engine.executor import Total
from bigridge.engine.schedule import Footprint
from bigridge.errors import AccuracyWarning
from bigridge.numerics.lanczos import conjugate_gradients
from bigridge.routes.regression import Regression
from bigridge.routes.wide.design import Design, TrainingColumns

_MAX_SOLVE_PASSES = 300


class Kernel:
    """`held_bytes` is what its caller keeps in memory during a pass."""

    def __init__(self, regression: Regression, design: Design, held_bytes: int = 0) -> None:
        self._regression, self._design, self._held_bytes = regression, design, held_bytes
        self._fixed = design.fixed_directions()
        self.passes = 0

    def project(self, vectors: Floats) -> Floats:
        """Remove the unpenalised columns from `vectors` (n, k)."""
        return vectors - self._fixed @ (self._fixed.T @ vectors)

    def times(self, vectors: Floats) -> Floats:
        line = 16 * vectors.shape[1]
        footprint = Footprint(
            shared=self._held_bytes, per_task=2 * vectors.nbytes, per_tile_line=line
        )
        self.passes += 1
        reader, blocks, schedule = self._design.plan_pass(self._regression, footprint)
        job = partial(_kernel_job, reader, self.project(vectors) * self._design.root)
        total = schedule.executor(f"Pass {self.passes + 1}").fold(job, blocks)
        return self.project(total.value * self._design.root)

    def solve(self, right: Floats, penalty: float, tolerance: float) -> Floats:
        """(X̃X̃ᵀ + λI)⁻¹ right, in a pass for each step of conjugate gradients."""
        solution, residual = conjugate_gradients(
            lambda vectors: self.times(vectors) + penalty * vectors,
            self.project(right),
            tolerance,
            _MAX_SOLVE_PASSES,
        )
        if residual > tolerance:
            warnings.warn(
                f"A solve stopped at a relative residual of {residual:.0e} after "
                f"{_MAX_SOLVE_PASSES} passes. Use a larger penalty, or an exact method.",
                AccuracyWarning,
                stacklevel=2,
            )
        return solution


def _kernel_job(reader: TrainingColumns, vectors: Floats, blocks: Iterable[slice]) -> Total:
    total, multiplier = Total(np.zeros_like(vectors)), reader.design.frame.multiplier
    for columns, tile in reader.tiles(blocks, sparse=True):
        total.value += tile @ (tile.T @ vectors * multiplier[columns, None] ** 2)
    return total
