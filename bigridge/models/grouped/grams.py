"""A pattern's Gram matrix, whose groups of columns can be weighted in any way with no pass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal
from bigridge.design.standardisation import Standardisation
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.wide.statistics import WideStatistics, unstacked
from bigridge.numerics.blas import mirror
from bigridge.numerics.covariances import KernelCovariance, RootCovariance, weighted_sum
from bigridge.numerics.reml import Likelihood
from bigridge.numerics.scaling import column_sizes
from bigridge.solvers.decomposing import grams
from bigridge.solvers.dual_gram import DualGram
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.gram import Gram, diagonalised
from bigridge.solvers.primal_gram import PrimalGram, affordable_stretch
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Statistics, dual_sides

_LEAST_SHARE = 1e-10  # that the covariates leave of a group; less may be their rounding
_ROOT_NOISE = 1e-16  # the least, as a share of ỹ's mean square: what a Gram matrix resolves of ρ
_KERNEL_NOISE = 1e-10  # the same, such that a sum of kernels stays positive definite

Likelihoods = Callable[[Floats, float, int], Likelihood]
"""From a response's z (r,) along the leading components, its ρ, and the dimensions that count."""


@dataclass(frozen=True)
class GroupedGram(ABC):
    """Weights (G,) multiply each group's X̃X̃ᵀ, and so divide its penalty.

    Attributes:
        groups: Each column's, (p,).
    """

    regression: Gathered | Reduction
    gram: Gram
    groups: Indices

    @cached_property
    def totals(self) -> Floats:
        """t_g, the sum of the variances of each group's scaled columns."""
        standard = self.gram.standardisation
        return (
            self._sums(standard.x_variance * standard.multiplier**2)
            * standard.weight
            / standard.n_rows
        )

    @cached_property
    def has_content(self) -> Mask:
        """The groups that have something left once the intercept and covariates are removed."""
        standard = self.gram.standardisation
        whole = self._sums(self._sizes**2) * standard.weight
        removed = self._sums(((standard.x_loadings * standard.multiplier) ** 2).sum(axis=0))
        return whole - removed > max(_LEAST_SHARE, 100 * self.gram.eps) * whole

    @cached_property
    def pooling(self) -> Floats:
        """The weights that give each group's columns the mean square 1, whatever their units."""
        counts = self._sums(self.gram.standardisation.varying.astype(float))
        return self.has_content * counts * reciprocal(self._sums(self._sizes**2))

    def solver(self, weights: Floats) -> EigenSolver:
        """The eigensolver of ordinary ridge on the columns times the roots of their weights."""
        regression, standard = self.regression, self.gram.standardisation
        multiplier = standard.multiplier * np.sqrt(weights)[self.groups]
        standard = replace(
            standard, multiplier=multiplier, total_variance=float(self.totals @ weights)
        )
        gram, held = self._rescaled(standard, weights)
        slack = 4 * gram.order**2  # or a fast eigensolve might only just fit
        resources = regression.runtime.local(regression.held_bytes + held + slack)
        return next(diagonalised([gram], resources))

    @abstractmethod
    def likelihoods(self, pooled: EigenSolver) -> Likelihoods:
        """The likelihoods of the noise and the groups with content, weighted as when pooled."""

    @abstractmethod
    def held_dual(self, pooled: EigenSolver, dual: Floats | None) -> Floats:
        """Turn a likelihood's dual (None is 0) into α (n,) if wide, and X̃ᵀα (p,) if tall."""

    @abstractmethod
    def _rescaled(self, standard: Standardisation, weights: Floats) -> tuple[Gram, int]:
        """The weighted matrix, and the bytes that it holds beside the statistics."""

    @property
    def _sizes(self) -> Floats:
        standard = self.gram.standardisation
        return (
            column_sizes(standard.x_mean, standard.x_variance, standard.intercept)
            * standard.multiplier
        )

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values).astype(float)


@dataclass(frozen=True)
class _TallGroups(GroupedGram):
    gram: PrimalGram

    def likelihoods(self, pooled: EigenSolver) -> Likelihoods:
        """X̃ = U diag(√e) Vᵀ, so a group's rows of V diag(√e) are a root of its kernel in U."""
        columns = np.flatnonzero(pooled.standardisation.varying)
        columns = columns[np.argsort(self.groups[columns], kind="stable")]
        starts = np.flatnonzero(np.diff(self.groups[columns], prepend=-1))
        roots = pooled.vectors[columns]
        roots *= np.sqrt(pooled.values)

        def likelihood(z: Floats, rho: float, dimension: int) -> Likelihood:
            covariance = RootCovariance(roots[:, : len(z)], starts)
            return Likelihood(covariance, z, rho, dimension - len(z), _ROOT_NOISE)

        return likelihood

    def held_dual(self, pooled: EigenSolver, dual: Floats | None) -> Floats:
        dual = np.empty(0) if dual is None else dual
        singular = np.sqrt(pooled.values[: len(dual)])
        products = pooled.vectors[:, : len(dual)] @ (singular * dual)
        return products * reciprocal(np.sqrt(self.pooling))[self.groups]

    def _rescaled(self, standard: Standardisation, weights: Floats) -> tuple[Gram, int]:
        side = self.gram.side.standardised_by(standard)
        stretch = affordable_stretch(self.regression, side)
        return replace(self.gram, side=side, stretch=stretch), 0


@dataclass(frozen=True)
class _WideGroups(GroupedGram):
    """Groups of wide data. The kernel is a stack with one for each group, or their weighted sum."""

    gram: DualGram

    def likelihoods(self, pooled: EigenSolver) -> Likelihoods:
        kernels = [self._projected(group) for group in np.flatnonzero(self.has_content).tolist()]
        units = np.append(1.0, self.pooling[self.has_content])
        least_noise = max(_KERNEL_NOISE, 1000 * self.gram.eps)

        @lru_cache(maxsize=1)
        def projector(rank: int) -> Floats:
            return pooled.vectors[:, :rank] @ pooled.vectors[:, :rank].T

        def likelihood(z: Floats, rho: float, dimension: int) -> Likelihood:
            covariance = KernelCovariance([projector(len(z)), *kernels], units, len(z))
            reached = pooled.vectors[:, : len(z)] @ z
            return Likelihood(covariance, reached, rho, dimension - len(z), least_noise)

        return likelihood

    def held_dual(self, pooled: EigenSolver, dual: Floats | None) -> Floats:
        return np.zeros(self.gram.order) if dual is None else dual

    def _projected(self, group: int) -> Floats:
        """A group's whole kernel, free of the unpenalised columns; in place, unless shared."""
        gram, kernel = self.gram, unstacked(self.gram.kernel)[group]
        out = kernel if gram.rows is None else np.empty((gram.order, gram.order))
        replace(gram, kernel=kernel).write(out)
        return mirror(out)

    def _rescaled(self, standard: Standardisation, weights: Floats) -> tuple[Gram, int]:
        gram, stack = self.gram, unstacked(self.gram.kernel)
        is_summed = len(stack) < len(weights)
        kernel = gram.kernel if is_summed else weighted_sum(stack, weights)
        side, held = gram.side.standardised_by(standard), 0 if is_summed else kernel.nbytes
        return replace(gram, side=side, kernel=kernel), held


def grouped_grams(regression: Gathered | Reduction, groups: Indices) -> Iterator[GroupedGram]:
    """Yield that of each pattern of missing responses."""
    statistics = regression.statistics
    if isinstance(statistics, WideStatistics):
        for index, (side, y) in enumerate(dual_sides(regression, statistics)):
            wide = DualGram(side, regression.route.eps, None, y, *statistics.kernel(index))
            yield _WideGroups(regression, wide, groups)
    elif isinstance(statistics, TallStatistics):
        for tall in cast(Iterator[PrimalGram], grams(regression, statistics)):
            yield _TallGroups(regression, tall, groups)


def summed_statistics(statistics: Statistics, weights: Floats) -> Statistics:
    """All that is needed of the statistics once there is only one set of weights."""
    if not isinstance(statistics, WideStatistics):
        return statistics
    sums = [weighted_sum(unstacked(stack), weights) for stack in statistics.kernels]
    return replace(statistics, kernels=sums)
