"""How finely a summary resolves its spectrum, and so which fits it can be trusted with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigridge.arrays import EPS, Floats, Mask

TOLERANCE = 1e-6
"""The relative error above which a result comes with an AccuracyWarning."""

_LARGEST_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True)
class Resolution:
    """Rounding perturbs the Gram matrix by `floor`, and a solve by floor / (smallest + λ).

    Attributes:
        smallest: The least eigenvalue kept.
        deficient: Whether some were dropped as zero, which they are only to within `floor`.
    """

    floor: float
    smallest: float
    deficient: bool

    def solve_error(self, penalty: float) -> float:
        """A bound on the relative error of the coefficients."""
        hidden = self.deficient and penalty > 0  # at 0 the dropped directions take no part
        return self.floor / (penalty if hidden else self.smallest + penalty) if self.floor else 0.0


def clean_residuals(
    rho: Floats, energy: Floats, relative_errors: Floats, y_squares: Floats
) -> Floats:
    """Set to 0 each ρ (q,) that is only the rounding in ‖ỹ‖² and in z² (r, q)."""
    rounding = 16 * (EPS * y_squares + relative_errors @ energy)
    return np.where(rho > np.minimum(rounding, _LARGEST_ROUNDING_SHARE * y_squares), rho, 0.0)


def explained_by_covariates(left: Floats, y_squares: Floats) -> Mask:
    """Which responses (q,) are constant, or keep only rounding once the covariates are removed."""
    return (y_squares == 0) | (left <= 16 * EPS * y_squares)
