"""Tall-skinny QR: the same moments as a triangular root, which squares nothing."""

from __future__ import annotations

import copy

import numpy as np

from bigridge.arrays import Floats, Indices, reciprocal
from bigridge.design.moments import Moments
from bigridge.kernels.tile import Tile
from bigridge.numerics.blas import add_to_root, subtract_row


class QrMoments(Moments):
    """R, upper triangular, with RᵀR the centred and weighted scatter of D.

    From the first gap on, the k indicators M follow as further columns of R and of `offset`.
    """

    def __init__(self, n_design: int, n_responses: int) -> None:
        super().__init__(n_design, n_responses)
        self.root = np.zeros((n_design + n_responses,) * 2, order="F")

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def add(self, tile: Tile, others: Floats, weights: Floats, single: bool = False) -> None:
        if len(weights) == 0:
            return
        if has_gaps := tile.gaps_by_row().any():
            self._make_room_for_gaps()
        p, width = tile.shape[1], len(self.origin)
        origin = self._start_from(tile.typical(weights), others, weights)
        block = np.empty((len(weights) + 1, len(self.root)), order="F")
        rows = block[:-1]
        rows[:, :p] = tile.centred(origin[:p], origin[:p]).to_array()
        rows[:, p:width], rows[:, width:] = others - origin[p:], 0
        if has_gaps:
            rows[:, width : width + p] = np.isnan(tile.to_array())
        subtract_row(rows, offset := weights @ rows / weights.sum())
        if (weights != 1).any():
            rows *= np.sqrt(weights)[:, None]
        # The pairwise update is a rank-one term, which rides in the product as a last row.
        block[-1] = self._pool_rows(weights, offset)
        add_to_root(self.root, block)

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

    def response_products(self) -> Floats:
        return self.root[:, : self.n_design].T @ self.root[:, self.n_design : len(self.origin)]

    @property
    def has_gaps(self) -> bool:
        return len(self.root) > len(self.origin)

    @property
    def columns_with_gaps(self) -> Indices:
        return np.flatnonzero(self.offset[len(self.origin) :])

    @property
    def triangular(self) -> Floats:
        return self.root

    def _make_room_for_gaps(self) -> None:
        if not self.has_gaps:
            self.root = np.asfortranarray(np.pad(self.root, (0, self.n_design)))
            self.offset = np.pad(self.offset, (0, self.n_design))

    def _move_gaps(self, step: Floats) -> None:
        """Move what fills each column's gaps by `step`. The root is then not triangular."""
        k, width = self.n_design, len(self.origin)
        self.root[:, :k] += self.root[:, width:] * step
        self.offset[:k] += self.offset[width:] * step

    def _keep(self, columns: Indices) -> None:
        rows, self.offset = self.root[:, columns], self.offset[columns]
        self.root = np.zeros((len(columns),) * 2, order="F")
        add_to_root(self.root, rows)
