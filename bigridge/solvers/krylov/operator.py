"""A design's Gram matrix M as an operator: each product with a block of vectors is one pass."""

import warnings
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.design.design import PASS_COPIES, Design, GroupFactors, WeightedTile
from bigridge.design.regression import Regression
from bigridge.design.training import changed_source
from bigridge.engine.budget import reserving
from bigridge.engine.executor import Job, Total
from bigridge.engine.repeated import RepeatedPass
from bigridge.errors import AccuracyWarning
from bigridge.numerics.lanczos import conjugate_gradients

_MAX_SOLVE_PASSES = 300
_SOLVE_COPIES = 10  # of each vector: seven in conjugate gradients, and three of the caller's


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
        self._pass: RepeatedPass[WeightedTile] | None = None
        self._witness: Witness | None = None

    def prepare(self, count: int, held: int) -> None:
        """Plan for passes with up to `count` vectors, beside the `held` bytes of the caller."""
        with reserving(held):
            earlier, self._pass = self._pass, self.design.plan_gram_passes(self.regression, count)
        if earlier:
            self._pass.take_over(earlier)

    def prepare_solves(self, wanted: int, witness: Witness) -> int:
        """Plan for as many of the `wanted` solves as fit at once, and return that count."""
        count, self._witness = solves_at_once(self.regression, self.design, wanted), witness
        self.prepare(count + 1, 8 * self.design.order * count * _SOLVE_COPIES)
        return count

    def release(self) -> None:
        """Let go of the blocks that were kept."""
        self._pass = None

    def times(
        self, vectors: Floats, single: bool = False, by_group: GroupFactors | None = None
    ) -> Floats:
        return self.design.gram_times(self._prepared, vectors, single, self._title, by_group)

    def fold(self, job: Job[WeightedTile, Total]) -> Floats:
        """Any other sum over the same blocks."""
        return self._prepared.fold(job, self._title).value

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

    @property
    def _prepared(self) -> RepeatedPass[WeightedTile]:
        assert self._pass, "the passes must be prepared"
        return self._pass

    @property
    def _title(self) -> str:
        return f"Pass {self.passes + 2}"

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


def solves_at_once(regression: Regression, design: Design, wanted: int) -> int:
    """The number of solves, up to `wanted`, that half the budget holds."""
    resources = regression.resources(portable=False)
    copies = _SOLVE_COPIES + PASS_COPIES + 3 * resources.threads
    return max(1, min(wanted, resources.limit // (16 * design.order * copies)))
