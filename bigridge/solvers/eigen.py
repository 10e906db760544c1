"""The solver that has every eigenpair, and so serves every penalty and every rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import EPS, Floats
from bigridge.design.regression import Regression
from bigridge.solvers.side import Dual
from bigridge.solvers.solver import Inverse, Projector, Solver
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import SpectralPosterior, Uncertainty
from bigridge.spectrum.spectrum import Spectrum

_REFINEMENT_SHARE = 1e-9


class EigenSolver(Solver):
    """The eigensolve of X̃ = U diag(√e) Vᵀ, which holds V if X is tall and U if it is wide."""

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def spans_everything(self) -> bool:
        return bool(self.rank >= self.standardisation.varying.sum())

    def spectrum(self, restricted: bool = True) -> Spectrum:
        return self.side.spectrum(self.values, self.z, self.rho, restricted)

    def inverse(self, regression: Regression, penalty: float, count: int) -> Inverse:
        return _Inverse(self.values, self.vectors, penalty)

    def for_responses(self, places: slice) -> Self:
        """A solver with the same vectors, for only the responses at these places."""
        side, remainder = self.side.for_responses(places), self.remainder[:, places].copy()
        return replace(self, side=side, z=self.z[places], rho=self.rho[places], remainder=remainder)

    def coordinates_of(self, regression: Regression, contrasts: Floats) -> Floats:
        """Vᵀ times `contrasts` (p, k), as (r, k)."""
        images = self.side.images(regression, contrasts)
        return self.vectors.T @ images / self.side.lengths(self.values)[:, None]

    def map_columns(
        self,
        regression: Regression,
        function: Callable[[Projection], Floats],
        width: int,
        working_bytes: int = 0,
    ) -> Floats:
        """Apply `function` to the p coefficients. The other arguments are as for a `Side`."""
        job = partial(_on_columns, function, self.side.lengths(self.values), self.spans_everything)
        return self.side.map_columns(regression, self.vectors, job, width, working_bytes)

    def column_errors(
        self, regression: Regression, posterior: SpectralPosterior, tested: SpectralPosterior | None
    ) -> tuple[Floats, Floats | None]:
        uncertainty, q = posterior.uncertainty(), len(posterior)
        working, errors = uncertainty.working_bytes, partial(_errors, uncertainty, posterior.bias())
        if tested is None:
            return self.map_columns(regression, errors, q, working), None
        kept = tested.gather(lambda each: each.gains) * self.values
        job = partial(_errors_and_explained, errors, kept)
        both = self.map_columns(regression, job, 2 * q, working + 16 * q)
        return both[:, :q], both[:, q:]

    def projector(self, regression: Regression, penalty: float, count: int) -> Projector:
        """One that serves every penalty."""
        lengths = self.side.lengths(self.values)
        return Projector(partial(_along_vectors, self.vectors, lengths, self.spans_everything), 0)

    def covariance(
        self, regression: Regression, posterior: SpectralPosterior, contrasts: Floats
    ) -> Floats:
        scores, uncertainty = self.coordinates_of(regression, contrasts).T, posterior.uncertainty()
        outside = 0.0 if self.spans_everything else contrasts.T @ contrasts - scores @ scores.T
        matrices = np.empty((len(posterior), len(scores), len(scores)))
        for matrix, variances in zip(matrices, uncertainty.variances, strict=True):
            along = scores * np.sqrt(variances[:-2])
            matrix[:] = along @ along.T + variances[-2] * outside
        for index, mixture in uncertainty.mixtures.items():
            deviations = mixture.deviations(scores)
            matrices[index] += deviations @ deviations.T
        if (bias := posterior.bias()) is not None:
            for matrix, moved in zip(matrices, (scores @ bias).T, strict=True):
                matrix += np.outer(moved, moved)
        return matrices

    def refined(self, regression: Regression, posterior: SpectralPosterior, coef: Floats) -> Floats:
        """Two more passes, if a wide TSQR has digits that β̃ = X̃ᵀα lost by cancelling."""
        if not (self.bounds.root_floor and isinstance(self.side, Dual)):
            return coef
        if self._cancels(means := posterior.gather(lambda each: each.mean).T):
            # Along a component that the penalty suppresses, the measured error is mostly rounding.
            kept = (posterior.gather(lambda each: each.gains) * self.values).T
            coef += self.combine(regression, kept * (means - self.coordinates_of(regression, coef)))
        return coef

    def _cancels(self, means: Floats) -> bool:
        """Whether β̃ = X̃ᵀα cancels so much that, though near in norm, it would predict badly."""
        dual = np.linalg.norm(means / np.sqrt(self.values)[:, None], axis=0)
        rounding = EPS * self.values.max(initial=0) * dual
        return bool((rounding > _REFINEMENT_SHARE * np.sqrt(self.standardisation.y_squares)).any())


class _Inverse(NamedTuple):
    values: Floats
    vectors: Floats
    penalty: float
    nbytes: int = 0

    def solve(self, images: Floats) -> Floats:
        kept = self.values / (self.values + self.penalty)
        return (images - self.vectors @ (kept[:, None] * (self.vectors.T @ images))) / self.penalty

    def forms(self, images: Floats) -> Floats:
        return np.einsum("ij,ij->j", images, self.solve(images))


def _along_vectors(
    vectors: Floats,
    lengths: Floats,
    spans_everything: bool,
    images: Floats,
    squared_norms: Floats,
    noise: Floats,
) -> Projection:
    scores = images @ vectors
    scores /= lengths
    return Projection.of(scores, squared_norms, noise, spans_everything)


def _on_columns(
    function: Callable[[Projection], Floats],
    lengths: Floats,
    spans_everything: bool,
    products: Floats,
) -> Floats:
    products /= lengths  # which makes them rows of V, and spares a scaled copy of the vectors
    count = len(products)
    return function(Projection.of(products, np.ones(count), np.zeros(count), spans_everything))


def _errors(uncertainty: Uncertainty, bias: Floats | None, projection: Projection) -> Floats:
    if bias is not None:
        projection = projection._replace(bias=projection.scores @ bias)
    return uncertainty.standard_errors(projection)


def _errors_and_explained(
    errors: Callable[[Projection], Floats], kept: Floats, projection: Projection
) -> Floats:
    return np.hstack([errors(projection), projection.scores**2 @ kept.T])
