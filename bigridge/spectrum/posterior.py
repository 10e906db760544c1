"""The posterior of one response, in the coordinates of V."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bigridge.arrays import Floats
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.spectrum import Spectrum, Sums


class Projection(NamedTuple):
    """b quantities of the form aᵀβ + independent noise, split as the posterior needs them."""

    scores: Floats  # (b, r): Vᵀa
    outside: Floats  # (b,): ‖a‖² - ‖Vᵀa‖²
    noise: Floats  # (b,): the noise's variance, in units of σ²

    @classmethod
    def of(
        cls, scores: Floats, squared_norms: Floats, noise: Floats, spans_everything: bool
    ) -> Projection:
        outside = np.maximum(squared_norms - np.einsum("ij,ij->i", scores, scores), 0)
        return cls(scores, outside * (not spans_everything), noise)

    def weigh(self, variances: Floats) -> Floats:
        """The variances (b, k) of these quantities under k sets of `Posterior.variances`."""
        along, (outside, noise) = variances[:, :-2], variances[:, -2:].T
        return (
            self.scores**2 @ along.T + np.outer(self.outside, outside) + np.outer(self.noise, noise)
        )


class Posterior:
    """β is Student, around the ridge solution, with scale σ²A⁻¹.

    A⁻¹ = V diag(1 / (e + λ)) Vᵀ + (I - VVᵀ) / λ. At λ = 0 it is the pseudo-inverse.
    """

    def __init__(self, spectrum: Spectrum, choice: Choice) -> None:
        self.spectrum, self.choice = spectrum, choice

    @property
    def sums(self) -> Sums:
        return self.spectrum.at(self.choice.penalty)

    @property
    def dof(self) -> int:
        """The Student's degrees of freedom: each unpenalised component costs one."""
        return self.spectrum.m - (self.spectrum.rank if self.choice.penalty == 0 else 0)

    @cached_property
    def sigma2(self) -> float:
        return float(self.sums.penalised) / self.dof if self.dof else math.nan

    @property
    def edf(self) -> float:
        return float(self.sums.edf)

    @property
    def rss(self) -> float:
        return float(self.sums.rss)

    @property
    def log_evidence(self) -> float:
        return float(self.sums.log_evidence)

    @property
    def heritability(self) -> float:
        """t / (t + λ), with t the sum of the scaled columns' variances."""
        signal = self.spectrum.total_variance
        return signal / (signal + self.choice.penalty) if signal else 0.0

    @property
    def mean(self) -> Floats:
        """Vᵀβ, (r,)."""
        values = self.spectrum.eigenvalues
        return np.sqrt(values) * self.spectrum.z / (values + self.choice.penalty)

    @property
    def null_gain(self) -> float:
        """A⁻¹ outside the span of V."""
        return 1 / self.choice.penalty if self.choice.penalty else 0.0

    @property
    def variances(self) -> Floats:
        """Squared scales, (r + 2,): along each of V, outside V, and of the noise."""
        gains = 1 / (self.spectrum.eigenvalues + self.choice.penalty)
        return self.sigma2 * np.append(gains, [self.null_gain, 1.0])


class Uncertainty:
    """Standard errors and intervals for the q responses of one decomposition."""

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        self._variances = np.array([posterior.variances for posterior in posteriors])
        self._dof = np.array([posterior.dof for posterior in posteriors])

    @property
    def noise_variances(self) -> Floats:
        return self._variances[:, -1]

    def standard_errors(self, projection: Projection) -> Floats:
        """(b, q)."""
        return np.sqrt(projection.weigh(self._variances))

    def margins(self, projection: Projection, level: float) -> Floats:
        """(b, q, 2): the ends of central intervals, measured from the posterior mean."""
        return student_margins(self.standard_errors(projection), self._dof, level)


def student_margins(scales: Floats, dof: Floats, level: float) -> Floats:
    half_width = scales * -stdtrit(dof, (1 - level) / 2)
    return np.stack([-half_width, half_width], axis=-1)
