"""Krylov methods for a positive semidefinite K that is known only by its products with vectors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from bigridge.arrays import EPS, Floats, Record, reciprocal

_BREAKDOWN = 1e-10


class Ritz(NamedTuple):
    """Gauss quadrature for one start vector v: vᵀg(K)v ≈ Σ g(values) first²."""

    values: Floats  # (k,), descending
    first: Floats  # (k,), v along each Ritz vector
    last: Floats  # (k,), each Ritz pair's residual, along the next Lanczos vector
    rotation: Floats  # (k, k), from Lanczos vectors to Ritz vectors


class Rules(NamedTuple):
    """A quadrature for each of b start vectors v: vᵀg(K)v ≈ Σ g(nodes) weights."""

    nodes: Floats  # (b, k), ascending
    weights: Floats  # (b, k)
    residuals: Floats  # (b, k), of a Gauss rule's Ritz pairs


def relative_residual(values: Floats, first: Floats, last: Floats, shift: float) -> float:
    """‖v - (K + shift·I)x‖ / ‖v‖, for the x that v's Ritz pairs give."""
    return float(abs(last @ (first / (values + shift))) / np.linalg.norm(first))


class Lanczos:
    """An independent recurrence for each column of `starts`, all advanced by one product.

    With `keep`, the vectors are stored and kept orthogonal, which solutions need; quadrature
    alone does not.
    """

    def __init__(self, starts: Floats, keep: bool) -> None:
        self.norms = np.linalg.norm(starts, axis=0)
        self.current = starts * reciprocal(self.norms)
        self._previous = np.zeros_like(starts)
        self._diagonal: list[Floats] = []
        self._beside: list[Floats] = []
        self._keep = keep
        self._kept: list[Floats] = []

    @classmethod
    def restore(cls, record: Record) -> Self:
        lanczos = cls(record["current"][:0], keep=False)
        lanczos.norms, lanczos.current = record["norms"], record["current"]
        lanczos._previous = record["previous"]
        lanczos._diagonal, lanczos._beside = list(record["diagonal"]), list(record["beside"])
        return lanczos

    def record(self) -> Record:
        """The recurrence's state for a checkpoint, without any vectors that were kept."""
        vectors = {"norms": self.norms, "current": self.current, "previous": self._previous}
        return vectors | {"diagonal": np.array(self._diagonal), "beside": np.array(self._beside)}

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    def advance(self, image: Floats) -> None:
        """Take K times `current`, which is overwritten."""
        size = np.linalg.norm(image, axis=0)
        self._diagonal.append(np.einsum("ij,ij->j", self.current, image))
        image -= self.current * self._diagonal[-1]
        if self._beside:
            image -= self._previous * self._beside[-1]
        if self._keep:
            self._kept.append(self.current)
            for vector in self._kept * 2:  # one sweep leaves rounding's worth of each behind
                image -= vector * np.einsum("ij,ij->j", vector, image)
        beside = np.linalg.norm(image, axis=0)
        largest = np.maximum(size, np.max(self._diagonal, axis=0))
        self._beside.append(np.where(beside > _BREAKDOWN * largest, beside, 0.0))
        self._previous, self.current = self.current, image * reciprocal(self._beside[-1])

    def ritz(self, column: int) -> Ritz:
        diagonal = np.array([step[column] for step in self._diagonal])
        beside = np.array([step[column] for step in self._beside])
        count = int(np.append(beside[:-1], 0).astype(bool).argmin()) + 1  # up to a breakdown
        values, rotation = scipy.linalg.eigh_tridiagonal(diagonal[:count], beside[: count - 1])
        values, rotation = values[::-1], rotation[:, ::-1]
        first, last = self.norms[column] * rotation[0], beside[count - 1] * rotation[-1]
        return Ritz(values, first, last, rotation)

    def ritz_vectors(self, column: int, ritz: Ritz) -> Floats:
        """Needs `keep`."""
        kept = np.array([vector[:, column] for vector in self._kept[: len(ritz.values)]])
        return kept.T @ ritz.rotation

    def gauss(self) -> Rules:
        """Every column's rule. It overestimates Σ e / (e + λ)."""
        return self._rules(np.array(self._diagonal).T)

    def radau(self, gauss: Rules, least: float) -> Rules:
        """The Gauss-Radau rules, with one more node at `least`, which lies below those of `gauss`.

        If no eigenvalue is less, it underestimates that sum (Golub and Meurant 2010). Whether or
        not, the node's weight bounds that of all the eigenvalues that are.
        """
        corner = least + (gauss.residuals**2 / (gauss.nodes - least)).sum(axis=1)
        return self._rules(np.array([*self._diagonal, corner]).T)

    def _rules(self, diagonals: Floats) -> Rules:
        count, order = diagonals.shape
        beside, steps = np.array(self._beside).T, np.arange(order)
        # After a breakdown the nodes have no weight, and should not stretch the range.
        is_reached = np.cumprod(np.c_[np.ones(count), beside[:, : order - 1] > 0], axis=1)
        matrices = np.zeros((count, order, order))
        matrices[:, steps, steps] = np.where(is_reached, diagonals, diagonals[:, :1])
        matrices[:, steps[1:], steps[:-1]] = beside[:, : order - 1]
        nodes, vectors = np.linalg.eigh(matrices)
        weights = (self.norms[:, None] * vectors[:, 0]) ** 2
        return Rules(nodes, weights, beside[:, -1:] * vectors[:, -1])


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
    max_steps: int,
    start: Floats | None = None,
    precondition: Callable[[Floats], Floats] = np.asarray,
) -> tuple[Floats, float]:
    """Solve A x = right for each column at once; also return the worst relative residual.

    A `start` is overwritten. `precondition` applies something like A⁻¹.
    """
    solution = np.zeros_like(right) if start is None else start
    residual = right.copy() if start is None else right - multiply(start)
    direction, size = np.zeros_like(right), np.zeros(right.shape[1])
    squares, first = (np.einsum("ij,ij->j", each, each) for each in (residual, right))
    for _ in range(max_steps):
        if (squares <= tolerance**2 * first).all():
            break
        residual[:, squares <= EPS**2 * first] = 0  # or it would underflow while the others go on
        improved = precondition(residual)
        previous, size = size, np.einsum("ij,ij->j", residual, improved)
        direction = improved + direction * (size * reciprocal(previous))
        del improved
        image = multiply(direction)
        step = size * reciprocal(np.einsum("ij,ij->j", direction, image))
        solution += direction * step
        residual -= image * step
        squares = np.einsum("ij,ij->j", residual, residual)
    return solution, float(np.sqrt((squares * reciprocal(first)).max(initial=0)))
