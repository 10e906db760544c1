"""How finely a summary resolves its spectrum, and so which fits it can be trusted with."""

from dataclasses import dataclass

import numpy as np

from bigridge.arrays import EPS, TOLERANCE, Floats, Mask
from bigridge.routes.options import Options
from bigridge.spectrum.spectrum import PerResponse

SINGLE_TOLERANCE = 1e-4
"""What stands for `TOLERANCE` when single precision was asked for."""

_LARGEST_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True)
class Resolution:
    """Rounding perturbs X̃ᵀX̃ by `floor` on the Gram route, and X̃ by `root_floor` on TSQR.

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

    def solve_error(self, penalty: PerResponse, misfit: PerResponse = 0.0) -> PerResponse:
        """About the relative error of the coefficients; `misfit` is ‖residual‖ / ‖β̃‖."""
        hidden = self.deficient & (penalty > 0)  # at 0 the dropped directions take no part
        least = np.where(hidden, penalty, self.smallest + penalty)
        return (self.floor + self.root_floor * misfit) / least + self.root_floor / np.sqrt(least)


def tolerance_of(options: Options) -> float:
    return SINGLE_TOLERANCE if options.precision == "single" else TOLERANCE


def clean_residuals(rho: Floats, rounding: Floats, y_squares: Floats) -> Floats:
    """Set to 0 each ρ (q,) that is no more than its rounding error."""
    return np.where(rho > np.minimum(16 * rounding, _LARGEST_ROUNDING_SHARE * y_squares), rho, 0.0)


def explained_by_covariates(left: Floats, y_squares: Floats, squared: bool) -> Mask:
    """Which responses (q,) are constant, or keep only rounding once the covariates are removed.

    `squared` says that what is `left` came from a difference of sums of squares.
    """
    return (y_squares == 0) | (left <= (16 * EPS) ** (1 if squared else 2) * y_squares)
