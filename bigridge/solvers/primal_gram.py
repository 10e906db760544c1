"""X̃ᵀX̃ from the cross-products of the columns, or its eigenpairs from their root."""

from dataclasses import dataclass
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Block, Floats, Indices, spans
from bigridge.design.gram import GramMoments
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation, explained_by_covariates
from bigridge.design.tsqr import QrMoments
from bigridge.numerics.blas import mirror
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.rounding import Rounding, measured_error
from bigridge.numerics.scaling import column_sizes
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.gram import Gram
from bigridge.solvers.side import Side
from bigridge.solvers.solver import RoundingBounds, clean_residuals

GRADED_SOLVE_MATRICES = 10
"""What the eigensolve holds that copes with columns of very unequal size."""

_BAND = 64
_GRADED_RATIO = 100  # column scales this unequal cost the plain eigensolve four digits
_STEEP_RATIO = 1e6


class _Decomposition(NamedTuple):
    """The decomposition of some columns of X̃, each divided by its stretch."""

    values: Floats
    vectors: Floats
    z: Floats
    rho: Floats
    cross: Floats  # X̃ᵀỹ, without the stretch
    floor: float = 0.0
    root_floor: float = 0.0


@dataclass(frozen=True, eq=False)
class PrimalGram(Gram):
    """M = X̃ᵀX̃ over the columns that vary, by Schur complement from the moments.

    Attributes:
        stretch: From `affordable_stretch`.
    """

    moments: GramMoments
    stretch: Floats | None

    @property
    def rounding(self) -> Rounding:
        return self._rounding(self.lines, self.standardisation.multiplier[self.lines])

    @property
    def start(self) -> Floats:
        return self._with_y[0][self.lines]

    def write(self, out: Block, lift: float = 0.0) -> float:
        return self._write(out, self.lines, self.standardisation.multiplier[self.lines])

    def diagonalised(self, aside: IO[bytes] | None) -> EigenSolver:
        standard, columns, (cross, total) = self.standardisation, self.lines, self._with_y
        if aside and self.stretch is None:  # there is no room to add V's rows of 0 afterwards
            columns = np.arange(len(standard.multiplier))
        stretch = np.ones(len(columns)) if self.stretch is None else self.stretch
        gram = np.empty((len(columns), len(columns)))
        removed = self._write(gram, columns, unit := standard.multiplier[columns] / stretch)
        values, vectors, floor = positive_eigensystem(
            mirror(gram), standard.dimension, removed, self._rounding(columns, unit), aside
        )
        del gram
        z = vectors.T @ (cross[columns] / stretch[:, None]) / np.sqrt(values)[:, None]
        rounding = EPS * standard.y_squares + floor / values @ z**2
        rho = clean_residuals(total - (z**2).sum(axis=0), rounding, standard.y_squares)
        solved = _Decomposition(values, vectors, z, rho, cross[columns], floor)
        return _solver(self.side, solved, self.stretch, self.eps)

    def along_ritz_vectors(self, values: Floats, first: Floats) -> tuple[Floats, Floats]:
        z, squares = first / np.sqrt(values), self.standardisation.y_squares
        return z[None], clean_residuals(self._with_y[1] - z @ z, EPS * squares, squares)

    def for_side(self, vectors: Floats) -> Floats:
        return _for_all_columns(self.standardisation, vectors)

    @cached_property
    def lines(self) -> Indices:
        return np.flatnonzero(self.standardisation.varying)

    @cached_property
    def _with_y(self) -> tuple[Floats, Floats]:
        """X̃ᵀỹ (p, q) and ‖ỹ‖² (q,)."""
        moments, p = self.moments, len(self.standardisation.multiplier)
        y_mean = moments.mean[moments.n_design :]
        return self.standardisation.response_products(moments.cross[:p], y_mean)

    def _rounding(self, columns: Indices, unit: Floats) -> Rounding:
        """The rounding of what `_write` gives."""
        if (errors := self.moments.errors) is None:
            return Rounding(self.eps)
        return Rounding(self.eps, measured_error(errors[columns] * unit[:, None] ** 2))

    def _write(self, out: Block, columns: Indices, unit: Floats) -> float:
        """Write M for these ascending columns, each multiplied by its `unit`."""
        standard, loadings = self.standardisation, self.standardisation.x_loadings[:, columns]
        mean = np.sqrt(standard.weight) * standard.x_mean[None, columns][: not standard.intercept]
        left, right = np.vstack([mean, -loadings]).T, np.vstack([mean, loadings])
        for band in spans(len(columns), _BAND):
            below = slice(band.stop)
            piece = self.moments.scatter[columns[band]].take(columns[below], axis=1)
            if len(right):
                piece += left[band] @ right[:, below]
            piece *= unit[below]
            np.multiply(piece, unit[band, None], out=out[band, below], casting="same_kind")
        return float(((loadings * unit) ** 2).sum())


def affordable_stretch(regression: Regression, side: Side) -> Floats | None:
    """The norms of the columns that vary, if they are very unequal and there is room to cope.

    Such columns are diagonalised at equal size, and stretched back afterwards.
    """
    standard = side.standardisation
    if GRADED_SOLVE_MATRICES * 8 * len(standard.x_mean) ** 2 > regression.runtime.local().memory:
        return None
    sizes = column_sizes(standard.x_mean, standard.x_variance, standard.intercept)
    norms = (sizes * standard.multiplier * np.sqrt(standard.weight))[standard.varying]
    return norms if len(norms) and norms.max() > _GRADED_RATIO * norms.min() else None


def solver_from_moments(side: Side, moments: QrMoments, stretch: Floats | None) -> EigenSolver:
    """The root's rows stand in for the data's: project the covariates out, and take the SVD."""
    standard = side.standardisation
    root, active = moments.root, np.flatnonzero(standard.varying)
    if not standard.intercept:
        root = np.vstack([root, moments.mean * np.sqrt(moments.weight)])
    fixed = np.linalg.qr(root[:, len(standard.multiplier) : moments.n_design] @ standard.whitener)[
        0
    ]
    x = root[:, active] * (standard.multiplier[active] / (1.0 if stretch is None else stretch))
    y = root[:, moments.n_design :].copy()
    removed = fixed.T @ x
    x -= fixed @ removed
    y -= fixed @ (fixed.T @ y)
    y[:, explained_by_covariates((y**2).sum(axis=0), standard.y_squares, squared=False)] = 0
    left, singular, vectors, floor = positive_svd(x, standard.dimension, removed)
    z = left.T @ y
    uncentred = standard.y_squares + moments.weight * standard.y_centre**2
    rounding = 16 * (EPS**2 * uncentred + (floor / singular) ** 2 @ z**2)
    rho = clean_residuals(((y - left @ z) ** 2).sum(axis=0), rounding, standard.y_squares)
    del root, x, left
    solved = _Decomposition(singular**2, vectors, z, rho, np.empty(0), root_floor=floor)
    return _solver(side, solved, stretch, EPS)


def _solver(side: Side, solved: _Decomposition, stretch: Floats | None, eps: float) -> EigenSolver:
    standard, q = side.standardisation, len(side.responses)
    values, vectors, z = solved.values, solved.vectors, solved.z
    largest = 1.0 if stretch is None else float(stretch.max())
    bounds = RoundingBounds(
        floor=solved.floor * largest**2,
        smallest=float(values.min(initial=np.inf)) * largest**2,
        deficient=bool(len(values) < standard.varying.sum()),
        root_floor=solved.root_floor * largest,
        eps=eps,
    )
    if stretch is not None and len(values):
        values, vectors, z = _stretch(values, vectors, z, stretch)
    remainder = np.zeros((len(vectors), q))
    if bounds.deficient and solved.floor:
        remainder = solved.cross - vectors @ (vectors.T @ solved.cross)
    rho = solved.rho if len(values) < standard.dimension else np.zeros(q)
    vectors, remainder = _for_all_columns(standard, vectors), _for_all_columns(standard, remainder)
    return EigenSolver(side, values, vectors, z.T.copy(), rho, remainder, bounds)


def _for_all_columns(standard: Standardisation, rows: Floats) -> Floats:
    """The `rows`, with a row of 0 for each constant column."""
    if len(rows) == len(standard.varying):
        return rows
    everything = np.zeros((len(standard.varying), rows.shape[1]))
    everything[standard.varying] = rows
    return everything


def _stretch(
    values: Floats, vectors: Floats, z: Floats, stretch: Floats
) -> tuple[Floats, Floats, Floats]:
    """The eigensystem of D C D from that of C, by an SVD of its root, which squares nothing.

    Pivoted QR puts the root in graded form, from which small singular values keep their digits.
    """
    root = np.sqrt(values)[:, None] * vectors.T * stretch
    rotation, triangle, order = scipy.linalg.qr(
        root, mode="economic", pivoting=True, overwrite_a=True
    )
    z = rotation.T @ z
    del root, rotation
    # Divide and conquer is far faster, but blurs values that are tiny beside the largest.
    driver = "gesvd" if stretch.max() > _STEEP_RATIO * stretch.min() else "gesdd"
    right, singular, left = scipy.linalg.svd(
        triangle.T, full_matrices=False, overwrite_a=True, lapack_driver=driver
    )
    return singular**2, right[np.argsort(order)], left @ z
