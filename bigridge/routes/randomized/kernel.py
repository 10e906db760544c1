"""X̃X̃ᵀ as an operator: each product with a block of vectors is one pass, and it is never formed."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np

from bigridge.arrays import Floats
from bigridge.engine.executor import Total
from bigridge.engine.schedule import Footprint
from bigridge.errors import AccuracyWarning
from bigridge.numerics.lanczos import conjugate_gradients
from bigridge.routes.reduction import Cohort, Reduction, WideBasis
from bigridge.routes.wide.columns import TrainingColumns, plan_training_pass

_MAX_SOLVE_PASSES = 300


class Kernel:
    """Of a wide cohort, whose basis need not have its vectors yet."""

    def __init__(self, reduction: Reduction, cohort: Cohort, held_bytes: int = 0) -> None:
        assert isinstance(cohort.basis, WideBasis)
        self._reduction, self._cohort, self._held_bytes = reduction, cohort, held_bytes
        self.root = np.sqrt(cohort.basis.weights)[:, None]
        self._fixed = cohort.basis.fixed_directions(cohort.frame.intercept)
        self.passes = 0

    def project(self, vectors: Floats) -> Floats:
        """Remove the unpenalised columns from `vectors` (n, k)."""
        return vectors - self._fixed @ (self._fixed.T @ vectors)

    def times(self, vectors: Floats) -> Floats:
        footprint = Footprint(self._held_bytes, 2 * vectors.nbytes, 16 * vectors.shape[1])
        self.passes += 1
        reader, blocks, executor = plan_training_pass(
            self._reduction, self._cohort, footprint, f"Pass {self.passes + 1}"
        )
        total = executor.fold(
            partial(_kernel_job, reader, self.project(vectors) * self.root), blocks
        )
        return self.project(total.value * self.root)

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
    total = Total(np.zeros_like(vectors))
    for columns, tile in reader.operators(blocks):
        total.value += tile @ (tile.T @ vectors * reader.frame.multiplier[columns, None] ** 2)
    return total
