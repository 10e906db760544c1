"""The spectrum of q responses that share their eigenvalues, and its sums at given penalties.

X̃ = U diag(√e) Vᵀ is X scaled, weighted, and with the unpenalised columns projected out; ỹ is y
treated likewise. Penalty λ shrinks component k by the fraction sₖ = λ / (λ + eₖ).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from bigridge.arrays import Floats, Indices, Mask

Positions: TypeAlias = slice | Indices

_AS_INFINITE = 1e307  # a penalty that gives s = 1, where ∞ would give ∞ / ∞


@dataclass(frozen=True)
class Spectrum:
    """All that tuning needs.

    The last axis of penalties is that of the responses. So (q,) gives each its own, and (G, 1)
    gives all the same G, with sums (G, q). A single response takes any list of penalties.

    Attributes:
        eigenvalues: e, (r,), positive and descending.
        z: Uᵀỹ, (q, r).
        rho: ‖ỹ‖² - ‖z‖², the part of ỹ that no column reaches, (q,).
        m: The observations counted: `dimension` if restricted, else all rows kept.
        dimension: Rows kept, less the rank of the unpenalised columns.
        log_weight: Σ log wᵢ.
        total_variance: The sum of the scaled columns' variances.
        counts: For a spectrum by quadrature, how many eigenvalues each stands for in a trace.
            Its eigenvalues are then in no order.
        least_penalty: Below this, such a spectrum's sums are not to be trusted.
        n_repeats: For such a spectrum, the rows that repeat another, which its nodes cannot show.
        n_columns: The columns of X that vary.
        noise_df: How many of m are a prior's, and no rows'; see `with_noise_prior`.
        noise_squares: What that prior adds to ρ.
    """

    eigenvalues: Floats
    z: Floats
    rho: Floats
    m: float
    dimension: int
    log_weight: float
    total_variance: float
    counts: Floats | None = None
    least_penalty: float = 0.0
    n_repeats: int = 0
    n_columns: int = 0
    noise_df: float = 0.0
    noise_squares: float = 0.0

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, responses: Positions) -> Spectrum:
        some = replace(self, z=self.z[responses], rho=self.rho[responses])
        vars(some)["total"] = self.total[responses]  # all ask for it, and it takes a pass over z
        return some

    def one_by_one(self) -> Iterator[Spectrum]:
        """Yield the spectrum of each response alone."""
        return (self[index : index + 1] for index in range(len(self)))

    @property
    def rank(self) -> int:
        return len(self.eigenvalues) if self.counts is None else round(self.counts.sum())

    @cached_property
    def energy(self) -> Floats:
        """z²."""
        return self.z**2

    @cached_property
    def total(self) -> Floats:
        """‖ỹ‖²."""
        return self.rho + np.vecdot(self.z, self.z)

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to explain, or nothing to explain it with."""
        return bool(self.empty.all())

    @property
    def empty(self) -> Mask:
        """The responses that have nothing to explain, or nothing to explain it with."""
        return (self.total == 0) | (self.rank == 0)

    @property
    def overcounts(self) -> bool:
        """Whether X can fit any ỹ, yet m counts more dimensions than ỹ has.

        The surplus looks like noiseless data, so criteria improve without bound as λ → 0.
        """
        return self.is_saturated and self.dimension < self.m

    @property
    def is_saturated(self) -> bool:
        """Whether X can fit any ỹ, with no prior to say how large the noise is."""
        return self.rank == self.dimension and not self.noise_df

    def with_noise_prior(self, df: float, scale: float) -> Self:
        """The spectrum under σ² ~ IG(df/2, df·scale/2): df more residuals of variance `scale`."""
        squares = df * scale
        return replace(
            self, m=self.m + df, rho=self.rho + squares, noise_df=df, noise_squares=squares
        )

    def with_nodes(self, nodes: Floats, counts: Floats) -> Self:
        """A copy whose Ritz pairs give only the forms, and these quadrature nodes the traces."""
        return replace(
            self,
            eigenvalues=np.append(self.eigenvalues, nodes),
            z=np.pad(self.z, [(0, 0), (0, len(nodes))]),
            counts=np.pad(counts, (len(self.eigenvalues), 0)),
        )

    def heritability_at(self, penalties: Floats) -> Floats:
        """t / (t + λ), with t the sum of the scaled columns' variances."""
        signal = self.total_variance
        return signal / (signal + penalties) if signal else np.zeros_like(penalties)

    def left_after_leading(self) -> Floats:
        """The RSS of least squares on the first 0, 1, ..., r components, (q, r + 1)."""
        tails = np.cumsum(self.energy[:, ::-1], axis=1)[:, ::-1]
        return self.rho[:, None] + np.pad(tails, [(0, 0), (0, 1)])

    def trace(self, values: Floats) -> Floats:
        """Σ g(eₖ), given g at the eigenvalues along the last axis."""
        return values.sum(axis=-1) if self.counts is None else values @ self.counts

    def form(self, values: Floats) -> Floats:
        """Σ g(eₖ) zₖ², given g at the eigenvalues along the last axis."""
        if values.ndim > 1 and values.shape[-2] > 1:
            return np.vecdot(values, self.energy)
        return (values[..., 0, :] if values.ndim > 1 else values) @ self.energy.T

    def at(self, penalty: float | Floats) -> Sums:
        """Sums at one penalty, or at each of an array of them."""
        return self.at_components(np.asarray(penalty, dtype=float)[..., None])

    def at_components(self, penalties: Floats) -> Sums:
        """Sums with a penalty for each component along the last axis."""
        return Sums(self, Shrinkage(self.eigenvalues, penalties))


class Shrinkage:
    """Fractions of each component, (..., r). They do not depend on y, so responses share them.

    Each is computed on its own, since 1 - s cancels; penalties of 0 and ∞ are allowed.
    """

    def __init__(self, eigenvalues: Floats, penalties: Floats) -> None:
        self.eigenvalues, self.penalties = eigenvalues, penalties

    @property
    def odds(self) -> Floats:
        """e / λ."""
        with np.errstate(divide="ignore", over="ignore"):
            return self.eigenvalues / self.penalties

    @cached_property
    def shrunk(self) -> Floats:
        """s."""
        penalties = np.minimum(self.penalties, _AS_INFINITE)
        whole = self.eigenvalues + penalties
        return np.divide(penalties, whole, out=whole)

    @cached_property
    def kept(self) -> Floats:
        """1 - s."""
        whole = self.eigenvalues + self.penalties
        return np.divide(self.eigenvalues, whole, out=whole)

    @cached_property
    def rate(self) -> Floats:
        """ds / d log λ = s (1 - s)."""
        return self.shrunk * self.kept

    @cached_property
    def log_inverse(self) -> Floats:
        """-log s."""
        odds = self.odds
        return np.log1p(odds, out=odds)

    @cached_property
    def shrunk_squared(self) -> Floats:
        return self.shrunk**2

    @cached_property
    def half_rate_of_square(self) -> Floats:
        return self.shrunk * self.rate


@dataclass(frozen=True)
class Sums:
    """A spectrum's sums at some penalties. A `_slope` is a derivative in log λ."""

    spectrum: Spectrum
    shrinkage: Shrinkage

    @property
    def penalty(self) -> Floats:
        """λ, where all components share it."""
        return self.shrinkage.penalties[..., 0]

    @cached_property
    def penalised(self) -> Floats:
        """S = ρ + Σ s z², the penalised sum of squares."""
        return self.spectrum.rho + self.spectrum.form(self.shrinkage.shrunk)

    @property
    def penalised_slope(self) -> Floats:
        return self.spectrum.form(self.shrinkage.rate)

    @cached_property
    def rss(self) -> Floats:
        """ρ + Σ s² z², the residual sum of squares."""
        return self.spectrum.rho + self.spectrum.form(self.shrinkage.shrunk_squared)

    @property
    def rss_slope(self) -> Floats:
        return 2 * self.spectrum.form(self.shrinkage.half_rate_of_square)

    @cached_property
    def edf(self) -> Floats:
        """Σ (1 - s), the effective degrees of freedom."""
        return self.spectrum.trace(self.shrinkage.kept)

    @property
    def edf_slope(self) -> Floats:
        return -self.spectrum.trace(self.shrinkage.rate)

    @property
    def residual_df(self) -> Floats:
        """m - edf, without cancelling when they are close."""
        return self.spectrum.m - self.spectrum.rank + self.spectrum.trace(self.shrinkage.shrunk)

    @property
    def complexity(self) -> Floats:
        """-Σ log s. Its slope is -edf."""
        return self.spectrum.trace(self.shrinkage.log_inverse)

    @property
    def log_evidence(self) -> Floats:
        """½ Σ log s - (m/2) log(πS) + log Γ(m/2) + ½ Σ log w, and a prior's constant."""
        half, prior_half = self.spectrum.m / 2, self.spectrum.noise_df / 2
        constant = math.lgamma(half) + self.spectrum.log_weight / 2
        if prior_half:
            constant += prior_half * math.log(math.pi * self.spectrum.noise_squares)
            constant -= math.lgamma(prior_half)
        complexity = self.complexity
        with np.errstate(divide="ignore", invalid="ignore"):
            value = constant - complexity / 2 - half * np.log(np.pi * self.penalised)
        return np.where(np.isinf(complexity), -np.inf, value)  # a flat prior has no evidence
