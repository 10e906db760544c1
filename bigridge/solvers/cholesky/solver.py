"""The solver of one exact fit at a large order, where an eigensolve would take far longer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from bigridge.arrays import EPS, Block, Floats, Indices
from bigridge.design.regression import Regression
from bigridge.errors import BigridgeError
from bigridge.numerics.cholesky import factor_shifted, inverse_forms, invert_factor
from bigridge.solvers.cholesky.estimate import RitzEstimate, suits_single
from bigridge.solvers.cholesky.search import widened
from bigridge.solvers.gram import Gram
from bigridge.solvers.side import Dual
from bigridge.solvers.solver import Inverse, Solver
from bigridge.spectrum.spectral_posterior import SpectralPosterior
from bigridge.spectrum.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class CholeskySolver(Solver):
    """Ritz pairs give one response's coefficients, and a factor of M + λI gives all else.

    A factor is as large as M, so it is made for each use and not kept.
    """

    gram: Gram
    estimate: RitzEstimate

    image_copies = 3

    @classmethod
    def of(cls, gram: Gram, estimate: RitzEstimate) -> CholeskySolver:
        values, vectors = estimate.values, gram.for_side(estimate.vectors)
        z, rho = gram.along_ritz_vectors(values, estimate.first)
        remainder = np.zeros((len(vectors), 1))
        return cls(gram.side, values, vectors, z, rho, remainder, estimate.bounds, gram, estimate)

    @property
    def rank(self) -> int:
        return self.side.design.dimension

    def spectrum(self, restricted: bool = True) -> Spectrum:
        return self.estimate.spectrum(self.gram, restricted)

    def spectrum_around(
        self, regression: Regression, penalty: float, restricted: bool
    ) -> Spectrum | None:
        """A spectrum that is as exact around this penalty as at it; None if there is none."""
        self._require_room(regression, float)
        with regression.on_all_threads():
            wider = widened(self.gram, self.estimate, penalty)
        return None if wider is None else wider.spectrum(self.gram, restricted)

    def inverse(self, regression: Regression, penalty: float, count: int) -> Inverse:
        return _Factor(self._factor(regression, penalty, float), self.gram.lines)

    def column_errors(
        self, regression: Regression, posterior: SpectralPosterior, tested: SpectralPosterior | None
    ) -> tuple[Floats, Floats | None]:
        explained, left = self._split_columns(regression, posterior.choice.penalty.item())
        errors = np.sqrt(posterior.uncertainty().coef_variance * np.maximum(left, 0))
        errors = self.with_bias(regression, posterior, errors)
        if tested is None:
            return errors, None
        if tested is not posterior:
            explained, _ = self._split_columns(regression, tested.choice.penalty.item())
        return errors, explained * self.standardisation.varying[:, None]

    def _split_columns(self, regression: Regression, penalty: float) -> tuple[Floats, Floats]:
        """`Side.split` for each column. A wide pass has the flops and precision of the first."""
        is_rounded = self.gram.eps > EPS and isinstance(self.side, Dual)
        in_single = is_rounded and suits_single(penalty + self.estimate.traces.nodes.max())
        factor = self._factor(regression, penalty, np.float32 if in_single else float)
        with regression.on_all_threads():
            invert_factor(factor)
        forms = self.side.column_forms(regression, factor)[:, None]
        return self.side.split(forms, 1.0, penalty)

    def _factor(self, regression: Regression, penalty: float, dtype: DTypeLike) -> Block:
        """L, where LLᵀ = M + λI."""
        self._require_room(regression, dtype)
        factor = np.empty((self.gram.order, self.gram.order), dtype)
        with regression.on_all_threads():
            self.gram.write(factor)
            if not factor_shifted(factor, penalty):
                in_double = ', or precision="double"' if regression.route.single else ""
                raise BigridgeError(
                    f"At the penalty {penalty:g}, rounding leaves the Gram matrix indefinite. Use "
                    f"a larger penalty{in_double}."
                )
        return factor

    def _require_room(self, regression: Regression, dtype: DTypeLike) -> None:
        order = self.gram.order
        size = order**2 * np.dtype(dtype).itemsize
        regression.require_room(f"A Cholesky factor of order {order:,}", size)


class _Factor(NamedTuple):
    """L, over some `lines` of the side's vectors."""

    lower: Floats
    lines: Indices

    @property
    def nbytes(self) -> int:
        return self.lower.nbytes

    def solve(self, images: Floats) -> Floats:
        solved, factor = np.zeros_like(images), (self.lower.T, False)
        solved[self.lines] = scipy.linalg.cho_solve(factor, images[self.lines], check_finite=False)
        return solved

    def forms(self, images: Floats) -> Floats:
        is_whole = len(self.lines) == len(images)
        return inverse_forms(self.lower, images if is_whole else images[self.lines])
