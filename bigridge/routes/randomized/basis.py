"""Ritz vectors, which give the coefficients at any penalty. A⁻¹ is reached only by solving."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.routes.basis import Basis
from bigridge.routes.randomized.operator import Operator, Witness
from bigridge.routes.regression import Regression
from bigridge.spectrum.posterior import Posterior

PROBES = 64
EXACT_TOLERANCE, ESTIMATE_TOLERANCE = 1e-6, 1e-3  # a quadratic form's error is the square

_WITNESS_SHARE = 1e-9


class SolvingBasis(Basis):
    """What the two sides share, for one response. A share is λ·A⁻¹ⱼⱼ, between 0 and 1."""

    is_complete = False

    @classmethod
    def require_complete(cls, purpose: str) -> None:
        raise BigridgeError(
            f"{purpose} needs the full spectrum, which the randomized method does not have. Use "
            '"mml", "em", "gcv", "bayes" or a positive penalty; or method="gram" (--method gram), '
            "with more memory= (--memory) if it needs that."
        )

    def coef_se(self, regression: Regression, posteriors: Sequence[Posterior]) -> Floats:
        """Estimates from random probes, with a warning that says how good they are."""
        (posterior,), varying = posteriors, self.cohort.frame.varying
        if not np.isfinite(posterior.choice.penalty) or not varying.any():
            return np.zeros((len(varying), 1))
        generator = np.random.default_rng([regression.options.seed, 1])
        share, error = self._estimated_shares(regression, posterior.choice.penalty, generator)
        share = np.clip(share, error, 1)
        relative = (error / (2 * np.maximum(share, 1e-300)))[varying]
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
        (posterior,), shares = posteriors, np.ones(len(columns))
        if np.isfinite(posterior.choice.penalty) and len(columns):
            shares = self._exact_shares(regression, posterior.choice.penalty, columns)
        return np.sqrt(posterior.variances[-2] * shares)[:, None]

    @abstractmethod
    def _operator(self, regression: Regression) -> Operator: ...

    @abstractmethod
    def _estimated_shares(
        self, regression: Regression, penalty: float, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Every column's, and their standard errors."""

    @abstractmethod
    def _exact_shares(
        self, regression: Regression, penalty: float, columns: Sequence[int]
    ) -> Floats: ...

    def _solver(
        self, regression: Regression, count: int, further_copies: int = 0
    ) -> tuple[Operator, int]:
        """The operator, ready for `count` solves; and how many it takes at once."""
        operator, values = self._operator(regression), self.cohort.eigenvalues
        rounding = _WITNESS_SHARE * values.max(initial=0) + 100 * self.cohort.resolution.floor
        witness = Witness(self.vectors, values, rounding)
        return operator, operator.prepare_solves(count, further_copies, witness)


def mean_and_error(samples: Floats) -> tuple[Floats, Floats]:
    """Over the `PROBES` columns."""
    return samples.mean(axis=1), samples.std(axis=1, ddof=1) / np.sqrt(PROBES)
