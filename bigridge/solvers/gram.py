"""A Gram matrix between the pass and the solver: ready to be diagonalised, or to be factored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import IO

from bigridge.arrays import Block, Floats, Indices
from bigridge.design.standardisation import Standardisation
from bigridge.engine.resources import Resources
from bigridge.files import Scratch
from bigridge.numerics.rounding import Rounding
from bigridge.numerics.threads import blas_threads
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.side import Side
from bigridge.thresholds import thresholds

FASTEST_MATRICES = 4
"""What the fastest eigensolve holds: the matrix, LAPACK's copy of it, and its workspace."""


@dataclass(frozen=True, eq=False)
class Gram(ABC):
    """M, which is X̃ᵀX̃ or X̃X̃ᵀ, from statistics that stay as they are.

    Attributes:
        eps: The unit roundoff of the products.
    """

    side: Side
    eps: float

    @property
    def standardisation(self) -> Standardisation:
        return self.side.standardisation

    @property
    @abstractmethod
    def rounding(self) -> Rounding:
        """What rounding has done to M."""

    @property
    @abstractmethod
    def lines(self) -> Indices:
        """The entries of the side's vectors that M has: it leaves out constant columns."""

    @property
    def order(self) -> int:
        return len(self.lines)

    @abstractmethod
    def write(self, out: Block, lift: float = 0.0) -> float:
        """Put M in the lower triangle of `out`; return the norm of what was subtracted to form it.

        The null space that the standardisation implies gets the eigenvalue `lift`.
        """

    @abstractmethod
    def diagonalised(self, aside: IO[bytes] | None) -> EigenSolver:
        """Make the eigensolve of this matrix. `aside` is as in `positive_eigensystem`."""

    @property
    @abstractmethod
    def start(self) -> Floats:
        """The right-hand sides (order, q), in whose Krylov space each solution lies."""

    @abstractmethod
    def along_ritz_vectors(self, values: Floats, first: Floats) -> tuple[Floats, Floats]:
        """z (1, k) and ρ (1,), given a lone response's `start` along each of k Ritz vectors."""

    @abstractmethod
    def for_side(self, vectors: Floats) -> Floats:
        """M's `vectors`, which may be overwritten, in the side's own space."""


def diagonalised(grams: Iterable[Gram], resources: Resources) -> Iterator[EigenSolver]:
    """Diagonalise each in the room that the vectors of those before it leave."""
    free = resources.free
    for gram in grams:
        matrix = 8 * gram.order**2
        is_ample = gram.order < thresholds.large_order or free >= FASTEST_MATRICES * matrix
        with blas_threads(resources.threads), nullcontext() if is_ample else _scratch() as aside:
            solver = gram.diagonalised(aside)
        free -= matrix
        yield solver


@contextmanager
def _scratch() -> Iterator[IO[bytes]]:
    scratch = Scratch()
    with scratch.writing() as folder, (folder / "reflectors").open("w+b") as file:
        yield file
