"""A cohort's decomposition from the inner products of its rows, or from their root."""

from dataclasses import dataclass
from typing import IO

import numpy as np

from bigridge.arrays import EPS, Block, Floats, Indices, spans
from bigridge.design.by_columns import ColumnDesign
from bigridge.numerics.blas import mirror
from bigridge.numerics.cholesky import symmetric_times
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.rounding import Rounding
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.solution import Solution
from bigridge.routes.factored.system import System
from bigridge.routes.resolution import Resolution, clean_residuals
from bigridge.routes.wide.basis import WideBasis
from bigridge.routes.wide.factored import WideFactoredBasis

_BAND = 64


@dataclass(frozen=True)
class WideSystem(System):
    """M = (I - QQᵀ) K (I - QQᵀ), for an orthonormal basis Q of the unpenalised columns.

    Attributes:
        measured: What 32-bit products did to the kernel, as in `Rounding`.
        y: ỹ, (n, q).
        kernel: K, in its lower triangle; or a larger kernel, of which K is these `rows`.
        rows: Ascending, (n,).
    """

    measured: float | None
    design: ColumnDesign
    y: Floats
    kernel: Floats
    rows: Indices | None

    @property
    def rounding(self) -> Rounding:
        return Rounding(self.eps, self.measured)

    @property
    def order(self) -> int:
        return self.frame.n_rows

    @property
    def full_rank(self) -> int:
        return self.frame.dimension

    @property
    def start(self) -> Floats:
        return self.y

    def write(self, out: Block, lift: float = 0.0) -> float:
        fixed = self.design.fixed_directions()
        image = self._times(fixed)
        inner = fixed.T @ image
        image -= fixed @ (inner + lift * np.eye(len(inner))) / 2
        left, right = np.hstack([image, fixed]), np.hstack([fixed, image])
        for band in spans(self.order, _BAND):
            change = left[band] @ right[: band.stop].T
            np.subtract(self._band(band), change, out=out[band, : band.stop], casting="same_kind")
        return float(np.linalg.eigvalsh(inner).max(initial=0))

    def diagonalised(self, aside: IO[bytes] | None) -> Basis:
        matrix = np.empty((self.order, self.order))
        removed, rank = self.write(matrix), self.full_rank
        values, vectors, floor = positive_eigensystem(
            mirror(matrix), rank, removed, self.rounding, aside
        )
        del matrix
        smallest = float(values.min(initial=np.inf))
        resolution = Resolution(floor, smallest, len(values) < rank, 0.0, self.eps)
        return _basis(self.responses, self.design, self.y, values, vectors, resolution)

    def forms(self, values: Floats, first: Floats) -> tuple[Floats, Floats]:
        return first[None], np.zeros(1)

    def factored(self, solution: Solution) -> Basis:
        vectors, nothing = _without_fixed(self.design, solution.vectors), np.zeros_like(self.y)
        cohort = self.cohort(solution)
        return WideFactoredBasis(
            cohort, vectors, nothing, self.design, system=self, solution=solution
        )

    def _times(self, vectors: Floats) -> Floats:
        """K times `vectors` (n, k)."""
        if self.rows is None:
            return symmetric_times(self.kernel, vectors)
        padded = np.zeros((len(self.kernel), vectors.shape[1]))
        padded[self.rows] = vectors
        return symmetric_times(self.kernel, padded)[self.rows]

    def _band(self, band: slice) -> Floats:
        """Some rows of K, as far as the last one's diagonal. So no whole copy is ever cut out."""
        if self.rows is None:
            return self.kernel[band, : band.stop]
        return self.kernel[self.rows[band]].take(self.rows[: band.stop], axis=1)


def basis_from_root(responses: Indices, design: ColumnDesign, y: Floats, root: Floats) -> WideBasis:
    """Project the unpenalised columns out of the kernel's root, and take its SVD."""
    fixed, rank = design.fixed_directions(), design.frame.dimension
    removed = root @ fixed
    _, singular, vectors, floor = positive_svd(root - removed @ fixed.T, rank, removed)
    smallest = float(singular.min(initial=np.inf)) ** 2
    resolution = Resolution(0.0, smallest, len(singular) < rank, floor, EPS)
    return _basis(responses, design, y, singular**2, vectors, resolution)


def _basis(
    responses: Indices,
    design: ColumnDesign,
    y: Floats,
    values: Floats,
    vectors: Floats,
    resolution: Resolution,
) -> WideBasis:
    frame, vectors = design.frame, _without_fixed(design, vectors)
    z = y.T @ vectors
    remainder = y - vectors @ z.T if resolution.deficient else np.zeros_like(y)
    leakage = resolution.floor / values + resolution.root_floor / np.sqrt(values)
    uncentred = frame.y_squares + frame.weight * frame.y_centre**2
    rounding = 16 * (EPS**2 * uncentred + np.einsum("ij,ij,j->i", z, z, leakage**2))
    rho = clean_residuals(np.einsum("ij,ij->j", remainder, remainder), rounding, frame.y_squares)
    cohort = Cohort(responses, frame, values, z, rho, resolution)
    return WideBasis(cohort, vectors, remainder, design)


def _without_fixed(design: ColumnDesign, vectors: Floats) -> Floats:
    """Remove, in place, what rounding has left of the unpenalised columns."""
    fixed = design.fixed_directions()
    loadings = fixed.T @ vectors
    for band in spans(len(vectors), _BAND):
        vectors[band] -= fixed[band] @ loadings
    return vectors
