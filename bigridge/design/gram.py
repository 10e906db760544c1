"""Weighted means and centred cross-products of rows, accumulated in place and merged exactly."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, even_spans, reciprocal, spans
from bigridge.design.moments import Moments
from bigridge.kernels.tile import Tile
from bigridge.numerics.blas import add_gram, mirror
from bigridge.numerics.rounding import N_PROBES

_GAP_ROWS, _GAP_COLUMNS = (1024, 4096), 128
_GAP_CELL_BYTES = 48  # of a piece whose rows have gaps: its values and its gaps, and their copies


class ColumnSquares(NamedTuple):
    """The sums Σw and Σw(x - centre)² over the present values of each of the k + q columns."""

    weight: Floats
    about_mean: Floats
    about_origin: Floats


class GramMoments(Moments):
    """Moments kept as Gram matrices. W holds the weights, and D and M are as in `Moments`.

    Attributes:
        scatter: (k, k), centred DᵀWD of the design; only the lower triangle is kept.
        cross: (k, q), its design-by-response part.
        squares: (q,), the diagonal of its response part.
        gap_cross: (k, k + q), MᵀWD; None until a gap is seen.
        gap_gram: (k, k), MᵀWM; None until a gap is seen.
        errors: (k, N_PROBES), the sum of the tiles' `Scatter.errors`; None if some are not known.
    """

    def __init__(self, n_design: int, n_responses: int) -> None:
        super().__init__(n_design, n_responses)
        self.scatter = np.zeros((n_design, n_design))
        self.cross = np.zeros((n_design, n_responses))
        self.squares = np.zeros(n_responses)
        self.gap_cross: Floats | None = None
        self.gap_gram: Floats | None = None
        self.errors: Floats | None = np.zeros((n_design, N_PROBES))

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def add(self, tile: Tile, others: Floats, weights: Floats, single: bool = False) -> None:
        """The tile is measured from typical values of its own, multiplied, and only then centred.

        Earlier rows may have left an origin that is far from these, which would cost digits.
        """
        if len(weights) == 0:
            return
        p, k, weight = tile.shape[1], self.n_design, float(weights.sum())
        typical = tile.typical(weights)
        origin = self._start_from(typical, others, weights)
        centre, others = np.where(np.isnan(typical), origin[:p], typical), others - origin[p:]
        self._add_gaps(tile, others, weights)
        others -= (others_offset := weights @ others / weight)
        weighted, of_x = others * weights[:, None], self.scatter[:p, :p]
        vectors = np.column_stack([weights / weight, weighted])
        with_x, errors = tile.centred(centre, origin[:p]).add_column_gram(
            of_x, weights, vectors, single
        )
        self._add_errors(errors if errors is not None else np.zeros((p, N_PROBES)))
        add_gram(of_x, with_x.T[:1], -weight)
        offset = np.append(centre - origin[:p] + with_x[:, 0], others_offset)
        bridge = self._pool_rows(weights, offset)
        add_gram(self.scatter, bridge[None, :k])
        products = np.hstack([with_x.T[1:], weighted.T @ others[:, : k - p]])
        self.scatter[p:] += products[: k - p]
        self.cross += products[k - p :].T + np.outer(bridge[:k], bridge[k:])
        self.squares += np.einsum("ij,ij->j", others, weighted)[k - p :] + bridge[k:] ** 2

    @np.errstate(over="ignore", invalid="ignore")
    def absorb(self, other: GramMoments) -> None:
        if other.count == 0:
            return
        k = self.n_design
        step = self._adopt_origin(other)
        if other.gap_gram is not None:
            other = copy.deepcopy(other)
            other._move_gaps(step[:k])
            other_cross, other_gram = other._gap_products()
            gap_cross, gap_gram = self._gap_products()
            gap_cross += other_cross - np.outer(other_gram.diagonal(), step)
            gap_gram += other_gram
        bridge = self._pool(other.count, other.weight, other.log_weight, other.offset - step)
        self._add_errors(other.errors)
        self.scatter += other.scatter
        add_gram(self.scatter, bridge[None, :k])
        self.cross += other.cross + np.outer(bridge[:k], bridge[k:])
        self.squares += other.squares + bridge[k:] ** 2

    @np.errstate(over="ignore", invalid="ignore")
    def remove(self, part: GramMoments) -> None:
        """Take out `part`: some of our rows but not all, measured from the same origin.

        What is left keeps the rounding errors of the whole, so compare their `column_squares`.
        """
        k, whole_weight = self.n_design, self.weight
        self.count -= part.count
        self.weight -= part.weight
        self.log_weight -= part.log_weight
        difference = (part.offset - self.offset) * (whole_weight / self.weight)
        self.offset = self.offset - part.weight / whole_weight * difference
        bridge = np.sqrt(self.weight * (part.weight / whole_weight)) * difference
        self._add_errors(part.errors, sign=-1)
        self.scatter -= part.scatter
        add_gram(self.scatter, bridge[None, :k], -1)
        self.cross -= part.cross + np.outer(bridge[:k], bridge[k:])
        self.squares -= part.squares + bridge[k:] ** 2
        if part.gap_gram is not None:
            for ours, removed in zip(self._gap_products(), part._gap_products(), strict=True):
                ours -= removed

    @np.errstate(over="ignore", invalid="ignore")
    def column_squares(self) -> ColumnSquares:
        weight = np.full(len(self.origin), self.weight)
        if self.gap_gram is not None:
            weight[: self.n_design] -= self.gap_gram.diagonal()
        squares = np.append(self.scatter.diagonal(), self.squares)
        from_origin = self.weight * self.offset**2
        # Gaps stand at the origin, and so have drawn the mean towards it.
        drawn = from_origin * (self.weight - weight) * reciprocal(np.maximum(weight, 0))
        return ColumnSquares(weight, squares - drawn, squares + from_origin)

    def centred_products(self, first: int) -> tuple[Floats, Floats]:
        scatter = mirror(self.scatter)
        squares = np.append(scatter.diagonal(), self.squares)
        return squares, np.hstack([scatter[first:], self.cross[first:]])

    def response_products(self) -> Floats:
        return self.cross

    @property
    def has_gaps(self) -> bool:
        return self.gap_gram is not None

    @property
    def columns_with_gaps(self) -> Indices:
        return np.flatnonzero([] if self.gap_gram is None else self.gap_gram.diagonal())

    @property
    def triangular(self) -> Floats:
        return self.scatter

    def centre(self) -> Floats:
        step = super().centre()
        for column in self.columns_with_gaps:
            gap_cross, gap_gram = self._gap_products()
            gap_cross[column] -= gap_gram[column, column] * step
        return step

    def select(self, responses: Indices) -> GramMoments:
        k = self.n_design
        columns = np.concatenate([np.arange(k), k + responses])
        chosen = copy.copy(self)
        chosen.origin, chosen.offset = self.origin[columns], self.offset[columns]
        chosen.n_responses = len(responses)
        chosen.scatter, chosen.errors = self.scatter.copy(), copy.copy(self.errors)
        chosen.cross, chosen.squares = self.cross[:, responses], self.squares[responses]
        if self.gap_cross is not None and self.gap_gram is not None:
            chosen.gap_cross, chosen.gap_gram = self.gap_cross[:, columns], self.gap_gram.copy()
        return chosen

    @np.errstate(over="ignore", invalid="ignore")
    def impute(self) -> None:
        if self.gap_gram is not None:
            k = self.n_design
            present = np.maximum(self.weight - self.gap_gram.diagonal(), 0)
            self._move_gaps(self.offset[:k] * self.weight * reciprocal(present))
            self.gap_cross = self.gap_gram = None

    def _add_errors(self, errors: Floats | None, sign: int = 1) -> None:
        if self.errors is None or errors is None:
            self.errors = None
        else:
            self.errors[: len(errors)] += sign * errors

    def _gap_products(self) -> tuple[Floats, Floats]:
        if self.gap_cross is None or self.gap_gram is None:
            self.gap_cross = np.zeros((len(self.scatter), len(self.origin)))
            self.gap_gram = np.zeros(self.scatter.shape)
        return self.gap_cross, self.gap_gram

    def _add_gaps(self, tile: Tile, others: Floats, weights: Floats) -> None:
        """Add to MᵀWD and MᵀWM. The `others` are measured from the origin already."""
        with_gaps, p = np.flatnonzero(tile.gaps_by_row()), tile.shape[1]
        for span in even_spans(len(with_gaps), _gap_rows(p)):
            rows, (gap_cross, gap_gram) = with_gaps[span], self._gap_products()
            part, own = tile.rows(rows), weights[rows, None]
            gap_cross[:p, p:] += part.gap_sums(own * others[rows])
            for strip in spans(p, _GAP_COLUMNS):
                values = part.columns(strip).to_array() - self.origin[strip]
                is_gap = np.isnan(values)
                values[is_gap] = 0
                sums = part.gap_sums(own * np.hstack([values, is_gap]))
                gap_cross[:p, strip] += sums[:, : values.shape[1]]
                gap_gram[:p, strip] += sums[:, values.shape[1] :]

    def _move_gaps(self, step: Floats) -> None:
        k = self.n_design
        gap_cross, gap_gram = self._gap_products()
        gap_weight = gap_gram.diagonal()
        moved = (gap_cross - np.outer(gap_weight, self.offset)) * step[:, None]
        self.cross += moved[:, k:]
        self.scatter += moved[:, :k]
        self.scatter += moved[:, :k].T
        del moved
        self.scatter += step[:, None] * gap_gram * step
        shift = step * gap_weight
        self.scatter -= np.outer(shift, shift / self.weight)
        self.offset[:k] += shift / self.weight
        gap_cross[:, :k] += gap_gram * step


def gap_working_bytes(n_rows: int, n_columns: int) -> int:
    """What summing at the gaps of a tile takes, beside the matrices of the sums."""
    height = min(n_rows, _gap_rows(n_columns)) + n_columns // 2
    return _GAP_CELL_BYTES * height * min(n_columns, _GAP_COLUMNS)


def _gap_rows(n_columns: int) -> int:
    """How many are made dense at once. Each such piece also costs a sweep of two matrices."""
    return int(np.clip(2 * n_columns, *_GAP_ROWS))
