"""M = X̃ᵀX̃ or X̃X̃ᵀ as an operator: each product with a block of vectors is one pass."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, spans
from bigridge.blocks.source import Source
from bigridge.engine.budget import reserving
from bigridge.engine.executor import Total
from bigridge.engine.repeated import Loader, RepeatedPass
from bigridge.engine.resources import Resources
from bigridge.engine.schedule import Footprint, schedule_pass
from bigridge.errors import AccuracyWarning
from bigridge.formats.rechunk import arrange
from bigridge.numerics.lanczos import conjugate_gradients
from bigridge.numerics.lines import Lines, sparse_width
from bigridge.numerics.products import CACHED_CELLS
from bigridge.routes.frame import Frame
from bigridge.routes.regression import Regression
from bigridge.routes.training import changed_source

_MAX_SOLVE_PASSES = 300
_SOLVE_COPIES = 7  # of its vectors, in conjugate gradients
_PASS_COPIES = 3  # on their way to the tasks and back
_ENTRIES_PER_CELL = 8  # of a sparse block, for each cell of a vector that it adds to


class Witness(NamedTuple):
    """Ritz pairs of M, for which VᵀMV = diag(values)."""

    vectors: Floats
    values: Floats
    allowed_error: float


class Operator(ABC):
    """For one cohort, whose frame is known.

    Attributes:
        axis: The one along which X is read: the rows for X̃ᵀX̃, and the columns for X̃X̃ᵀ.
        passes: Those made so far, beside the one that measured the columns.
    """

    axis: ClassVar[int]

    def __init__(self, regression: Regression, frame: Frame) -> None:
        self.regression, self.frame, self.passes = regression, frame, 0
        self._pass: RepeatedPass[Lines] | None = None
        self._witness: Witness | None = None
        self._is_sparse = regression.training.source("x").is_sparse

    @property
    @abstractmethod
    def order(self) -> int:
        """The length of its vectors."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """That of the space on which `project` puts them."""

    @abstractmethod
    def project(self, vectors: Floats) -> Floats:
        """Remove from `vectors` (order, k) the directions that the model does not have."""

    def prepare(self, count: int, held: int) -> None:
        """Plan for passes with up to `count` vectors, beside the `held` bytes of the caller."""
        x, earlier = self.regression.training.source("x"), self._pass
        with reserving(held):
            resources = self.regression.resources(self._is_portable(x))
        footprint = self._with_reading(product_footprint(x, self.axis, count))
        schedule = schedule_pass(x, self.axis, footprint, resources)
        x, blocks = arrange(x, schedule)
        size = keepable_bytes(x, resources)
        self._pass = RepeatedPass(self._loader(x), blocks, schedule, size)
        if earlier:
            self._pass.take_over(earlier)

    def solves_at_once(self, wanted: int, further_copies: int) -> int:
        """As many of them as half the budget holds, with the caller's copies of each vector."""
        resources = self.regression.resources(portable=False)
        copies = _SOLVE_COPIES + further_copies + _PASS_COPIES + 3 * resources.threads
        return min(wanted, max(1, resources.limit // (16 * self.order * copies)))

    def prepare_solves(self, wanted: int, further_copies: int, witness: Witness) -> int:
        """`prepare` for that many, and return it."""
        count, self._witness = self.solves_at_once(wanted, further_copies), witness
        self.prepare(count + 1, 8 * self.order * count * (_SOLVE_COPIES + further_copies))
        return count

    def release(self) -> None:
        """Let go of the blocks that were kept."""
        self._pass = None

    def times(self, vectors: Floats, single: bool = False) -> Floats:
        assert self._pass, "the passes must be prepared"
        scaled = self._before(vectors)
        shipped: Block = scaled.astype("f4") if single else scaled
        if self._is_sparse and sparse_width(*scaled.shape) == 1:
            shipped = np.asfortranarray(scaled)
        job = partial(_products, shipped)
        return self._after(self._pass.fold(job, f"Pass {self.passes + 2}").value, scaled)

    def solve(self, right: Floats, penalty: float, tolerance: float, at_once: int) -> Floats:
        """(M + λI)⁻¹ right, in a pass for each step of conjugate gradients on each batch."""
        solution, worst = np.empty_like(right), 0.0
        for batch in spans(right.shape[1], at_once):
            solution[:, batch], residual = conjugate_gradients(
                lambda vectors: self._witnessed_times(vectors) + penalty * vectors,
                self.project(right[:, batch]),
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

    @abstractmethod
    def _loader(self, x: Source) -> Loader[Lines]:
        """Of X, or of its scratch copy: its centred lines D, and their weights w."""

    @abstractmethod
    def _before(self, vectors: Floats) -> Floats:
        """What Dᵀ diag(w) D is to multiply."""

    @abstractmethod
    def _after(self, products: Floats, scaled: Floats) -> Floats:
        """M times the vectors, from that product with them as they were `scaled`."""

    def _is_portable(self, x: Source) -> bool:
        return x.portable

    def _with_reading(self, footprint: Footprint) -> Footprint:
        """With what is read beside X."""
        return footprint


def product_footprint(x: Source, axis: int, count: int) -> Footprint:
    """Of a pass that multiplies `count` vectors."""
    order = x.shape[1 - axis]
    vectors = 8 * order * count
    if x.is_sparse:
        width = max(sparse_width(order, each) for each in range(1, count + 1))
        return Footprint(
            shared=_PASS_COPIES * vectors,
            per_task=vectors + 8 * order * width,
            per_tile_line=16 * (width + 2),
            best_tile=math.ceil(_ENTRIES_PER_CELL / max(x.density, 1 / x.shape[axis])),
            sparse=True,
            sparse_copies=2,
        )
    # A mask of the gaps, and copies of it and of the rows that count.
    line = order * (2 + x.dtype.itemsize)
    return Footprint(
        shared=_PASS_COPIES * vectors,
        per_task=vectors + 16 * min(CACHED_CELLS, math.prod(x.shape)),
        per_block=lambda length: length * line,
    )


def keepable_bytes(x: Source, resources: Resources) -> int:
    """About what all the blocks of X take once loaded; 0 if they are as quickly read again."""
    if x.is_sparse:
        return x.sparse_bytes(*x.shape) + 32 * sum(x.shape)
    if x.is_at_hand and not resources.client:
        return 0
    cell = 2 if x.calls() else x.dtype.itemsize + (x.dtype.kind == "f")
    return cell * math.prod(x.shape)


def _products(vectors: Block, blocks: Iterable[Lines]) -> Total:
    total = Total(np.zeros_like(vectors, float))
    for lines in blocks:
        lines.add_product(total.value, vectors)
    return total
