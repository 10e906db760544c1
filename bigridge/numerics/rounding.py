"""What rounding has done to a Gram matrix: measured along a few probes, or else bounded.

A pass that multiplies in 32 bits also takes the exact product of its Gram matrix with some fixed
random vectors Ω. The difference is EΩ, where E is the error of every tile's product. So it shows
errors that repeat from tile to tile, and those of rare rows, which a sample of tiles would miss.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bigridge.arrays import EPS, Floats

N_PROBES = 4

_SURE = 4  # standard errors
_MARGIN = 1.25  # for the probes' noise, and since a tuned penalty moves with the errors too


@lru_cache(4)
def rounding_probes(order: int) -> Floats:
    """Ω, (order, N_PROBES): signs that are the same in every process, so that errors add."""
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (order, N_PROBES))
    probes.flags.writeable = False
    return probes


def measured_error(errors: Floats) -> float:
    """About ‖Eβ‖ / ‖β‖ for a β that was not chosen with E in mind, from `errors` = EΩ.

    Each of their rows gives the norm of a row of E. It counts by its size, so that a few bad
    rows are not averaged away.
    """
    largest = np.abs(errors).max(initial=0)
    if not largest:
        return 0.0
    squares = np.mean((errors / largest) ** 2, axis=1)
    return float(_MARGIN * largest * math.sqrt(squares @ squares / squares.sum()))


def growth_of_errors(first: Floats, second: Floats, share: float) -> float:
    """The relative error of a whole pass over that of a `share` of it, from that of its two halves.

    Errors that are independent average out. Where columns have few distinct values they repeat.
    """
    alike = np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) or 1)
    repeating = alike if alike > _SURE / math.sqrt(first.size) else 0.0
    return math.sqrt(repeating + (1 - repeating) * share)


class Rounding(NamedTuple):
    """The rounding of a Gram matrix's products. `size` is its norm before any subtraction.

    Attributes:
        eps: Their unit roundoff.
        measured: What 32-bit products added, by `measured_error`; None if that is not known.
    """

    eps: float = EPS
    measured: float | None = None

    def floor(self, size: float) -> float:
        """About the error of the matrix's product with a unit vector."""
        return self.eps * size if self.measured is None else self.measured + EPS * size

    def cut(self, size: float, order: int) -> float:
        """Up to here an eigenvalue may be only the rounding of the products, or of the solver."""
        # A measured error is a typical one, and the norm of a random matrix is twice that.
        of_products = self.floor(size) * (2 if self.measured is None else 4)
        return max(of_products, EPS * size * max(32, 4 * math.sqrt(order)))
