"""Nyström's approximation of a positive semidefinite matrix, from a few of its products."""

from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats

_ROUNDING = 1e-11


def nystrom_root(basis: Floats, images: Floats, floor: float) -> Floats:
    """L with K ≈ LLᵀ, from an orthonormal `basis` (n, k) and K times that. `floor` is rounding."""
    inner, rotation = np.linalg.eigh(basis.T @ images)
    return images @ (rotation[:, inner > floor] / np.sqrt(inner[inner > floor]))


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
    def of(cls, root: Floats, floor: float, trace: float, dimension: int) -> Self:
        """From a `root` (n, k) of K's leading part. Eigenvalues up to `floor` are rounding."""
        values, rotation = np.linalg.eigh(root.T @ root)
        values, rotation = values[values > floor], rotation[:, values > floor]
        left = float(_unless_rounding(trace - values.sum(), trace))
        rest = left / max(1, dimension - len(values))
        return cls(root @ (rotation / np.sqrt(values)), values, rest)

    def solve(self, right: Floats, ratios: Floats) -> Floats:
        """V⁻¹ times each column of `right` (n, b), which has a ratio of its own."""
        within, beyond = self._inverse(ratios)
        return beyond * right + self.vectors @ ((within - beyond) * (self.vectors.T @ right))

    def forms(self, along: Floats, squares: Floats, ratios: Floats) -> Floats:
        """xᵀV⁻¹x (b, q) under each of q `ratios`, given xᵀQ (b, r) and xᵀx (b,)."""
        (within, beyond), outside = self._inverse(ratios), squares - np.vecdot(along, along)
        return along**2 @ within + np.outer(_unless_rounding(outside, squares), beyond)

    def _inverse(self, ratios: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues of V⁻¹ along the vectors, (r, q); and beyond them, (q,)."""
        return 1 / (1 + np.outer(self.values + self.rest, ratios)), 1 / (1 + self.rest * ratios)


def _unless_rounding(left: Floats, whole: Floats | float) -> Floats:
    """What the vectors have `left` of a whole, or 0. A large ratio would magnify its rounding."""
    return np.where(left <= _ROUNDING * whole, 0.0, left)
