"""A cohort's system, whose groups of columns can be weighted in any way with no further pass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal
from bigridge.design.frame import Frame
from bigridge.design.joint import joint_products
from bigridge.engine.budget import reserving
from bigridge.numerics.blas import mirror
from bigridge.numerics.covariances import KernelCovariance, RootCovariance, weighted_sum
from bigridge.numerics.reml import Likelihood
from bigridge.numerics.scaling import column_sizes
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.deferred import diagonalised
from bigridge.routes.factored.system import System
from bigridge.routes.grouped.route import unstacked
from bigridge.routes.reduction import Gathered, Reduction
from bigridge.routes.resolution import Resolution
from bigridge.routes.route import Statistics
from bigridge.routes.tall.basis import TallBasis
from bigridge.routes.tall.decomposition import TallSystem
from bigridge.routes.tall.route import TallRoute, affordable_stretch
from bigridge.routes.tall.statistics import TallStatistics
from bigridge.routes.wide.basis import WideBasis
from bigridge.routes.wide.decomposition import WideSystem
from bigridge.routes.wide.held import held_columns
from bigridge.routes.wide.statistics import WideStatistics

_COEF = "Coefficients"
_LEAST_SHARE = 1e-10  # that the covariates leave of a group; less may be their rounding
_ROOT_NOISE = 1e-16  # the least, as a share of ỹ's mean square: what a Gram matrix resolves of ρ
_KERNEL_NOISE = 1e-10  # the same, such that a sum of kernels stays positive definite

Likelihoods = Callable[[Floats, float, int], Likelihood]
"""From a response's z (r,) along the leading components, its ρ, and the dimensions that count."""


@dataclass(frozen=True)
class GroupedSystem(ABC):
    """Weights (G,) multiply each group's X̃X̃ᵀ, and so divide its penalty.

    Attributes:
        groups: Each column's, (p,).
        variance: Each column's in the data's units, (p,).
    """

    regression: Gathered | Reduction
    system: System
    groups: Indices
    variance: Floats

    @cached_property
    def totals(self) -> Floats:
        """t_g, the sum of the variances of each group's scaled columns."""
        frame = self.system.frame
        return self._sums(self.variance * frame.multiplier**2) * frame.weight / frame.n_rows

    @cached_property
    def has_content(self) -> Mask:
        """The groups that have something left once the intercept and covariates are removed."""
        frame = self.system.frame
        whole = self._sums(self._sizes**2) * frame.weight
        removed = self._sums(((frame.x_loadings * frame.multiplier) ** 2).sum(axis=0))
        return whole - removed > max(_LEAST_SHARE, 100 * self.system.eps) * whole

    @cached_property
    def pooling(self) -> Floats:
        """The weights that give each group's columns the mean square 1, whatever their units."""
        counts = self._sums(self.system.frame.varying.astype(float))
        return self.has_content * counts * reciprocal(self._sums(self._sizes**2))

    def basis(self, weights: Floats) -> Basis:
        """That of ordinary ridge on the columns times the roots of their weights."""
        regression, frame = self.regression, self.system.frame
        multiplier = frame.multiplier * np.sqrt(weights)[self.groups]
        frame = replace(frame, multiplier=multiplier, total_variance=float(self.totals @ weights))
        system, held = self._rescaled(frame, weights)
        slack = 4 * system.order**2  # or a fast eigensolve might only just fit
        resources = regression.runtime.local(regression.held_bytes + held + slack)
        return next(diagonalised([system], resources))

    def bare_basis(self) -> Basis:
        """One with no vectors, which only keeps the frame and the way back to X."""
        system, q = self.system, len(self.system.responses)
        resolution = Resolution(0.0, 0.0, False, 0.0, system.eps)
        spectrum = np.empty(0), np.empty((q, 0)), np.zeros(q)
        return self._with_no_vectors(Cohort(system.responses, system.frame, *spectrum, resolution))

    @abstractmethod
    def likelihoods(self, pooled: Basis) -> Likelihoods:
        """Of the noise and the groups that have content, as weighted in the `pooled` basis."""

    @abstractmethod
    def held_dual(self, pooled: Basis, dual: Floats | None) -> Floats:
        """From a likelihood's dual, or None for 0: α (n,) if wide, and X̃ᵀα (p,) if tall."""

    @abstractmethod
    def _rescaled(self, frame: Frame, weights: Floats) -> tuple[System, int]:
        """And the bytes that it holds beside the statistics."""

    @abstractmethod
    def _with_no_vectors(self, cohort: Cohort) -> Basis: ...

    @property
    def _sizes(self) -> Floats:
        frame = self.system.frame
        return column_sizes(frame.x_mean, self.variance, frame.intercept) * frame.multiplier

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values).astype(float)


@dataclass(frozen=True)
class _TallGroups(GroupedSystem):
    system: TallSystem

    def likelihoods(self, pooled: Basis) -> Likelihoods:
        """X̃ = U diag(√e) Vᵀ, so a group's rows of V diag(√e) are a root of its kernel in U."""
        columns = np.flatnonzero(pooled.cohort.frame.varying)
        columns = columns[np.argsort(self.groups[columns], kind="stable")]
        starts = np.flatnonzero(np.diff(self.groups[columns], prepend=-1))
        roots = pooled.vectors[columns]
        roots *= np.sqrt(pooled.cohort.eigenvalues)

        def likelihood(z: Floats, rho: float, dimension: int) -> Likelihood:
            covariance = RootCovariance(roots[:, : len(z)], starts)
            return Likelihood(covariance, z, rho, dimension - len(z), _ROOT_NOISE)

        return likelihood

    def held_dual(self, pooled: Basis, dual: Floats | None) -> Floats:
        dual = np.empty(0) if dual is None else dual
        singular = np.sqrt(pooled.cohort.eigenvalues[: len(dual)])
        products = pooled.vectors[:, : len(dual)] @ (singular * dual)
        return products * reciprocal(np.sqrt(self.pooling))[self.groups]

    def _rescaled(self, frame: Frame, weights: Floats) -> tuple[System, int]:
        stretch = affordable_stretch(self.regression, frame, self.variance)
        return replace(self.system, frame=frame, stretch=stretch), 0

    def _with_no_vectors(self, cohort: Cohort) -> Basis:
        return TallBasis(cohort, np.empty((0, 0)), np.empty((0, 0)))


@dataclass(frozen=True)
class _WideGroups(GroupedSystem):
    """The system's kernel is a stack with one for each group; or is their weighted sum already."""

    system: WideSystem

    def likelihoods(self, pooled: Basis) -> Likelihoods:
        kernels = [self._projected(group) for group in np.flatnonzero(self.has_content).tolist()]
        units = np.append(1.0, self.pooling[self.has_content])
        least_noise = max(_KERNEL_NOISE, 1000 * self.system.eps)

        @lru_cache(maxsize=1)
        def projector(rank: int) -> Floats:
            return pooled.vectors[:, :rank] @ pooled.vectors[:, :rank].T

        def likelihood(z: Floats, rho: float, dimension: int) -> Likelihood:
            covariance = KernelCovariance([projector(len(z)), *kernels], units, len(z))
            reached = pooled.vectors[:, : len(z)] @ z
            return Likelihood(covariance, reached, rho, dimension - len(z), least_noise)

        return likelihood

    def held_dual(self, pooled: Basis, dual: Floats | None) -> Floats:
        return np.zeros(self.system.order) if dual is None else dual

    def _projected(self, group: int) -> Floats:
        """Whole, and free of the unpenalised columns; in its own place, unless it is shared."""
        system, kernel = self.system, unstacked(self.system.kernel)[group]
        out = kernel if system.rows is None else np.empty((system.order, system.order))
        replace(system, kernel=kernel).write(out)
        return mirror(out)

    def _rescaled(self, frame: Frame, weights: Floats) -> tuple[System, int]:
        system, stack = self.system, unstacked(self.system.kernel)
        is_summed = len(stack) < len(weights)
        kernel = system.kernel if is_summed else weighted_sum(stack, weights)
        design, held = replace(system.design, frame=frame), 0 if is_summed else kernel.nbytes
        return replace(system, frame=frame, design=design, kernel=kernel), held

    def _with_no_vectors(self, cohort: Cohort) -> Basis:
        return WideBasis(cohort, np.empty((0, 0)), np.empty((0, 0)), self.system.design)


def grouped_systems(regression: Gathered | Reduction, groups: Indices) -> Iterator[GroupedSystem]:
    """Each cohort's."""
    route, statistics, p = regression.route, regression.statistics, len(groups)
    if isinstance(statistics, WideStatistics):
        eps = route.eps(regression.options)
        for index, held in enumerate(held_columns(regression)):
            design, y = held.standardised(regression, statistics, index)
            wide = WideSystem(
                held.responses, design.frame, eps, None, design, y, *statistics.kernel(index)
            )
            yield _WideGroups(regression, wide, groups, statistics.x_moments(index).variance)
    elif isinstance(route, TallRoute) and isinstance(statistics, TallStatistics):
        for tall in route.systems(regression, statistics):
            yield _TallGroups(regression, tall, groups, tall.moments.column_moments(p).variance[:p])


def summed_statistics(statistics: Statistics, weights: Floats) -> Statistics:
    """All that is needed of them once there is only one set of weights."""
    if not isinstance(statistics, WideStatistics):
        return statistics
    sums = [weighted_sum(unstacked(stack), weights) for stack in statistics.kernels]
    return replace(statistics, kernels=sums)


def scaled_products(reduction: Reduction, duals: Sequence[Floats]) -> Sequence[Floats]:
    """X̃ᵀα (p, q) for each cohort, from its `held_dual`s side by side. One pass if wide."""
    designs = [basis.design for basis in reduction.bases if isinstance(basis, WideBasis)]
    if len(designs) != 1:
        return joint_products(reduction, designs, duals, _COEF) if designs else duals
    with reserving(duals[0].nbytes):
        return [designs[0].rmatmat(reduction, duals[0], _COEF)]


def for_one_response(basis: Basis, index: int) -> Basis:
    """`index` is its place in the cohort."""
    cohort, frame, one = basis.cohort, basis.cohort.frame, slice(index, index + 1)
    of_y = {name: vars(frame)[name][..., one] for name in ("y_centre", "y_loadings", "y_squares")}
    own = {name: vars(cohort)[name][one] for name in ("responses", "z", "rho")}
    cohort = replace(cohort, frame=replace(frame, **of_y), **own)
    return replace(basis, cohort=cohort, remainder=basis.remainder[:, one].copy())
