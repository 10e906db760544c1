"""The evidence for moving a column into the slab or out of it, with β integrated out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from bigridge.arrays import EPS, Floats

_LEAST_NOISE = 1e-12  # as a share of the slab's variance: any less is lost in their sum


class SlabProblem(NamedTuple):
    """z = design β + N(0, σ²I), and m - r more dimensions of noise whose sum of squares is ρ."""

    design: Floats  # (r, p)
    z: Floats
    rho: float
    m: int

    @property
    def total(self) -> float:
        return self.rho + float(self.z @ self.z)


class InclusionEvidence:
    """What the data says of each column a, where z has covariance K = σ²I + design V designᵀ.

    It takes r²p flops to form, and rp for each change of V.

    Attributes:
        variances: V's diagonal, (p,), which is 0 outside the slab.
        precisions: aᵀK⁻¹a, (p,).
        pulls: aᵀK⁻¹z, (p,).
        initial_log_density: `log_density` before any change.
    """

    def __init__(self, problem: SlabProblem, variances: Floats, sigma2: float) -> None:
        root, z, self.initial_log_density = _factorised(problem, variances, sigma2)
        self._whitened = dtrtrs(root, problem.design, lower=True)[0]
        self.variances = variances.copy()
        self.precisions = np.einsum("ij,ij->j", self._whitened, self._whitened)
        self.pulls = z @ self._whitened
        # Each change of V takes gain · row rowᵀ from designᵀK⁻¹design.
        self._rows, self._gains = np.empty((0, len(variances))), np.empty(0)

    def log_odds(self, offered: Floats) -> Floats:
        """Each column's log odds of having the offered variance and not 0, given the others."""
        own = np.maximum(1 - self.variances * self.precisions, EPS)  # undoes its own part in K
        in_slab = self.variances > 0
        others = np.count_nonzero(in_slab) - in_slab
        prior = np.log((1 + others) / (len(offered) - others))
        return prior + _log_factors(offered, self.precisions / own, self.pulls / own)

    def log_factors_in_place_of(self, column: int) -> Floats:
        """The log Bayes factors for this column, or any outside the slab, to hold its variance."""
        _, _, precisions, pulls = self._changed(column, 0.0)
        factors = _log_factors(self.variances[column], precisions, pulls)
        is_free = self.variances == 0
        is_free[column] = True
        return np.where(is_free, factors, -np.inf)

    def set_variance(self, column: int, variance: float) -> None:
        row, gain, self.precisions, self.pulls = self._changed(column, variance)
        self._rows, self._gains = np.vstack([self._rows, row]), np.append(self._gains, gain)
        self.variances[column] = variance

    def _changed(self, column: int, variance: float) -> tuple[Floats, float, Floats, Floats]:
        """The row and gain of a change, by Sherman and Morrison, and the precisions and pulls."""
        row = self._whitened[:, column] @ self._whitened
        row -= (self._gains * self._rows[:, column]) @ self._rows
        row[column] = self.precisions[column]
        change = variance - self.variances[column]
        divisor = max(1 + change * row[column], EPS)
        gain = change / divisor
        precisions = np.maximum(self.precisions - gain * row**2, 0)
        pulls = self.pulls - gain * self.pulls[column] * row
        # For the column itself those differences cancel.
        precisions[column], pulls[column] = row[column] / divisor, self.pulls[column] / divisor
        return row, gain, precisions, pulls


def log_density(problem: SlabProblem, variances: Floats, sigma2: float) -> float:
    """The log density of z and ρ, up to a constant."""
    return _factorised(problem, variances, sigma2)[2]


def noisy_root(gram: Floats, sigma2: float) -> tuple[Floats, float]:
    """The lower Cholesky factor of gram + σ²I; and that σ², raised to where rounding spares it."""
    noise = max(sigma2, _LEAST_NOISE * float(gram.trace()))
    return dpotrf(gram + noise * np.eye(len(gram)), lower=True)[0], noise


def log_prior_of_slab(size: int, p: int) -> float:
    """The log prior of one slab of `size` columns in p, under a uniform prior on the rate."""
    return math.lgamma(size + 1) + math.lgamma(p - size + 1) - math.lgamma(p + 2)


def _factorised(
    problem: SlabProblem, variances: Floats, sigma2: float
) -> tuple[Floats, Floats, float]:
    """L, where K = LLᵀ; L⁻¹z; and the log density."""
    slab = np.flatnonzero(variances)
    spread = problem.design[:, slab] * np.sqrt(variances[slab])
    root, noise = noisy_root(spread @ spread.T, sigma2)
    z = dtrtrs(root, problem.z, lower=True)[0]
    log_determinant = 2 * np.log(root.diagonal()).sum() + (problem.m - len(z)) * math.log(noise)
    return root, z, -float(log_determinant + z @ z + problem.rho / noise) / 2


def _log_factors(variances: Floats, precisions: Floats, pulls: Floats) -> Floats:
    """The log Bayes factors for adding each column, with this variance, to a K that lacks it."""
    odds = variances * precisions
    return (variances * pulls**2 / (1 + odds) - np.log1p(odds)) / 2
