"""A design's Gram matrix M as an operator: each product with a block of vectors is one pass."""

import warnings
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.design.design import Design, WeightedTile
from bigridge.design.gram_passes import (
    GramPasses,
    GroupFactors,
    Product,
    solve_bytes,
    solves_at_once,
)
from bigridge.design.regression import Regression
from bigridge.design.training import changed_source
from bigridge.engine.executor import Job, Total
from bigridge.errors import AccuracyWarning
from bigridge.numerics.lanczos import conjugate_gradients

_MAX_SOLVE_PASSES = 300


class Witness(NamedTuple):
    """Ritz pairs of M, for which VᵀMV = diag(values)."""

    vectors: Floats
    values: Floats
    allowed_error: float


class Operator:
    """Products and solves with one design's M.

    Attributes:
        passes: Those made so far, beside the one that measured the columns.
    """

    def __init__(self, regression: Regression, design: Design) -> None:
        self.regression, self.design, self.passes = regression, design, 0
        self._passes = GramPasses(regression, [design])
        self._witness: Witness | None = None

    @property
    def title(self) -> str:
        """That of its next pass."""
        return f"Pass {self.passes + 2}"

    def prepare(self, count: int, held: int) -> None:
        """Plan for passes with up to `count` vectors, beside the `held` bytes of the caller."""
        self._passes.prepare(count, held)

    def prepare_solves(self, wanted: int, witness: Witness) -> int:
        """Plan for as many of the `wanted` solves as fit at once, and return that count."""
        count, self._witness = solves_at_once(self.regression, self.design.order, wanted), witness
        self.prepare(count + 1, solve_bytes(self.design.order, count))
        return count

    def release(self) -> None:
        """Let go of the blocks that were kept."""
        self._passes.release()

    def times(
        self, vectors: Floats, single: bool = False, by_group: GroupFactors | None = None
    ) -> Floats:
        return self._passes.times([Product(0, vectors, single, by_group)], self.title)[0]

    def fold(self, job: Job[WeightedTile, Total]) -> Floats:
        """Any other sum over the same blocks."""
        return self._passes.fold(job, self.title)

    def solve(self, right: Floats, penalty: float, tolerance: float, at_once: int) -> Floats:
        """Return (M + λI)⁻¹ right. Each step of conjugate gradients on each batch is a pass."""
        solution, worst = np.empty_like(right), 0.0
        for batch in spans(right.shape[1], at_once):
            solution[:, batch], residual = conjugate_gradients(
                lambda vectors: self._witnessed_times(vectors) + penalty * vectors,
                self.design.project(right[:, batch]),
                tolerance,
                _MAX_SOLVE_PASSES,
            )
            worst = max(worst, residual)
        if worst > tolerance:
            warnings.warn(
                f"A solve stopped at a relative residual of {worst:.0e} after "
                f"{_MAX_SOLVE_PASSES} passes. Use a larger penalty, or an exact method.",
                AccuracyWarning,
                stacklevel=2,
            )
        return solution

    def _witnessed_times(self, vectors: Floats) -> Floats:
        """A pass of a solve. The first also checks that M is the one that was summarised."""
        witness, self._witness = self._witness, None
        if witness:
            vectors = np.column_stack([vectors, witness.vectors.sum(axis=1)])
        images = self.times(vectors)
        self.passes += 1
        if not witness:
            return images
        error = np.abs(witness.vectors.T @ images[:, -1] - witness.values).max(initial=0)
        if not error <= witness.allowed_error:
            raise changed_source("some columns have other values")
        return images[:, :-1]
