"""Weighted means and centred cross-products of rows, accumulated in place and merged exactly."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, reciprocal
from bigridge.reduce.blas import add_gram, subtract_row
from bigridge.reduce.sparse import add_sparse_gram, is_sparse, measured_from, sparse_origin

_SPARSE_GAP_SHARE = 0.05


class Moments:
    """Moments of the rows of [design, responses], with k and q columns.

    Rows are measured from `origin`, one of the data's own rows. That makes a constant column
    exactly zero, and keeps the mean in two parts, so that a column at 1e8 loses no digits.

    A gap (a value to impute) stands at the origin. With D the rows so measured, M the indicator of
    gaps and W the weights, moving the gaps by δ turns D into D + M diag(δ). Keeping MᵀWD and MᵀWM
    therefore lets the gaps move to the column means after the only pass.

    Attributes:
        origin: (k + q,); NaN for a column with no value yet.
        offset: (k + q,), the weighted mean of D.
        scatter: (k, k), centred DᵀWD of the design; only the lower triangle is kept.
        cross: (k, q), its design-by-response part.
        squares: (q,), the diagonal of its response part.
        gap_cross: (k, k + q), MᵀWD; None until a gap is seen.
        gap_gram: (k, k), MᵀWM; None until a gap is seen.
    """

    def __init__(self, n_design: int, n_responses: int) -> None:
        self.count = 0
        self.weight = 0.0
        self.log_weight = 0.0
        self.origin = np.full(n_design + n_responses, np.nan)
        self.offset = np.zeros(n_design + n_responses)
        self.scatter = np.zeros((n_design, n_design))
        self.cross = np.zeros((n_design, n_responses))
        self.squares = np.zeros(n_responses)
        self.gap_cross: Floats | None = None
        self.gap_gram: Floats | None = None

    @property
    def mean(self) -> Floats:
        return np.nan_to_num(self.origin) + self.offset

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def add(self, parts: Sequence[Block], weights: Floats, gaps: Mask | None = None) -> None:
        """Add b rows, given as blocks side by side. `gaps` marks the NaNs of the first block."""
        k, count, weight = len(self.scatter), len(weights), float(weights.sum())
        if count == 0:
            return
        if is_sparse(parts[0]):
            self._add_sparse(parts[0], np.hstack(parts[1:]), weights)
            return
        self._fix_origin(parts, weights, gaps)
        by_columns = parts[0].strides[0] < parts[0].strides[1]
        tile = np.empty((count + 1, len(self.origin)), order="F" if by_columns else "C")
        rows, start = tile[:count], 0
        for part in parts:
            rows[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        subtract_row(rows, self.origin)
        if gaps is not None:
            np.copyto(rows[:, : gaps.shape[1]], 0.0, where=gaps)
            self._add_gaps(rows, weights, gaps)
        offset = weights @ rows / weight
        subtract_row(rows, offset)
        if (weights != 1).any():
            rows *= np.sqrt(weights)[:, None]
        # The pairwise update is a rank-one term, so it rides in the product as one more row.
        tile[count] = self._pool(count, weight, float(np.log(weights).sum()), offset)
        add_gram(self.scatter, tile[:, :k])
        self.cross += tile[:, :k].T @ tile[:, k:]
        self.squares += np.einsum("ij,ij->j", tile[:, k:], tile[:, k:])

    @np.errstate(over="ignore", invalid="ignore")
    def absorb(self, other: Moments) -> None:
        """Add the rows behind `other`, which is left as it is."""
        if other.count == 0:
            return
        k = len(self.scatter)
        self.origin = np.where(np.isnan(self.origin), other.origin, self.origin)
        step = np.nan_to_num(self.origin - other.origin)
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

    def select(self, responses: Indices) -> Moments:
        """A copy that keeps the design and these responses."""
        k = len(self.scatter)
        columns = np.concatenate([np.arange(k), k + responses])
        chosen = copy.copy(self)
        chosen.origin, chosen.offset = self.origin[columns], self.offset[columns]
        chosen.scatter = self.scatter.copy()
        chosen.cross, chosen.squares = self.cross[:, responses], self.squares[responses]
        if self.gap_cross is not None and self.gap_gram is not None:
            chosen.gap_cross, chosen.gap_gram = self.gap_cross[:, columns], self.gap_gram.copy()
        return chosen

    @np.errstate(over="ignore", invalid="ignore")
    def impute(self) -> None:
        """Put each gap at its column's weighted mean. No more rows can be added after this."""
        if self.gap_gram is not None:
            k = len(self.scatter)
            present = np.maximum(self.weight - self.gap_gram.diagonal(), 0)
            self._move_gaps(self.offset[:k] * self.weight * reciprocal(present))
            self.gap_cross = self.gap_gram = None

    def _add_sparse(self, x: Any, others: Floats, weights: Floats) -> None:
        (count, p), k, weight = x.shape, len(self.scatter), float(weights.sum())
        first = np.append(sparse_origin(x, weights), others[weights.argmax()])
        self.origin = np.where(np.isnan(self.origin), first, self.origin)
        x, others = measured_from(x, self.origin[:p]), others - self.origin[p:]
        offset = np.append(weights @ x, weights @ others) / weight
        bridge = self._pool(count, weight, float(np.log(weights).sum()), offset)
        others -= offset[p:]
        weighted = others * weights[:, None]
        products = np.vstack([x.T @ weighted, others[:, : k - p].T @ weighted])
        add_sparse_gram(self.scatter[:p, :p], x * np.sqrt(weights)[:, None])
        add_gram(self.scatter, np.append(offset[:p], np.zeros(k - p))[None], -weight)
        add_gram(self.scatter, bridge[None, :k])
        self.scatter[p:] += products[:, : k - p].T
        self.cross += products[:, k - p :] + np.outer(bridge[:k], bridge[k:])
        self.squares += np.einsum("ij,ij->j", others, weighted)[k - p :] + bridge[k:] ** 2

    def _pool(self, count: int, weight: float, log_weight: float, offset: Floats) -> Floats:
        """Update the totals and the mean; return v such that vvᵀ is the scatter between the two."""
        difference = offset - self.offset
        share = weight / (self.weight + weight)
        bridge = math.sqrt(self.weight * share) * difference
        self.offset = self.offset + share * difference
        self.count += count
        self.weight += weight
        self.log_weight += log_weight
        return bridge

    def _fix_origin(self, parts: Sequence[Block], weights: Floats, gaps: Mask | None) -> None:
        unset = np.isnan(self.origin)
        if unset.any():
            heaviest = np.concatenate([part[weights.argmax()] for part in parts], dtype=float)
            if gaps is not None:
                heaviest[: gaps.shape[1]] = heaviest_present(parts[0], weights, gaps)
            self.origin[unset] = heaviest[unset]

    def _gap_products(self) -> tuple[Floats, Floats]:
        if self.gap_cross is None or self.gap_gram is None:
            self.gap_cross = np.zeros((len(self.scatter), len(self.origin)))
            self.gap_gram = np.zeros(self.scatter.shape)
        return self.gap_cross, self.gap_gram

    def _add_gaps(self, rows: Floats, weights: Floats, gaps: Mask) -> None:
        from scipy.sparse import csr_array

        columns = np.flatnonzero(gaps.any(axis=0))
        marks = gaps[:, columns]
        gap_cross, gap_gram = self._gap_products()
        if marks.sum() < _SPARSE_GAP_SHARE * marks.size:
            indicator = csr_array(marks)
            weighted = csr_array(indicator.T * weights)
            both = (weighted @ indicator).toarray()
        else:
            weighted = marks.T * weights
            both = weighted @ marks
        gap_cross[columns] += weighted @ rows
        gap_gram[np.ix_(columns, columns)] += both

    def _move_gaps(self, step: Floats) -> None:
        k = len(self.scatter)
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


def heaviest_present(block: Block, weights: Floats, gaps: Mask) -> Floats:
    """For each column, its value in the heaviest row that has one; NaN if none does."""
    order = np.argsort(-weights, kind="stable")
    rows = order[gaps[order].argmin(axis=0)]
    return np.asarray(block[rows, np.arange(block.shape[1])], dtype=float)
