"""Predictions as a linear function of X and the covariates."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats, Indices, Mask
from bigridge.design.standardisation import Standardisation
from bigridge.solvers.side import Side


class Plane(NamedTuple):
    """ŷ = level + (x - x̄)β + (c - c̄)γ, for responses that share their training means.

    Attributes:
        coef: β (p, k), in the data's units.
        covariate_coef: γ, (c, k).
    """

    responses: Indices
    standardisation: Standardisation
    coef: Floats
    covariate_coef: Floats
    level: Floats

    @classmethod
    def of(cls, side: Side, coef: Floats) -> Self:
        """The plane of these coefficients β, with the unpenalised ones that go with them."""
        standard = side.standardisation
        return cls(side.responses, standard, coef, standard.covariate_coef(coef), standard.y_centre)

    def about_the_mean(self) -> Self:
        """The plane (x - x̄)ᵀβ, which has no intercept and no covariates."""
        standard = replace(self.standardisation, intercept=True, covariate_centre=np.empty(0))
        none = self.covariate_coef[:0]
        return type(self)(self.responses, standard, self.coef, none, np.zeros_like(self.level))

    def part_of(self, columns: Mask) -> Floats:
        """What these columns' coefficients add to the level at x = 0, and to γ: (1 + c, k)."""
        standard, coef = self.standardisation, self.coef * columns[:, None]
        return -np.vstack(
            [standard.x_centre @ coef, standard.whitener @ standard.x_loadings @ coef]
        )

    def moved_by(self, part: Floats) -> Self:
        """The plane with a `part_of` some columns that it no longer has."""
        return self._replace(
            level=self.level + part[0], covariate_coef=self.covariate_coef + part[1:]
        )

    @property
    def intercept(self) -> Floats:
        standard = self.standardisation
        covariate_part = standard.covariate_centre @ self.covariate_coef
        return self.level - standard.x_centre @ self.coef - covariate_part
