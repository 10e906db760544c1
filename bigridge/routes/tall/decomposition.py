"""A cohort's decomposition from the cross-products of its columns, or from their root."""

from dataclasses import dataclass
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Block, Floats, Indices, spans
from bigridge.design.frame import Frame
from bigridge.design.gram import GramMoments
from bigridge.design.tsqr import QrMoments
from bigridge.numerics.blas import mirror
from bigridge.numerics.eigen import positive_eigensystem, positive_svd
from bigridge.numerics.rounding import Rounding, measured_error
from bigridge.routes.basis import Basis
from bigridge.routes.cohort import Cohort
from bigridge.routes.factored.solution import Solution
from bigridge.routes.factored.system import System
from bigridge.routes.resolution import Resolution, clean_residuals, explained_by_covariates
from bigridge.routes.tall.basis import TallBasis
from bigridge.routes.tall.factored import TallFactoredBasis

_BAND = 64
_GRADED_RATIO = 100  # column scales this unequal cost the plain eigensolve four digits
_STEEP_RATIO = 1e6


class _Solved(NamedTuple):
    """The decomposition of some columns of X̃, each divided by its stretch."""

    values: Floats
    vectors: Floats
    z: Floats
    rho: Floats
    cross: Floats  # X̃ᵀỹ, without the stretch
    floor: float = 0.0
    root_floor: float = 0.0


@dataclass(frozen=True)
class TallSystem(System):
    """M = X̃ᵀX̃ over the columns that vary, by Schur complement from the moments.

    Attributes:
        stretch: From `stretch_of`.
    """

    moments: GramMoments
    stretch: Floats | None

    @property
    def rounding(self) -> Rounding:
        return self._rounding(self._active, self.frame.multiplier[self._active])

    @property
    def order(self) -> int:
        return len(self._active)

    @property
    def full_rank(self) -> int:
        return self.order

    @property
    def start(self) -> Floats:
        return self._with_y[0][self._active]

    def write(self, out: Block, lift: float = 0.0) -> float:
        return self._write(out, self._active, self.frame.multiplier[self._active])

    def diagonalised(self, aside: IO[bytes] | None) -> Basis:
        frame, columns, (cross, total) = self.frame, self._active, self._with_y
        if aside and self.stretch is None:  # there is no room to add V's rows of 0 afterwards
            columns = np.arange(len(frame.multiplier))
        stretch = np.ones(len(columns)) if self.stretch is None else self.stretch
        gram = np.empty((len(columns), len(columns)))
        removed = self._write(gram, columns, unit := frame.multiplier[columns] / stretch)
        values, vectors, floor = positive_eigensystem(
            mirror(gram), frame.dimension, removed, self._rounding(columns, unit), aside
        )
        del gram
        z = vectors.T @ (cross[columns] / stretch[:, None]) / np.sqrt(values)[:, None]
        rounding = EPS * frame.y_squares + floor / values @ z**2
        rho = clean_residuals(total - (z**2).sum(axis=0), rounding, frame.y_squares)
        solved = _Solved(values, vectors, z, rho, cross[columns], floor)
        return _basis(self.responses, frame, solved, self.stretch, self.eps)

    def forms(self, values: Floats, first: Floats) -> tuple[Floats, Floats]:
        z, squares = first / np.sqrt(values), self.frame.y_squares
        return z[None], clean_residuals(self._with_y[1] - z @ z, EPS * squares, squares)

    def factored(self, solution: Solution) -> Basis:
        vectors = _for_all_columns(self.frame, solution.vectors)
        nothing = np.zeros((len(vectors), 1))
        cohort = self.cohort(solution)
        return TallFactoredBasis(cohort, vectors, nothing, system=self, solution=solution)

    @cached_property
    def _active(self) -> Indices:
        return np.flatnonzero(self.frame.varying)

    @cached_property
    def _with_y(self) -> tuple[Floats, Floats]:
        """X̃ᵀỹ (p, q) and ‖ỹ‖² (q,)."""
        frame, moments, p = self.frame, self.moments, len(self.frame.multiplier)
        cross = moments.cross[:p] - frame.x_loadings.T @ frame.y_loadings
        if not frame.intercept:
            cross += moments.weight * np.outer(frame.x_mean, moments.mean[moments.n_design :])
        cross *= frame.multiplier[:, None]
        total = frame.y_squares - (frame.y_loadings**2).sum(axis=0)
        explained = explained_by_covariates(total, frame.y_squares, squared=True)
        cross[:, explained], total[explained] = 0, 0
        return cross, total

    def _rounding(self, columns: Indices, unit: Floats) -> Rounding:
        """That of what `_write` gives."""
        if (errors := self.moments.errors) is None:
            return Rounding(self.eps)
        return Rounding(self.eps, measured_error(errors[columns] * unit[:, None] ** 2))

    def _write(self, out: Block, columns: Indices, unit: Floats) -> float:
        """For these ascending columns, each multiplied by its `unit`."""
        frame, loadings = self.frame, self.frame.x_loadings[:, columns]
        mean = np.sqrt(frame.weight) * frame.x_mean[None, columns][: not frame.intercept]
        left, right = np.vstack([mean, -loadings]).T, np.vstack([mean, loadings])
        for band in spans(len(columns), _BAND):
            below = slice(band.stop)
            piece = self.moments.scatter[columns[band]].take(columns[below], axis=1)
            if len(right):
                piece += left[band] @ right[:, below]
            piece *= unit[below]
            np.multiply(piece, unit[band, None], out=out[band, below], casting="same_kind")
        return float(((loadings * unit) ** 2).sum())


def stretch_of(norms: Floats) -> Floats | None:
    """Columns of very unequal size are diagonalised at equal size, and stretched back afterwards.

    `norms` are those of the scaled columns that vary, before the covariates are removed.
    """
    return norms if len(norms) and norms.max() > _GRADED_RATIO * norms.min() else None


def basis_from_root(
    responses: Indices, moments: QrMoments, frame: Frame, stretch: Floats | None
) -> TallBasis:
    """The root's rows stand in for the data's: project the covariates out, and take the SVD."""
    root, active = moments.root, np.flatnonzero(frame.varying)
    if not frame.intercept:
        root = np.vstack([root, moments.mean * np.sqrt(moments.weight)])
    fixed = np.linalg.qr(root[:, len(frame.multiplier) : moments.n_design] @ frame.whitener)[0]
    x = root[:, active] * (frame.multiplier[active] / (1.0 if stretch is None else stretch))
    y = root[:, moments.n_design :].copy()
    removed = fixed.T @ x
    x -= fixed @ removed
    y -= fixed @ (fixed.T @ y)
    y[:, explained_by_covariates((y**2).sum(axis=0), frame.y_squares, squared=False)] = 0
    left, singular, vectors, floor = positive_svd(x, frame.dimension, removed)
    z = left.T @ y
    uncentred = frame.y_squares + moments.weight * frame.y_centre**2
    rounding = 16 * (EPS**2 * uncentred + (floor / singular) ** 2 @ z**2)
    rho = clean_residuals(((y - left @ z) ** 2).sum(axis=0), rounding, frame.y_squares)
    del root, x, left
    solved = _Solved(singular**2, vectors, z, rho, np.empty(0), root_floor=floor)
    return _basis(responses, frame, solved, stretch, EPS)


def _basis(
    responses: Indices, frame: Frame, solved: _Solved, stretch: Floats | None, eps: float
) -> TallBasis:
    values, vectors, z = solved.values, solved.vectors, solved.z
    largest = 1.0 if stretch is None else float(stretch.max())
    resolution = Resolution(
        floor=solved.floor * largest**2,
        smallest=float(values.min(initial=np.inf)) * largest**2,
        deficient=bool(len(values) < frame.varying.sum()),
        root_floor=solved.root_floor * largest,
        eps=eps,
    )
    if stretch is not None and len(values):
        values, vectors, z = _stretch(values, vectors, z, stretch)
    remainder = np.zeros((len(vectors), len(responses)))
    if resolution.deficient and solved.floor:
        remainder = solved.cross - vectors @ (vectors.T @ solved.cross)
    rho = solved.rho if len(values) < frame.dimension else np.zeros(len(responses))
    cohort = Cohort(responses, frame, values, z.T.copy(), rho, resolution)
    return TallBasis(cohort, _for_all_columns(frame, vectors), _for_all_columns(frame, remainder))


def _for_all_columns(frame: Frame, rows: Floats) -> Floats:
    """With a row of 0 for each constant column."""
    if len(rows) == len(frame.varying):
        return rows
    everything = np.zeros((len(frame.varying), rows.shape[1]))
    everything[frame.varying] = rows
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
