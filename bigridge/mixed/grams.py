"""A pattern's terms as Gram matrices, which can be weighted in any way with no pass."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import cast

import numpy as np

from bigridge.arrays import Floats, Indices, reciprocal
from bigridge.design.standardisation import Standardisation
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.wide.statistics import WideStatistics, unstacked
from bigridge.mixed.terms import PatternTerms
from bigridge.numerics.blas import mirror
from bigridge.numerics.covariances import KernelCovariance, RootCovariance, weighted_sum
from bigridge.numerics.reml import Likelihood
from bigridge.solvers.decomposing import grams
from bigridge.solvers.dual_gram import DualGram
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.gram import Gram, diagonalised
from bigridge.solvers.primal_gram import PrimalGram, affordable_stretch
from bigridge.solvers.reduction import Gathered, Reduction
from bigridge.solvers.side import Statistics, dual_sides

_ROOT_NOISE = 1e-16  # the least, as a share of ỹ's mean square: what a Gram matrix resolves of ρ
_KERNEL_NOISE = 1e-10  # the same, such that a sum of kernels stays positive definite

Likelihoods = Callable[[Floats, float, int], Likelihood]
"""From a response's z (r,) along the leading components, its ρ, and the dimensions that count."""


@dataclass(frozen=True)
class GramTerms(PatternTerms):
    """Terms whose likelihood is exact."""

    gram: Gram

    def solver(self, weights: Floats, place: int, penalty: float) -> EigenSolver:
        return self.eigensolver(weights).for_responses(slice(place, place + 1))

    def eigensolver(self, weights: Floats) -> EigenSolver:
        """The solver of all the pattern's responses, at any penalty."""
        regression, (gram, held) = self.regression, self._rescaled(self.rescaled(weights), weights)
        slack = 4 * gram.order**2  # or a fast eigensolve might only just fit
        resources = regression.runtime.local(regression.held_bytes + held + slack)
        return next(diagonalised([gram], resources))

    @abstractmethod
    def likelihoods(self, pooled: EigenSolver) -> Likelihoods:
        """The likelihoods of the noise and the terms with content, weighted as when pooled."""

    @abstractmethod
    def held_dual(self, pooled: EigenSolver, dual: Floats | None) -> Floats:
        """Turn a likelihood's dual (None is 0) into α (n,) if wide, and X̃ᵀα (p,) if tall."""

    @abstractmethod
    def _rescaled(self, standard: Standardisation, weights: Floats) -> tuple[Gram, int]:
        """The weighted matrix, and the bytes that it holds beside the statistics."""


@dataclass(frozen=True)
class _TallTerms(GramTerms):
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
class _WideTerms(GramTerms):
    """Terms of wide data. The kernel is a stack with one for each term, or their weighted sum."""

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


def gram_terms(regression: Gathered | Reduction, groups: Indices) -> Iterator[GramTerms]:
    """Yield those of each pattern of missing responses."""
    statistics = regression.statistics
    if isinstance(statistics, WideStatistics):
        for index, (side, y) in enumerate(dual_sides(regression, statistics)):
            wide = DualGram(side, regression.route.eps, None, y, *statistics.kernel(index))
            yield _WideTerms(regression, side, groups, wide)
    elif isinstance(statistics, TallStatistics):
        for tall in cast(Iterator[PrimalGram], grams(regression, statistics)):
            yield _TallTerms(regression, tall.side, groups, tall)


def summed_statistics(statistics: Statistics, weights: Floats) -> Statistics:
    """All that is needed of the statistics once there is only one set of weights."""
    if not isinstance(statistics, WideStatistics):
        return statistics
    sums = [weighted_sum(unstacked(stack), weights) for stack in statistics.kernels]
    return replace(statistics, kernels=sums)
