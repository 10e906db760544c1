"""How finely a solver resolves its spectrum, and so which fits it can be trusted with."""

from dataclasses import dataclass

import numpy as np

from bigridge.arrays import EPS, Floats

_LARGEST_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True)
class RoundingBounds:
    """Rounding perturbs X̃ᵀX̃ by `floor` in a Gram matrix, and X̃ by `root_floor` in TSQR.

    Attributes:
        smallest: The least eigenvalue kept.
        deficient: Whether some were dropped as zero, which they are only to within rounding.
        eps: The unit roundoff of the products.
    """

    floor: float
    smallest: float
    deficient: bool
    root_floor: float = 0.0
    eps: float = EPS

    def solve_error(self, penalty: Floats | float, misfit: Floats | float = 0.0) -> Floats:
        """About the relative error of the coefficients; `misfit` is ‖residual‖ / ‖β̃‖."""
        hidden = self.deficient & (penalty > 0)  # at 0 the dropped directions take no part
        least = np.where(hidden, penalty, self.smallest + penalty)
        return (self.floor + self.root_floor * misfit) / least + self.root_floor / np.sqrt(least)


def clean_residuals(rho: Floats, rounding: Floats, y_squares: Floats) -> Floats:
    """Set to 0 each ρ (q,) that is no more than its rounding error."""
    return np.where(rho > np.minimum(16 * rounding, _LARGEST_ROUNDING_SHARE * y_squares), rho, 0.0)
