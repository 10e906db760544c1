"""The posterior at a chosen penalty, in the coordinates of V."""

from functools import cached_property

import numpy as np

from bigridge.arrays import Floats, reciprocal
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.marginals import Marginals, Projection
from bigridge.spectrum.observations import for_posterior
from bigridge.spectrum.spectrum import Spectrum, Sums


class BatchPosterior:
    """β is Student, around the ridge solution, with scale σ²A⁻¹.

    A⁻¹ = V diag(1 / (e + λ)) Vᵀ + (I - VVᵀ) / λ. The second term is absent at λ = 0, and for a
    prior with a penalty for each component.

    Its responses must be alike in the form of their prior and in the observations that count.
    Every property has a first axis of responses, which the shapes here leave out. The methods
    are for a batch of one.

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
        return np.broadcast_to(self.sums.shrinkage.penalties, self.spectrum.z.shape)

    @cached_property
    def sums(self) -> Sums:
        own, spectrum = self.choice.component_penalties, self.spectrum
        return spectrum.at(self.choice.penalty) if own is None else spectrum.at_components(own)

    @cached_property
    def dof(self) -> Floats:
        """The Student's degrees of freedom: each unpenalised component costs one."""
        if (own := self.choice.component_penalties) is not None:
            return self.spectrum.m - (own == 0).sum(axis=-1, dtype=float)
        return self.spectrum.m - float(len(self.spectrum.eigenvalues)) * (self.choice.penalty == 0)

    @cached_property
    def sigma2(self) -> Floats:
        return self.sums.penalised / np.where(self.dof, self.dof, np.nan)

    @property
    def shrunk(self) -> Floats:
        """s, (r,)."""
        return self.sums.shrinkage.shrunk

    @cached_property
    def gains(self) -> Floats:
        """1 / (e + λ), (r,)."""
        whole = self.spectrum.eigenvalues + self.sums.shrinkage.penalties
        return np.divide(1, whole, out=whole)

    @property
    def null_gain(self) -> Floats:
        """A⁻¹ outside the span of V."""
        penalty = self.choice.penalty
        with np.errstate(over="ignore"):
            return reciprocal(penalty) if self.is_ordinary else np.zeros_like(penalty)

    @property
    def mean(self) -> Floats:
        """Vᵀβ, (r,)."""
        mean = np.sqrt(self.spectrum.eigenvalues) * self.spectrum.z
        return np.multiply(mean, self.gains, out=mean)

    @property
    def variances(self) -> Floats:
        """Squared standard errors, (r + 2,): along each of V, outside V, and of the noise."""
        outside = self.null_gain[..., None]
        gains = np.concatenate([self.gains, outside, np.ones_like(outside)], axis=-1)
        return self.sigma2[..., None] * gains

    @property
    def coef_variance(self) -> Floats:
        """σ²/λ; 0 where no one variance describes the prior."""
        return self.variances[:, -2]

    @property
    def edf(self) -> Floats:
        return self.spectrum.trace(self.spectrum.eigenvalues * self.gains)

    @property
    def variance_df(self) -> Floats:
        """tr HHᵀ = Σ (1 - s)²."""
        return self.spectrum.trace((self.spectrum.eigenvalues * self.gains) ** 2)

    @property
    def error_df(self) -> Floats:
        """m - tr(2H - HHᵀ) = m - r + Σ s²."""
        spectrum = self.spectrum
        unreached = spectrum.m - spectrum.noise_df - spectrum.rank
        return unreached + spectrum.trace(self.shrunk**2)

    @property
    def rss(self) -> Floats:
        return self.observed.rho + self.observed.form(self.shrunk**2)

    @property
    def log_evidence(self) -> Floats:
        return self.sums.log_evidence

    @property
    def heritability(self) -> Floats:
        """t / (t + λ), with t the sum of the scaled columns' variances.

        With a penalty for each component, λ is their harmonic mean weighted by e.
        """
        spectrum, penalty = self.spectrum, self.choice.penalty
        if self.choice.component_penalties is not None:
            with np.errstate(divide="ignore"):
                penalty = spectrum.eigenvalues.sum() / self.sums.shrinkage.odds.sum(axis=-1)
        return spectrum.heritability_at(penalty)

    @property
    def heritability_se(self) -> Floats:
        """The heritability's error, by the log evidence's curvature; NaN where undefined."""
        sums, spectrum, share = self.sums, self.spectrum, self.heritability
        shrinkage, status = sums.shrinkage, self.choice.status
        has_meaning = ((status == "interior") | (status == "fixed")) & self.is_ordinary
        squares = np.where(has_meaning & (sums.penalised > 0), sums.penalised, np.nan)
        bend = spectrum.form(shrinkage.rate * (shrinkage.kept - shrinkage.shrunk)) / squares
        curvature = spectrum.m * (bend - (sums.penalised_slope / squares) ** 2) - sums.edf_slope
        return share * (1 - share) * np.sqrt(2 / np.where(curvature > 0, curvature, np.nan))

    def marginals(self, projection: Projection) -> Marginals:
        with np.errstate(divide="ignore", invalid="ignore"):
            prior = self.sigma2 * np.r_[1 / self.penalties[0], self.null_gain, 1.0]
            scales = np.sqrt(projection.weigh(np.vstack([self.variances, prior])))
        centres = projection.scores @ self.mean.T
        return Marginals(centres, scales[:, :1], scales[:, 1:], np.ones(1), self.dof.item())

    def draw_hyperparameters(
        self, size: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draws of λ and of σ², each (size,)."""
        chi2 = generator.chisquare(self.dof, size) if self.dof.all() else np.full(size, np.nan)
        return np.full(size, self.choice.penalty), self.sigma2 * self.dof / chi2

    def gains_given(self, penalties: Floats) -> tuple[Floats, Floats]:
        """`gains` (size, r) and `null_gain` (size,) at some draws of λ."""
        return np.tile(self.gains, (len(penalties), 1)), np.full(len(penalties), self.null_gain)
