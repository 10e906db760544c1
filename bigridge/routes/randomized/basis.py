"""Ritz vectors, which give the coefficients at any penalty. A⁻¹ is reached only by solving.

For any a, λ·aᵀA⁻¹a = ‖a‖² - kᵀ(X̃X̃ᵀ + λI)⁻¹k, with k = X̃a.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Floats, spans
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.routes.randomized.cohort import QuadratureCohort
from bigridge.routes.randomized.kernel import Kernel
from bigridge.routes.regression import Regression
from bigridge.routes.rows import RowSums
from bigridge.routes.wide.basis import WideBasis
from bigridge.spectrum.posterior import Posterior

_PROBES = 64
_EXACT_TOLERANCE, _ESTIMATE_TOLERANCE = 1e-6, 1e-3  # a quadratic form's error is the square


class RandomizedBasis(WideBasis):
    """Of one response."""

    is_complete = False
    _cohort_type = QuadratureCohort
    _product_copies = 8  # conjugate gradients work on them

    @classmethod
    def require_complete(cls, purpose: str) -> None:
        raise BigridgeError(
            f"{purpose} needs the full spectrum, which the randomized method does not have. Use "
            '"mml", "em", "gcv", "bayes" or a positive penalty; or raise memory= (--memory) '
            "for an exact method."
        )

    def coef_se(self, regression: Regression, posteriors: Sequence[Posterior]) -> Floats:
        """Estimates from random probes, with a warning that says how good they are."""
        (posterior,), frame = posteriors, self.cohort.frame
        kernel, penalty = Kernel(regression, self.design), posterior.choice.penalty
        if not np.isfinite(penalty):
            return np.zeros((len(frame.multiplier), 1))
        generator = np.random.default_rng([regression.options.seed, 1])
        probes = kernel.project(generator.choice([-1.0, 1.0], (frame.n_rows, _PROBES)))
        both = np.hstack([probes, kernel.solve(probes, penalty, _ESTIMATE_TOLERANCE)])
        title = "Standard errors"
        explained, error = self.design.map_products(regression, both, _mean_and_error, 2, title).T
        share = np.clip(1 - explained, error, 1)
        relative = (error / (2 * np.maximum(share, 1e-300)))[frame.varying]
        warnings.warn(
            f"These standard errors are estimates, typically within {np.median(relative):.1%} and "
            f"at worst within about {relative.max():.1%} (one standard error). For exact ones, use "
            "coef_se_of(columns).",
            AccuracyWarning,
            stacklevel=2,
        )
        return np.sqrt(posterior.variances[-2] * share)[:, None]

    def exact_se(
        self, regression: Regression, posteriors: Sequence[Posterior], columns: Sequence[int]
    ) -> Floats:
        (posterior,), frame, x = posteriors, self.cohort.frame, regression.training.source("x")

        def scaled(column: int) -> Floats:
            one = slice(column, column + 1)
            values = x.read(columns=one)[self.design.kept].astype(float)
            return frame.centre(values, np.isnan(values), one) * frame.multiplier[column]

        shares, penalty = np.ones(len(columns)), posterior.choice.penalty
        for batch in spans(len(columns), _PROBES):
            products = np.hstack([scaled(column) for column in columns[batch]])
            shares[batch] = self._unexplained(regression, penalty, products, shares[batch])
        return np.sqrt(posterior.variances[-2] * shares)[:, None]

    def _in_coordinates(self, regression: Regression, sums: RowSums, penalties: Floats) -> RowSums:
        """With no V to project on, all of λ·aᵀA⁻¹a counts as lying outside it."""
        outside = self._unexplained(regression, penalties[0], sums.products.T, sums.squared_norms)
        return RowSums(sums.products[:, :0], outside, sums.signal)

    def _unexplained(
        self, regression: Regression, penalty: float, products: Floats, squared_norms: Floats
    ) -> Floats:
        """λ·aᵀA⁻¹a for b vectors a, given (X - x̄) diag(multiplier) a as `products` (n, b)."""
        if not np.isfinite(penalty):
            return squared_norms
        kernel = Kernel(regression, self.design)
        right = kernel.project(products * self.design.root)
        explained = np.einsum("ij,ij->j", right, kernel.solve(right, penalty, _EXACT_TOLERANCE))
        return np.maximum(squared_norms - explained, 0)


def _mean_and_error(products: Floats) -> Floats:
    """E[(x̃ᵀv)(x̃ᵀ(K + λI)⁻¹v)] over the probes v is x̃ᵀ(K + λI)⁻¹x̃."""
    samples = products[:, :_PROBES] * products[:, _PROBES:]
    return np.column_stack([samples.mean(axis=1), samples.std(axis=1, ddof=1) / np.sqrt(_PROBES)])
