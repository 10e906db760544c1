"""Weighted means and centred cross-products of rows, accumulated in place and merged exactly."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, even_spans, reciprocal, spans
from bigridge.numerics.blas import add_gram, mirror
from bigridge.numerics.moments import Moments
from bigridge.numerics.products import (
    CACHED_CELLS,
    DoubleProduct,
    Product,
    choose_product,
    exact_products,
    scale_block,
)
from bigridge.strides import is_column_major

_SPARSE_GAP_SHARE = 0.05


class ColumnSquares(NamedTuple):
    """Of the values that are present in each of the k + q columns: Σw, and Σw(x - centre)²."""

    weight: Floats
    about_mean: Floats
    about_origin: Floats


class GramMoments(Moments):
    """With W the weights, and D and M as in `Moments`:

    Attributes:
        scatter: (k, k), centred DᵀWD of the design; only the lower triangle is kept.
        cross: (k, q), its design-by-response part.
        squares: (q,), the diagonal of its response part.
        gap_cross: (k, k + q), MᵀWD; None until a gap is seen.
        gap_gram: (k, k), MᵀWM; None until a gap is seen.
    """

    def __init__(self, n_design: int, n_responses: int) -> None:
        super().__init__(n_design, n_responses)
        self.scatter = np.zeros((n_design, n_design))
        self.cross = np.zeros((n_design, n_responses))
        self.squares = np.zeros(n_responses)
        self.gap_cross: Floats | None = None
        self.gap_gram: Floats | None = None

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def add(self, parts: Sequence[Block], weights: Floats, gaps: Mask | None, single: bool) -> None:
        if len(weights) == 0:
            return
        unscaled = bool((weights == 1).all())
        if gaps is None and parts[0].shape[1]:
            product = choose_product(parts[0], single, unscaled)
            if product and self._add_uncentred(product, parts, weights):
                return
            if unscaled and len(weights) >= DoubleProduct.least_length:
                self._add_uncentred(DoubleProduct(), parts, weights)
                return
        longest = max(DoubleProduct.piece_length, CACHED_CELLS // len(self.origin))
        for rows in even_spans(len(weights), longest):
            piece_gaps = None if gaps is None else gaps[rows]
            self._add_centred([part[rows] for part in parts], weights[rows], piece_gaps)

    def _add_centred(self, parts: Sequence[Block], weights: Floats, gaps: Mask | None) -> None:
        k, by_columns = self.n_design, is_column_major(parts[0])
        tile = np.empty((len(weights) + 1, len(self.origin)), order="F" if by_columns else "C")
        self._measure(tile[:-1], parts, weights, gaps)
        if gaps is not None:
            self._add_gaps(tile[:-1], weights, gaps)
        self._centre(tile, weights)
        add_gram(self.scatter, tile[:, :k])
        self.cross += tile[:, :k].T @ tile[:, k:]
        self.squares += np.einsum("ij,ij->j", tile[:, k:], tile[:, k:])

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
        self.scatter -= part.scatter
        add_gram(self.scatter, bridge[None, :k], -1)
        self.cross -= part.cross + np.outer(bridge[:k], bridge[k:])
        self.squares -= part.squares + bridge[k:] ** 2
        if part.gap_gram is not None:
            for ours, theirs in zip(self._gap_products(), part._gap_products(), strict=True):
                ours -= theirs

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

    @property
    def has_gaps(self) -> bool:
        return self.gap_gram is not None

    def select(self, responses: Indices) -> GramMoments:
        k = self.n_design
        columns = np.concatenate([np.arange(k), k + responses])
        chosen = copy.copy(self)
        chosen.origin, chosen.offset = self.origin[columns], self.offset[columns]
        chosen.n_responses = len(responses)
        chosen.scatter = self.scatter.copy()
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

    def _add_uncentred(self, product: Product, parts: Sequence[Block], weights: Floats) -> bool:
        """Multiply X before centring it; say whether its values allowed that."""
        x, others, k, weight = parts[0], np.hstack(parts[1:]), self.n_design, float(weights.sum())
        # Earlier rows may have left an origin that is far from these, which would cost digits.
        p, typical = x.shape[1], product.origin(x, weights)
        if (unset := np.isnan(self.origin)).any():
            self.origin = np.where(unset, np.append(typical, others[weights.argmax()]), self.origin)
        others = others - self.origin[p:]
        others_offset = weights @ others / weight
        others -= others_offset
        weighted = others.T * weights
        left, with_x = np.vstack([weights / weight, weighted]), np.zeros((1 + len(weighted), p))
        root = None if (weights == 1).all() else np.sqrt(weights)
        for rows in spans(len(weights), product.piece_length):
            if (piece := product.measure(x[rows], typical)) is None:
                return False  # only a product that takes the block as one piece can refuse
            with_x += exact_products(left[:, rows], piece)
            scaled = piece if root is None else scale_block(piece, root[rows])
            product.add_gram(self.scatter[:p, :p], scaled)
        x_offset = typical - self.origin[:p] + with_x[0]
        bridge = self._pool_rows(weights, np.append(x_offset, others_offset))
        products = np.hstack([with_x[1:], weighted @ others[:, : k - p]])
        add_gram(self.scatter[:p, :p], with_x[:1], -weight)
        add_gram(self.scatter, bridge[None, :k])
        self.scatter[p:] += products[: k - p]
        self.cross += products[k - p :].T + np.outer(bridge[:k], bridge[k:])
        self.squares += np.einsum("ij,ji->j", others, weighted)[k - p :] + bridge[k:] ** 2
        return True

    def _gap_products(self) -> tuple[Floats, Floats]:
        if self.gap_cross is None or self.gap_gram is None:
            self.gap_cross = np.zeros((len(self.scatter), len(self.origin)))
            self.gap_gram = np.zeros(self.scatter.shape)
        return self.gap_cross, self.gap_gram

    def _add_gaps(self, rows: Floats, weights: Floats, gaps: Mask) -> None:
        columns = np.flatnonzero(gaps.any(axis=0))
        marks = gaps[:, columns]
        gap_cross, gap_gram = self._gap_products()
        if marks.sum() < _SPARSE_GAP_SHARE * marks.size:
            from scipy.sparse import csr_array

            indicator = csr_array(marks)
            weighted = csr_array(indicator.T * weights)
            both = (weighted @ indicator).toarray()
        else:
            weighted = marks.T * weights
            both = weighted @ marks
        gap_cross[columns] += weighted @ rows
        gap_gram[np.ix_(columns, columns)] += both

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
