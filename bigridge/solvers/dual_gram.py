"""X̃X̃ᵀ from the inner products of the rows, or its eigenpairs from their root."""

from dataclasses import dataclass
from typing import IO

import numpy as np

from bigridge.arrays import EPS, Block, Floats, Indices, spans
from bigridge.design.by_columns import ColumnDesign
from bigridge.numerics.blas import mirror
from bigridge.numerics.cholesky import symmetric_times
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.rounding import Rounding
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.gram import Gram
from bigridge.solvers.side import Dual
from bigridge.solvers.solver import RoundingBounds, clean_residuals

_BAND = 64


@dataclass(frozen=True, eq=False)
class DualGram(Gram):
    """M = (I - QQᵀ) K (I - QQᵀ), for an orthonormal basis Q of the unpenalised columns.

    Attributes:
        measured: What 32-bit products did to the kernel, as in `Rounding`.
        y: ỹ, (n, q).
        kernel: K, in its lower triangle; or a larger kernel, of which K is these `rows`.
        rows: Ascending, (n,).
    """

    side: Dual
    measured: float | None
    y: Floats
    kernel: Floats
    rows: Indices | None

    @property
    def rounding(self) -> Rounding:
        return Rounding(self.eps, self.measured)

    @property
    def lines(self) -> Indices:
        return np.arange(self.standardisation.n_rows)

    @property
    def start(self) -> Floats:
        return self.y

    def write(self, out: Block, lift: float = 0.0) -> float:
        fixed = self.side.design.fixed_directions()
        image = self._times(fixed)
        inner = fixed.T @ image
        image -= fixed @ (inner + lift * np.eye(len(inner))) / 2
        left, right = np.hstack([image, fixed]), np.hstack([fixed, image])
        for band in spans(self.order, _BAND):
            change = left[band] @ right[: band.stop].T
            np.subtract(self._band(band), change, out=out[band, : band.stop], casting="same_kind")
        return float(np.linalg.eigvalsh(inner).max(initial=0))

    def diagonalised(self, aside: IO[bytes] | None) -> EigenSolver:
        matrix = np.empty((self.order, self.order))
        removed, rank = self.write(matrix), self.standardisation.dimension
        values, vectors, floor = positive_eigensystem(
            mirror(matrix), rank, removed, self.rounding, aside
        )
        del matrix
        smallest = float(values.min(initial=np.inf))
        bounds = RoundingBounds(floor, smallest, len(values) < rank, 0.0, self.eps)
        return _solver(self.side, self.y, values, vectors, bounds)

    def along_ritz_vectors(self, values: Floats, first: Floats) -> tuple[Floats, Floats]:
        return first[None], np.zeros(1)

    def for_side(self, vectors: Floats) -> Floats:
        return _without_fixed(self.side.design, vectors)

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


def solver_from_root(side: Dual, y: Floats, root: Floats) -> EigenSolver:
    """Project the unpenalised columns out of the kernel's root, and take its SVD."""
    fixed, rank = side.design.fixed_directions(), side.standardisation.dimension
    removed = root @ fixed
    _, singular, vectors, floor = positive_svd(root - removed @ fixed.T, rank, removed)
    smallest = float(singular.min(initial=np.inf)) ** 2
    bounds = RoundingBounds(0.0, smallest, len(singular) < rank, floor, EPS)
    return _solver(side, y, singular**2, vectors, bounds)


def _solver(
    side: Dual, y: Floats, values: Floats, vectors: Floats, bounds: RoundingBounds
) -> EigenSolver:
    standard, vectors = side.standardisation, _without_fixed(side.design, vectors)
    z = y.T @ vectors
    remainder = y - vectors @ z.T if bounds.deficient else np.zeros_like(y)
    leakage = bounds.floor / values + bounds.root_floor / np.sqrt(values)
    uncentred = standard.y_squares + standard.weight * standard.y_centre**2
    rounding = 16 * (EPS**2 * uncentred + np.einsum("ij,ij,j->i", z, z, leakage**2))
    rho = clean_residuals(np.einsum("ij,ij->j", remainder, remainder), rounding, standard.y_squares)
    return EigenSolver(side, values, vectors, z, rho, remainder, bounds)


def _without_fixed(design: ColumnDesign, vectors: Floats) -> Floats:
    """Remove, in place, what rounding has left of the unpenalised columns."""
    fixed = design.fixed_directions()
    loadings = fixed.T @ vectors
    for band in spans(len(vectors), _BAND):
        vectors[band] -= fixed[band] @ loadings
    return vectors
