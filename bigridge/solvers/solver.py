"""What every solver answers, and the questions that need nothing more than that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from bigridge.arrays import EPS, Floats, Indices
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation
from bigridge.solvers.side import Side
from bigridge.spectrum.marginals import Projection
from bigridge.spectrum.spectral_posterior import SpectralPosterior
from bigridge.spectrum.spectrum import Spectrum

_LARGEST_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True)
class RoundingBounds:
    """Rounding perturbs X̃ᵀX̃ by `floor` in a Gram matrix, and X̃ by `root_floor` in TSQR.

    Attributes:
        smallest: The least eigenvalue kept.
        deficient: Whether some were dropped as zero, which they are only to within rounding.
        eps: The unit roundoff of the products.
    """

    floor: float
    smallest: float
    deficient: bool
    root_floor: float = 0.0
    eps: float = EPS

    def solve_error(self, penalty: Floats | float, misfit: Floats | float = 0.0) -> Floats:
        """About the relative error of the coefficients; `misfit` is ‖residual‖ / ‖β̃‖."""
        hidden = self.deficient & (penalty > 0)  # at 0 the dropped directions take no part
        least = np.where(hidden, penalty, self.smallest + penalty)
        return (self.floor + self.root_floor * misfit) / least + self.root_floor / np.sqrt(least)


def clean_residuals(rho: Floats, rounding: Floats, y_squares: Floats) -> Floats:
    """Set to 0 each ρ (q,) that is no more than its rounding error."""
    return np.where(rho > np.minimum(16 * rounding, _LARGEST_ROUNDING_SHARE * y_squares), rho, 0.0)


class Inverse(Protocol):
    """A solver's reusable state at one penalty, which applies (M + λI)⁻¹."""

    @property
    def nbytes(self) -> int:
        """What it holds beside its solver."""

    def solve(self, images: Floats) -> Floats:
        """Return (M + λI)⁻¹k for each column k of `images` (order, b)."""

    def forms(self, images: Floats) -> Floats:
        """kᵀ(M + λI)⁻¹k for each column k of `images` (order, b), which may be overwritten."""


class Projector(NamedTuple):
    """Splits contrasts as a posterior needs them. An exact solver's can be sent to workers.

    Attributes:
        project: From b contrasts' images (b, order), their ‖a‖² and their noise, to a projection.
        nbytes: What it holds beside its solver.
    """

    project: Callable[[Floats, Floats, Floats], Projection]
    nbytes: int


@dataclass(frozen=True, eq=False)
class Solver(ABC):
    """Solves with M + λI, where M is the Gram matrix of one side, for that side's q responses.

    It holds r eigenpairs of M, or Ritz pairs that stand for them wherever ỹ is concerned.

    Attributes:
        values: e, (r,).
        vectors: (order, r).
        z: Uᵀỹ, (q, r).
        rho: ‖ỹ‖² - ‖z‖², (q,).
        remainder: What the vectors leave of the right-hand sides, (order, q).
        image_copies: How many copies of some images it takes to project them.
    """

    side: Side
    values: Floats
    vectors: Floats
    z: Floats
    rho: Floats
    remainder: Floats
    bounds: RoundingBounds

    image_copies: ClassVar[int] = 1

    @property
    def responses(self) -> Indices:
        return self.side.responses

    @property
    def standardisation(self) -> Standardisation:
        return self.side.standardisation

    @property
    @abstractmethod
    def rank(self) -> int:
        """The rank of M."""

    @property
    def spans_everything(self) -> bool:
        """Whether the vectors leave no direction of β undetermined."""
        return False

    @abstractmethod
    def spectrum(self, restricted: bool = True) -> Spectrum:
        """What gives the evidence, the log determinant and the other traces at any penalty."""

    @abstractmethod
    def inverse(self, regression: Regression, penalty: float, count: int) -> Inverse:
        """Prepare (M + λI)⁻¹ at a positive penalty, for about `count` vectors."""

    @abstractmethod
    def column_errors(
        self, regression: Regression, posterior: SpectralPosterior, tested: SpectralPosterior | None
    ) -> tuple[Floats, Floats | None]:
        """The standard errors of β̃, (p, q); and each column's x̃ᵀ(X̃X̃ᵀ + λI)⁻¹x̃ under `tested`."""

    def solution(self, coordinates: Floats, null_gains: Floats | None = None) -> Floats:
        """The vectors (order, k) whose coefficients have these `coordinates` (r, k) along V.

        With `null_gains` (q,), and k = q, that much of each response's remainder is added. Any
        coordinates beyond the vectors are those of a quadrature's nodes, and are 0.
        """
        lengths = self.side.lengths(self.values)[:, None]
        solution = self.vectors @ (coordinates[: len(lengths)] / lengths)
        if null_gains is not None and self.bounds.deficient:
            solution += self.remainder * null_gains
        return solution

    def combine(self, regression: Regression, coordinates: Floats) -> Floats:
        """V times `coordinates` (r, k), as (p, k)."""
        return self.side.coefficients(regression, [self.side], [self.solution(coordinates)])[0]

    def refined(self, regression: Regression, posterior: SpectralPosterior, coef: Floats) -> Floats:
        """β̃ (p, q), with any digits restored that the way from the solution has lost."""
        return coef

    def projector(self, regression: Regression, penalty: float, count: int) -> Projector:
        """A projector for about `count` contrasts. With no V, all of λ·aᵀA⁻¹a is outside it."""
        inverse = self.inverse(regression, penalty, count)
        return Projector(partial(_by_forms, inverse, self.side.split, penalty), inverse.nbytes)

    def covariance(
        self, regression: Regression, posterior: SpectralPosterior, contrasts: Floats
    ) -> Floats:
        """The covariances (q, k, k) of aᵀβ̃, for the columns a of `contrasts` (p, k)."""
        penalty, images = posterior.choice.penalty.item(), self.side.images(regression, contrasts)
        forms = images.T @ self.inverse(regression, penalty, images.shape[1]).solve(images)
        _, left = self.side.split((forms + forms.T) / 2, contrasts.T @ contrasts, penalty)
        matrices = posterior.uncertainty().coef_variance[:, None, None] * left
        if (bias := posterior.bias()) is not None:
            moved = images.T @ self.solution(bias)
            matrices += moved @ moved.T
        return matrices

    def with_bias(
        self, regression: Regression, posterior: SpectralPosterior, errors: Floats
    ) -> Floats:
        """The errors (p, q) of β̃, once they allow for any bias. Wide data then takes a pass."""
        bias = posterior.bias()
        return errors if bias is None else np.hypot(errors, self.combine(regression, bias))

    def least_resolved_penalty(self, tolerance: float) -> float:
        """The least penalty at which a fit needs nothing that the solver lacks."""
        if self.bounds.deficient or self.bounds.solve_error(0.0) > tolerance:
            return 2 * self.bounds.floor / tolerance
        return 0.0


def coefficients(
    regression: Regression, solvers: Sequence[Solver], posteriors: Sequence[SpectralPosterior]
) -> list[Floats]:
    """β̃ (p, q) for each solver. Wide data takes one pass for them all."""
    pairs, sides = list(zip(solvers, posteriors, strict=True)), [each.side for each in solvers]
    solutions = [_mean_solution(regression, *pair) for pair in pairs]
    found = sides[0].coefficients(regression, sides, solutions)
    return [
        solver.refined(regression, posterior, coef)
        for (solver, posterior), coef in zip(pairs, found, strict=True)
    ]


def _mean_solution(regression: Regression, solver: Solver, posterior: SpectralPosterior) -> Floats:
    gains, floor = posterior.gather(lambda each: each.null_gain), solver.bounds.floor
    # Divided by a penalty below the floor, the remainder would be magnified rounding.
    limit = regression.options.rounding_tolerance / floor if floor else 0.0
    means = posterior.gather(lambda each: each.mean).T
    return solver.solution(means, np.where(gains < limit, gains, 0.0))


def _by_forms(
    inverse: Inverse,
    split: Callable[[Floats, Floats, float], tuple[Floats, Floats]],
    penalty: float,
    images: Floats,
    squared_norms: Floats,
    noise: Floats,
) -> Projection:
    _, left = split(inverse.forms(images.T), squared_norms, penalty)
    return Projection(images[:, :0], np.maximum(left, 0), noise)
