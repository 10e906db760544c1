"""A design's Gram matrix M as an operator: each product with a block of vectors is one pass."""

import warnings
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.design.design import PASS_COPIES, Design, Lines, changed_source
from bigridge.engine.budget import reserving
from bigridge.engine.repeated import RepeatedPass
from bigridge.errors import AccuracyWarning
from bigridge.numerics.lanczos import conjugate_gradients
from bigridge.routes.regression import Regression

_MAX_SOLVE_PASSES = 300
_SOLVE_COPIES = 7  # of its vectors, in conjugate gradients


class Witness(NamedTuple):
    """Ritz pairs of M, for which VᵀMV = diag(values)."""

    vectors: Floats
    values: Floats
    allowed_error: float


class Operator:
    """Products and solves with one cohort's M.

    Attributes:
        passes: Those made so far, beside the one that measured the columns.
    """

    def __init__(self, regression: Regression, design: Design) -> None:
        self.regression, self.design, self.passes = regression, design, 0
        self._pass: RepeatedPass[Lines] | None = None
        self._witness: Witness | None = None

    def prepare(self, count: int, held: int) -> None:
        """Plan for passes with up to `count` vectors, beside the `held` bytes of the caller."""
        with reserving(held):
            earlier, self._pass = self._pass, self.design.plan_gram_passes(self.regression, count)
        if earlier:
            self._pass.take_over(earlier)

    def solves_at_once(self, wanted: int, further_copies: int) -> int:
        """As many of them as half the budget holds, with the caller's copies of each vector."""
        resources = self.regression.resources(portable=False)
        copies = _SOLVE_COPIES + further_copies + PASS_COPIES + 3 * resources.threads
        return min(wanted, max(1, resources.limit // (16 * self.design.order * copies)))

    def prepare_solves(self, wanted: int, further_copies: int, witness: Witness) -> int:
        """`prepare` for that many, and return it."""
        count, self._witness = self.solves_at_once(wanted, further_copies), witness
        self.prepare(count + 1, 8 * self.design.order * count * (_SOLVE_COPIES + further_copies))
        return count

    def release(self) -> None:
        """Let go of the blocks that were kept."""
        self._pass = None

    def times(self, vectors: Floats, single: bool = False) -> Floats:
        assert self._pass, "the passes must be prepared"
        return self.design.gram_times(self._pass, vectors, single, f"Pass {self.passes + 2}")

    def solve(self, right: Floats, penalty: float, tolerance: float, at_once: int) -> Floats:
        """(M + λI)⁻¹ right, in a pass for each step of conjugate gradients on each batch."""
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
