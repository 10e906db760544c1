"""Nyström's approximation of a positive semidefinite matrix, from a few of its products."""

from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats


class Nystrom(NamedTuple):
    """K ≈ Q diag(values) Qᵀ + rest · I, which stands for K in V = ratio · K + I.

    It is exact if the vectors that made it span the range of K.

    Attributes:
        vectors: Q, (n, r), orthonormal.
        rest: What keeps the trace of K.
    """

    vectors: Floats
    values: Floats
    rest: float

    @classmethod
    def of(cls, basis: Floats, images: Floats, floor: float, trace: float, dimension: int) -> Self:
        """From an orthonormal `basis` (n, k) and K times that, in which `floor` is rounding."""
        inner, rotation = np.linalg.eigh(basis.T @ images)
        root = images @ (rotation[:, inner > floor] / np.sqrt(inner[inner > floor]))
        values, rotation = np.linalg.eigh(root.T @ root)
        values, rotation = values[values > floor], rotation[:, values > floor]
        rest = max(0.0, trace - values.sum()) / max(1, dimension - len(values))
        return cls(root @ (rotation / np.sqrt(values)), values, rest)

    def solve(self, right: Floats, ratios: Floats) -> Floats:
        """V⁻¹ times each column of `right` (n, b), which has a ratio of its own."""
        along = self.explained(ratios) * (self.vectors.T @ right)
        return (right - self.vectors @ along) / (1 + ratios * self.rest)

    def forms(self, along: Floats, squares: Floats, ratios: Floats) -> Floats:
        """xᵀV⁻¹x (b, q) under each of q `ratios`, given xᵀQ (b, r) and xᵀx (b,)."""
        return (squares[:, None] - along**2 @ self.explained(ratios)) / (1 + ratios * self.rest)

    def explained(self, ratios: Floats) -> Floats:
        """The share of V that is due to each of the values, (r, q)."""
        odds = np.outer(self.values, ratios / (1 + ratios * self.rest))
        return odds / (1 + odds)
