"""The posterior of one response at a chosen penalty, in the coordinates of V."""

import math
from functools import cached_property

import numpy as np

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.marginals import Marginals
from bigridge.spectrum.observations import for_posterior
from bigridge.spectrum.projection import Projection
from bigridge.spectrum.spectrum import Spectrum, Sums


class Posterior:
    """β is Student, around the ridge solution, with scale σ²A⁻¹.

    A⁻¹ = V diag(1 / (e + λ)) Vᵀ + (I - VVᵀ) / λ. The second term is absent at λ = 0, and for a
    prior with a penalty for each component.

    Attributes:
        observed: The data's own spectrum.
        spectrum: The same, less any redundant rows and with any prior on the noise.
    """

    def __init__(self, spectrum: Spectrum, choice: Choice) -> None:
        self.observed, self.choice = spectrum, choice
        self.spectrum = for_posterior(spectrum, choice)

    @property
    def is_ordinary(self) -> bool:
        """Whether one fixed λ describes the prior."""
        return self.choice.component_penalties is None and self.choice.nodes is None

    @property
    def penalties(self) -> Floats:
        """λₖ, (r,)."""
        own = self.choice.component_penalties
        return np.full(len(self.spectrum.eigenvalues), self.choice.penalty) if own is None else own

    @property
    def sums(self) -> Sums:
        return self.spectrum.at_components(self.penalties)

    @property
    def dof(self) -> float:
        """The Student's degrees of freedom: each unpenalised component costs one."""
        return self.spectrum.m - int((self.penalties == 0).sum())

    @cached_property
    def sigma2(self) -> float:
        return float(self.sums.penalised) / self.dof if self.dof else math.nan

    @property
    def shrunk(self) -> Floats:
        """s, (r,)."""
        return self.sums.shrinkage.shrunk

    @property
    def gains(self) -> Floats:
        """1 / (e + λ), (r,)."""
        return 1 / (self.spectrum.eigenvalues + self.penalties)

    @property
    def null_gain(self) -> float:
        """A⁻¹ outside the span of V."""
        return 1 / self.choice.penalty if self.is_ordinary and self.choice.penalty else 0.0

    @property
    def mean(self) -> Floats:
        """Vᵀβ, (r,)."""
        return np.sqrt(self.spectrum.eigenvalues) * self.spectrum.z * self.gains

    @property
    def variances(self) -> Floats:
        """Squared standard errors, (r + 2,): along each of V, outside V, and of the noise."""
        return self.sigma2 * np.append(self.gains, [self.null_gain, 1.0])

    @property
    def edf(self) -> float:
        return float(self.spectrum.trace(self.spectrum.eigenvalues * self.gains))

    @property
    def variance_df(self) -> float:
        """tr HHᵀ = Σ (1 - s)²."""
        return float(self.spectrum.trace((self.spectrum.eigenvalues * self.gains) ** 2))

    @property
    def error_df(self) -> float:
        """m - tr(2H - HHᵀ) = m - r + Σ s²."""
        spectrum = self.spectrum
        unreached = spectrum.m - spectrum.noise_df - spectrum.rank
        return unreached + float(spectrum.trace(self.shrunk**2))

    @property
    def rss(self) -> float:
        return self.observed.rho + float(self.observed.form(self.shrunk**2))

    @property
    def log_evidence(self) -> float:
        return float(self.sums.log_evidence)

    @property
    def heritability(self) -> float:
        """t / (t + λ), with t the sum of the scaled columns' variances.

        With a penalty for each component, λ is their harmonic mean weighted by e.
        """
        spectrum, penalty = self.spectrum, self.choice.penalty
        if self.choice.component_penalties is not None:
            with np.errstate(divide="ignore"):
                penalty = spectrum.eigenvalues.sum() / self.sums.shrinkage.odds.sum()
        return float(spectrum.heritability_at(np.array(penalty)))

    @property
    def heritability_se(self) -> float:
        """From the curvature of the log evidence in log λ; NaN where that has no meaning."""
        on_boundary = self.choice.status not in ("interior", "fixed")
        if on_boundary or not self.is_ordinary or not self.sums.penalised:
            return math.nan
        sums, spectrum, share = self.sums, self.spectrum, self.heritability
        shrinkage = sums.shrinkage
        bend = spectrum.form(shrinkage.rate * (shrinkage.kept - shrinkage.shrunk)) / sums.penalised
        slope = sums.penalised_slope / sums.penalised
        curvature = spectrum.m * (bend - slope**2) - sums.edf_slope
        return share * (1 - share) * math.sqrt(2 / curvature) if curvature > 0 else math.nan

    def marginals(self, projection: Projection) -> Marginals:
        with np.errstate(divide="ignore", invalid="ignore"):
            prior = self.sigma2 * np.append(1 / self.penalties, [self.null_gain, 1.0])
            scales = np.sqrt(projection.weigh(np.array([self.variances, prior])))
        centres = (projection.scores @ self.mean)[:, None]
        return Marginals(centres, scales[:, :1], scales[:, 1:], np.ones(1), self.dof)

    def draw_hyperparameters(
        self, size: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draws of λ and of σ², each (size,)."""
        chi2 = generator.chisquare(self.dof, size) if self.dof else np.full(size, np.nan)
        return np.full(size, self.choice.penalty), self.sigma2 * self.dof / chi2

    def gains_given(self, penalties: Floats) -> tuple[Floats, Floats]:
        """`gains` (size, r) and `null_gain` (size,) at those draws of λ."""
        return np.tile(self.gains, (len(penalties), 1)), np.full(len(penalties), self.null_gain)
