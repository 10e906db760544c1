"""V = v₀I + Σ v_g K_g on a space of r dimensions: its determinant, its solves and its traces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from bigridge.arrays import Floats, Indices, spans
from bigridge.numerics.blas import add_gram, add_to_root, blas_integers, call_routine, mirror
from bigridge.numerics.cholesky import factor_shifted

_BAND = 64
_MOST_FORMED = 1e7  # V's trace over v₀. Up to here, forming V costs no digits that matter


class Solve(NamedTuple):
    """What one solve of V against z gives, for k components of which the first is K₀ = I."""

    log_determinant: float
    dual: Floats  # α = V⁻¹z
    forms: Floats  # (k,): αᵀK_gα
    traces: Floats  # (k,): tr V⁻¹K_g
    average: Floats  # (k, k): αᵀK_gV⁻¹K_hα


class Covariance(Protocol):
    @property
    def rank(self) -> int:
        """r."""

    def solve(self, variances: Floats, z: Floats) -> Solve | None:
        """The solve at these variances; None if rounding leaves V indefinite."""

    def trace_products(self, variances: Floats) -> Floats:
        """tr V⁻¹K_gV⁻¹K_h, (k, k)."""


@dataclass(frozen=True)
class KernelCovariance:
    """A covariance made of whole kernels (n, n). A solve takes n³ flops, and one more matrix.

    Attributes:
        kernels: Symmetric. The first projects on the r dimensions in which the others lie.
        units: (k,), by which each is multiplied.
    """

    kernels: Sequence[Floats]
    units: Floats
    rank: int

    def solve(self, variances: Floats, z: Floats) -> Solve | None:
        factor, lift = self._factor(variances)
        if factor is None:
            return None
        order, projector = len(factor), self.kernels[0]
        log_determinant = 2 * np.log(factor.diagonal()).sum() - (order - self.rank) * math.log(lift)
        dual = projector @ _solved(factor.T, z)
        images = np.array([kernel @ dual for kernel in self.kernels]) * self.units[:, None]
        average = images @ _solved(factor.T, images.T)
        call_routine("dpotri", b"U", order, factor, order, blas_integers(1))
        inverse = mirror(factor)
        traces = np.array([np.vdot(inverse, kernel) for kernel in self.kernels]) * self.units
        return Solve(float(log_determinant), dual, images @ dual, traces, average)

    def trace_products(self, variances: Floats) -> Floats:
        """n³ flops for each kernel, whose lower triangle holds L⁻¹KL⁻ᵀ for the while."""
        factor, _ = self._factor(variances)
        if factor is None:
            return np.full((len(variances),) * 2, np.nan)
        order, info = len(factor), blas_integers(1)
        diagonals = [kernel.diagonal().copy() for kernel in self.kernels]
        try:
            for kernel in self.kernels:
                call_routine("dsygst", 1, b"U", order, kernel, order, factor, order, info)
            return self._lower_products()
        finally:
            for kernel, diagonal in zip(self.kernels, diagonals, strict=True):
                np.fill_diagonal(kernel, diagonal)
                mirror(kernel.T)

    def _factor(self, variances: Floats) -> tuple[Floats | None, float]:
        """L, and the eigenvalue that V is given outside its r dimensions, so that it has one."""
        weights = variances * self.units
        lift = float(weights @ [np.trace(kernel) for kernel in self.kernels]) / self.rank
        weights[0] -= lift
        matrix = weighted_sum(self.kernels, weights)
        return matrix if factor_shifted(matrix, lift) else None, lift

    def _lower_products(self) -> Floats:
        """The kernels' inner products, from their lower triangles."""
        products = np.zeros((len(self.kernels),) * 2)
        for row in range(len(self.kernels[0])):
            lines = np.array([kernel[row, : row + 1] for kernel in self.kernels])
            lines *= self.units[:, None]
            products += 2 * lines @ lines.T - np.outer(lines[:, row], lines[:, row])
        return products


@dataclass(frozen=True)
class RootCovariance:
    """A covariance made of roots, K_g = R_gᵀR_g, in memory that does not grow with the groups.

    Where v₀ is tiny, V is factored by QR and never formed. So v₀ may be as small as rounding.

    Attributes:
        roots: The R_g one below another, (p, r).
        starts: The first row of each, ascending.
    """

    roots: Floats
    starts: Indices

    @property
    def rank(self) -> int:
        return int(self.roots.shape[1])

    def solve(self, variances: Floats, z: Floats) -> Solve:
        factor = self._factor(variances)
        log_determinant = 2 * float(np.log(np.abs(factor.diagonal())).sum())
        dual = _solved(factor, z)
        groups = np.split(self.roots, self.starts[1:])
        scores = [root @ dual for root in groups]
        images = np.array([dual, *(own @ root for own, root in zip(scores, groups, strict=True))])
        whitened = _whitened(factor, images)
        forms = np.array([own @ own for own in (dual, *scores)])
        traces = np.add.reduceat(_squares(_whitened(factor, self.roots)), self.starts)
        traces = np.append(_squares(_inverted(factor)).sum(), traces)
        return Solve(log_determinant, dual, forms, traces, whitened @ whitened.T)

    def trace_products(self, variances: Floats) -> Floats:
        factor = self._factor(variances)
        roots = _whitened(factor, self.roots)
        noise = _inverted(factor)
        products = np.zeros((len(variances),) * 2)
        for index, group in enumerate([noise, *np.split(roots, self.starts[1:])]):
            for band in spans(len(group), _BAND):
                products[index, 0] += _squares(noise @ group[band].T).sum()
                products[index, 1:] += np.add.reduceat(_squares(roots @ group[band].T), self.starts)
        return products

    def _factor(self, variances: Floats) -> Floats:
        """The upper triangular T with TᵀT = V."""
        noise, counts = float(variances[0]), np.diff(self.starts, append=len(self.roots))
        by_row = np.repeat(variances[1:], counts)
        bands = spans(len(self.roots), max(_BAND, len(self.roots) // 4))
        blocks = (
            np.multiply(self.roots[band], np.sqrt(by_row[band, None]), order="F") for band in bands
        )
        factor = np.zeros((self.rank, self.rank), order="F")
        if by_row @ _squares(self.roots) < _MOST_FORMED * noise:
            for block in blocks:
                add_gram(factor.T, block)
            factor_shifted(factor.T, noise)
        else:
            np.fill_diagonal(factor, math.sqrt(noise))
            for block in blocks:
                add_to_root(factor, block)
        return factor


def weighted_sum(kernels: Sequence[Floats] | Floats, weights: Floats) -> Floats:
    """Σ weight · kernel, in the lower triangle of a new matrix."""
    order = len(kernels[0])
    total = np.zeros((order, order))
    for band in spans(order, _BAND):
        for index in np.flatnonzero(weights).tolist():
            total[band, : band.stop] += weights[index] * kernels[index][band, : band.stop]
    return total


def _solved(upper: Floats, vectors: Floats) -> Floats:
    return scipy.linalg.cho_solve((upper, False), vectors, check_finite=False)


def _whitened(upper: Floats, rows: Floats) -> Floats:
    """`rows` T⁻¹."""
    return scipy.linalg.solve_triangular(upper, rows.T, trans="T", check_finite=False).T


def _inverted(upper: Floats) -> Floats:
    """T⁻¹, in the place of T."""
    return scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0]


def _squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)
