"""Tall-skinny QR: the same moments as a triangular root, which squares nothing."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, reciprocal
from bigridge.numerics.blas import add_to_root
from bigridge.numerics.moments import Moments


class QrMoments(Moments):
    """R, upper triangular, with RᵀR the centred and weighted scatter of D.

    From the first gap on, the k indicators M follow as further columns of R and of `offset`.
    """

    def __init__(self, n_design: int, n_responses: int) -> None:
        super().__init__(n_design, n_responses)
        self.root = np.zeros((n_design + n_responses,) * 2, order="F")

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def add(self, parts: Sequence[Block], weights: Floats, gaps: Mask | None, single: bool) -> None:
        if len(weights) == 0:
            return
        if gaps is not None:
            self._make_room_for_gaps()
        width = len(self.origin)
        tile = np.empty((len(weights) + 1, len(self.root)), order="F")
        self._measure(tile[:-1, :width], parts, weights, gaps)
        tile[:, width:] = 0
        if gaps is not None:
            tile[:-1, width : width + gaps.shape[1]] = gaps
        self._centre(tile, weights)
        add_to_root(self.root, tile)

    @np.errstate(over="ignore", invalid="ignore")
    def absorb(self, other: QrMoments) -> None:
        if other.count == 0:
            return
        step, other = self._adopt_origin(other), copy.deepcopy(other)
        if self.has_gaps or other.has_gaps:
            self._make_room_for_gaps()
            other._make_room_for_gaps()
            other._move_gaps(step[: self.n_design])
        other.offset[: len(step)] -= step
        bridge = self._pool(other.count, other.weight, other.log_weight, other.offset)
        add_to_root(self.root, other.root)
        add_to_root(self.root, bridge[None])

    def select(self, responses: Indices) -> QrMoments:
        k, width = self.n_design, len(self.origin)
        columns = np.concatenate([np.arange(k), k + responses])
        chosen = copy.copy(self)
        chosen.n_responses, chosen.origin = len(responses), self.origin[columns]
        chosen._keep(np.append(columns, np.arange(width, len(self.root))))
        return chosen

    @np.errstate(over="ignore", invalid="ignore")
    def impute(self) -> None:
        if self.has_gaps:
            width = len(self.origin)
            present = np.maximum(1 - self.offset[width:], 0)
            self._move_gaps(self.offset[: self.n_design] * reciprocal(present))
            self._keep(np.arange(width))

    def centred_products(self, first: int) -> tuple[Floats, Floats]:
        squares = np.einsum("ij,ij->j", self.root, self.root)
        return squares, self.root[:, first : self.n_design].T @ self.root

    @property
    def has_gaps(self) -> bool:
        return len(self.root) > len(self.origin)

    def _make_room_for_gaps(self) -> None:
        if not self.has_gaps:
            self.root = np.asfortranarray(np.pad(self.root, (0, self.n_design)))
            self.offset = np.pad(self.offset, (0, self.n_design))

    def _move_gaps(self, step: Floats) -> None:
        """This leaves a root that is no longer triangular."""
        k, width = self.n_design, len(self.origin)
        self.root[:, :k] += self.root[:, width:] * step
        self.offset[:k] += self.offset[width:] * step

    def _keep(self, columns: Indices) -> None:
        rows, self.offset = self.root[:, columns], self.offset[columns]
        self.root = np.zeros((len(columns),) * 2, order="F")
        add_to_root(self.root, rows)
