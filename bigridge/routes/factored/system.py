"""A cohort's Gram matrix between the pass and the basis: ready to be diagonalised, or factored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Floats, Indices
from bigridge.design.frame import Frame
from bigridge.errors import BigridgeError
from bigridge.numerics.cholesky import factor_shifted
from bigridge.numerics.rounding import Rounding
from bigridge.routes.basis import Basis
from bigridge.routes.factored.solution import FactoredCohort, Solution
from bigridge.routes.regression import Regression
from bigridge.spectrum.spectrum import Spectrum

LARGE_ORDER = 1500
"""From here up an eigensolve costs enough, in time and in memory, to be worth avoiding."""


def suits_single(size: float) -> bool:
    """Whether float32 has the range to factor a matrix whose eigenvalues are of this size."""
    return 1e-20 < size < 1e30


@dataclass(frozen=True)
class System(ABC):
    """M is X̃ᵀX̃ or X̃X̃ᵀ, whichever the route gathered. The statistics behind it stay as they are.

    Attributes:
        responses: Their positions in y, (q,).
        eps: The unit roundoff of the products.
    """

    responses: Indices
    frame: Frame
    eps: float

    @property
    @abstractmethod
    def rounding(self) -> Rounding:
        """That of M."""

    @property
    @abstractmethod
    def order(self) -> int: ...

    @abstractmethod
    def write(self, out: Block, lift: float = 0.0) -> float:
        """Put M in the lower triangle of `out`; return the norm of what was subtracted to form it.

        The null space that the frame implies gets the eigenvalue `lift`.
        """

    @abstractmethod
    def diagonalised(self, aside: IO[bytes] | None) -> Basis:
        """With every eigenvector. `aside` is as in `positive_eigensystem`."""

    # For a fit of its only response without eigenvectors

    @property
    @abstractmethod
    def full_rank(self) -> int:
        """That of M, if it has no other null space."""

    @property
    @abstractmethod
    def start(self) -> Floats:
        """The vector, (order, 1), in whose Krylov space the solution lies at every penalty."""

    @abstractmethod
    def forms(self, values: Floats, first: Floats) -> tuple[Floats, Floats]:
        """z (1, k) and ρ (1,), given `start` along each of k Ritz vectors."""

    @abstractmethod
    def factored(self, solution: Solution) -> Basis:
        """The basis that the solution's Ritz vectors make."""

    def cohort(self, solution: Solution) -> FactoredCohort:
        values, resolution = solution.values, solution.resolution
        z, rho = self.forms(values, solution.first)
        return FactoredCohort(
            self.responses, self.frame, values, z, rho, resolution, solution, self.full_rank
        )

    def spectrum(self, solution: Solution) -> Spectrum:
        """That of the restricted evidence."""
        return self.cohort(solution).spectra(True)[0]

    def require_room(self, regression: Regression, dtype: DTypeLike = float) -> None:
        size = self.order**2 * np.dtype(dtype).itemsize
        regression.require_room(f"A Cholesky factor of order {self.order:,}", size)

    def factor(self, regression: Regression, penalty: float, dtype: DTypeLike = float) -> Block:
        """L, where LLᵀ = M + λI. It is as large as M, so it is made for each use and not kept."""
        self.require_room(regression, dtype)
        factor = np.empty((self.order, self.order), dtype)
        with regression.on_all_threads():
            self.write(factor)
            if not factor_shifted(factor, penalty):
                raise BigridgeError(
                    f"At the penalty {penalty:g}, rounding leaves the Gram matrix indefinite. Use "
                    'a larger penalty, or precision="double".'
                )
        return factor
