"""Krylov methods for a positive semidefinite K that is known only by its products with vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigridge.arrays import Floats, reciprocal

_BREAKDOWN = 1e-10
_DEFLATION_RESIDUAL = 0.02  # deflating a pair biases a trace by about the square of this


class Ritz(NamedTuple):
    """Gauss quadrature for one start vector v: vᵀg(K)v ≈ Σ g(values) first²."""

    values: Floats  # (k,), descending
    first: Floats  # (k,), v along each Ritz vector
    last: Floats  # (k,), each Ritz pair's residual, along the next Lanczos vector
    rotation: Floats  # (k, k), from Lanczos vectors to Ritz vectors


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

    def ritz(self, column: int, steps_back: int = 0) -> Ritz:
        """From all steps so far, or from all but the last few."""
        stop = max(1, len(self._diagonal) - steps_back)
        diagonal = np.array([step[column] for step in self._diagonal[:stop]])
        beside = np.array([step[column] for step in self._beside[:stop]])
        count = int(np.append(beside[:-1], 0).astype(bool).argmin()) + 1  # up to a breakdown
        values, rotation = scipy.linalg.eigh_tridiagonal(diagonal[:count], beside[: count - 1])
        values, rotation = values[::-1], rotation[:, ::-1]
        first, last = self.norms[column] * rotation[0], beside[count - 1] * rotation[-1]
        return Ritz(values, first, last, rotation)

    def ritz_vectors(self, column: int, ritz: Ritz) -> Floats:
        """Needs `keep`."""
        kept = np.array([vector[:, column] for vector in self._kept[: len(ritz.values)]])
        return kept.T @ ritz.rotation


class Sketch:
    """Randomized block Krylov SVD (Musco and Musco 2015): finds K's leading eigenvectors."""

    def __init__(self, start: Floats) -> None:
        self._blocks: list[Floats] = []
        self._images: list[Floats] = []
        self.current = self._fresh(start)

    def advance(self, image: Floats) -> None:
        self._blocks.append(self.current)
        self._images.append(image.copy())
        self.current = self._fresh(image)

    def converged(self) -> tuple[Floats, Floats]:
        """The Ritz values and vectors that are close enough to eigenpairs to be deflated."""
        basis, images = np.hstack(self._blocks), np.hstack(self._images)
        self._blocks, self._images = [], []
        values, rotation = np.linalg.eigh(basis.T @ images)
        basis, images = basis @ rotation, images @ rotation
        images -= basis * values
        close = np.linalg.norm(images, axis=0) < _DEFLATION_RESIDUAL * values
        good = close & (values > _BREAKDOWN * values.max(initial=0))
        return values[good], basis[:, good]

    def _fresh(self, vectors: Floats) -> Floats:
        """An orthonormal basis for what `vectors` add to the blocks so far."""
        size = np.linalg.norm(vectors, axis=0).max(initial=0)
        for block in self._blocks * 2:
            vectors = vectors - block @ (block.T @ vectors)
        left, singular, _ = np.linalg.svd(vectors, full_matrices=False)
        return left[:, singular > 1e-7 * size]


def conjugate_gradients(
    multiply: Callable[[Floats], Floats], right: Floats, tolerance: float, max_steps: int
) -> tuple[Floats, float]:
    """Solve A x = right for each column at once; also return the worst relative residual."""
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    squares = first = np.einsum("ij,ij->j", right, right)
    for _ in range(max_steps):
        if (squares <= tolerance**2 * first).all():
            break
        image = multiply(direction)
        step = squares * reciprocal(np.einsum("ij,ij->j", direction, image))
        solution += direction * step
        residual -= image * step
        previous, squares = squares, np.einsum("ij,ij->j", residual, residual)
        direction = residual + direction * (squares * reciprocal(previous))
    return solution, float(np.sqrt((squares * reciprocal(first)).max(initial=0)))
