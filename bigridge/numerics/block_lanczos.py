"""Block Lanczos with its basis kept: solves at every shift, and finds the leading eigenvectors.

From random vectors it is the randomized block Krylov SVD (Musco and Musco 2015). A right-hand side
that rides in the same block is solved as if the eigenvalues found so far were not there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bigridge.arrays import EPS, Floats, Mask, Record, reciprocal

MOST_COMPRESSED = 64
"""So many vectors hold the solutions at all shifts to ten digits, over twelve decades."""

Confine: TypeAlias = Callable[[Floats], Floats]
"""Projects vectors on the space in which M acts, from which rounding lets them stray."""

_NEGLIGIBLE = 16 * EPS
_SHIFTS_PER_DECADE, _LEAST_SHIFTS = 6, 24


class RitzPairs(NamedTuple):
    """k approximate eigenpairs of M, in a basis of d vectors."""

    values: Floats  # (k,), descending
    rotation: Floats  # (d, k), from the basis to the Ritz vectors
    starts: Floats  # (k, s), each start vector along them
    residuals: Floats  # (j, k), Mv - θv for each, in orthonormal coordinates

    def take(self, chosen: Mask | slice) -> RitzPairs:
        values, rotation, starts, residuals = self
        return RitzPairs(values[chosen], rotation[:, chosen], starts[chosen], residuals[:, chosen])

    def compressed(self, start: int) -> RitzPairs:
        """The few pairs that span (M + λI)⁻¹b at every λ, for one start vector b.

        Those solutions have a low numerical rank. The residuals allow for what is lost.
        """
        values, first = self.values, self.starts[:, [start]]
        if not first.any():
            return self._replace(starts=first).take(slice(0))
        low, high = values[-1] / 10, values[0] * 10
        count = max(_LEAST_SHIFTS, math.ceil(_SHIFTS_PER_DECADE * math.log10(high / low)))
        solutions = first / (values[:, None] + np.append(0, np.geomspace(low, high, count)))
        solutions = np.hstack([first, solutions])
        left, sizes, _ = np.linalg.svd(_unit(solutions), full_matrices=False)
        span = left[:, sizes > _NEGLIGIBLE * sizes[0]][:, :MOST_COMPRESSED]
        # The SVD of the root keeps the small values positive.
        _, roots, turn = np.linalg.svd(np.sqrt(values)[:, None] * span, full_matrices=False)
        vectors = span @ turn.T
        residuals = np.vstack([(values[:, None] - roots**2) * vectors, self.residuals @ vectors])
        shortened = np.linalg.qr(residuals).R
        return RitzPairs(roots**2, self.rotation @ vectors, vectors.T @ first, shortened)


@dataclass
class BlockLanczos:
    """An orthonormal basis Q of the Krylov space of some start vectors, and QᵀMQ.

    Attributes:
        blocks: Those of Q that have been multiplied, each (order, at most s).
        current: The next to multiply. It has no columns once the space is invariant.
        projected: QᵀMQ, (d, d).
        coupling: `current`ᵀ M times the last of the blocks.
        starts: The start vectors, in the coordinates of the first block.
    """

    blocks: list[Floats]
    current: Floats
    projected: Floats
    coupling: Floats
    starts: Floats

    @classmethod
    def of(cls, starts: Floats, confine: Confine) -> BlockLanczos:
        first = _span(confine(_span(_unit(starts), _NEGLIGIBLE * starts.shape[1])), 0.5)
        return cls([], first, np.empty((0, 0)), np.empty((first.shape[1], 0)), first.T @ starts)

    @classmethod
    def restore(cls, record: Record) -> BlockLanczos:
        blocks = [record["blocks"][str(index)] for index in range(len(record["blocks"]))]
        return cls(blocks, **{name: each for name, each in record.items() if name != "blocks"})

    def record(self) -> Record:
        return vars(self) | {"blocks": {str(at): block for at, block in enumerate(self.blocks)}}

    @property
    def size(self) -> int:
        return len(self.projected)

    def advance(self, images: Floats, confine: Confine) -> None:
        """Take M times `current`."""
        if self.current.size == 0:
            return
        self.blocks.append(self.current)
        column = self.coordinates_of(images)
        grown = np.pad(self.projected, (0, images.shape[1]))
        grown[:, self.size :], grown[self.size :] = column, column.T
        self.projected = grown
        left = images - self.combine(column)
        fresh = confine(_span(left, _NEGLIGIBLE * np.abs(grown.diagonal()).max()))
        # What is left of a small remainder is partly rounding, which a second sweep removes.
        self.current = _span(fresh - self.combine(self.coordinates_of(fresh)), 0.5)
        self.coupling = self.current.T @ left

    def ritz(self) -> RitzPairs:
        values, rotation = np.linalg.eigh(self.projected)
        values, rotation = values[::-1], rotation[:, ::-1]
        starts = rotation[: len(self.starts)].T @ self.starts
        last = rotation[self.size - self.coupling.shape[1] :]
        return RitzPairs(values, rotation, starts, self.coupling @ last)

    def coordinates_of(self, vectors: Floats) -> Floats:
        """Qᵀ vectors."""
        return np.vstack([block.T @ vectors for block in self.blocks])

    def combine(self, coordinates: Floats) -> Floats:
        """Q coordinates. With fewer rows than Q has columns, they are those of an earlier Q."""
        combined, start = np.zeros((len(self.current), coordinates.shape[1])), 0
        for block in self.blocks:
            if start < len(coordinates):
                combined += block @ coordinates[start : start + block.shape[1]]
            start += block.shape[1]
        return combined


def _unit(vectors: Floats) -> Floats:
    scaled = vectors * reciprocal(np.abs(vectors).max(axis=0))  # or the squares could overflow
    return scaled * reciprocal(np.linalg.norm(scaled, axis=0))


def _span(vectors: Floats, least: float) -> Floats:
    """An orthonormal basis of the directions in which `vectors` are longer than `least`."""
    if vectors.size == 0:
        return vectors
    orthonormal, triangle = np.linalg.qr(vectors)
    left, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
    return orthonormal @ left[:, sizes > least]
