"""Weighted means of rows, kept so that merging and centring lose no digits."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, Record, reciprocal
from bigridge.numerics.blas import subtract_row


class ColumnMoments(NamedTuple):
    """Weighted moments of the p + c + q columns [X, covariates, y]."""

    n_rows: int
    weight: float
    log_weight: float
    mean: Floats  # (p + c + q,)
    variance: Floats  # (p + c + q,)
    covariate_cross: Floats  # (c, p + c + q), centred


class Moments(ABC):
    """What every accumulator of the rows of [design, responses], with k and q columns, keeps.

    Rows are measured from `origin`, made of the data's own values. That makes a constant column
    exactly zero, and keeps the mean in two parts, so that a column at 1e8 loses no digits.

    A gap (a value to impute) stands at the origin. With D the rows so measured and M the indicator
    of gaps, moving the gaps by δ turns D into D + M diag(δ). Keeping M's products therefore lets
    the gaps move to the column means after the only pass.

    Attributes:
        origin: (k + q,); NaN for a column with no value yet.
        offset: The weighted mean of D.
    """

    def __init__(self, n_design: int, n_responses: int) -> None:
        self.n_design, self.n_responses = n_design, n_responses
        self.count = 0
        self.weight = 0.0
        self.log_weight = 0.0
        self.origin = np.full(n_design + n_responses, np.nan)
        self.offset = np.zeros(n_design + n_responses)

    @property
    def mean(self) -> Floats:
        return np.nan_to_num(self.origin) + self.offset[: len(self.origin)]

    @property
    @abstractmethod
    def has_gaps(self) -> bool: ...

    @abstractmethod
    def centred_products(self, first: int) -> tuple[Floats, Floats]:
        """Each column's sum of squares; and its products with the design from column `first` on."""

    @abstractmethod
    def add(self, parts: Sequence[Block], weights: Floats, gaps: Mask | None, single: bool) -> None:
        """Add b rows, given as blocks side by side. `gaps` marks the NaNs of the first block."""

    @abstractmethod
    def absorb(self, other: Self) -> None:
        """Add the rows behind `other`, which is left as it is."""

    @abstractmethod
    def select(self, responses: Indices) -> Self:
        """A copy that keeps the design and these responses."""

    @abstractmethod
    def impute(self) -> None:
        """Put each gap at its column's weighted mean. No more rows can be added after this."""

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def column_moments(self, n_columns: int) -> ColumnMoments:
        """For a design that is `n_columns` of X, and then the covariates."""
        squares, cross = self.centred_products(n_columns)
        variance = squares / self.weight
        return ColumnMoments(self.count, self.weight, self.log_weight, self.mean, variance, cross)

    def record(self) -> Record:
        return dict(vars(self))

    def _measure(
        self, rows: Floats, parts: Sequence[Block], weights: Floats, gaps: Mask | None
    ) -> None:
        """Write D into `rows`, (b, k + q)."""
        if (unset := np.isnan(self.origin)).any():
            heaviest = np.concatenate([part[weights.argmax()] for part in parts], dtype=float)
            if gaps is not None:
                heaviest[: gaps.shape[1]] = heaviest_present(parts[0], weights, gaps)
            self.origin[unset] = heaviest[unset]
        start = 0
        for part in parts:
            rows[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        subtract_row(rows, self.origin)
        if gaps is not None:
            np.copyto(rows[:, : gaps.shape[1]], 0.0, where=gaps)

    def _centre(self, tile: Floats, weights: Floats) -> None:
        """Centre and weight all rows of `tile` but the last, and pool their mean.

        The pairwise update is a rank-one term, so it goes in the last row, to ride in the product.
        """
        rows = tile[:-1]
        offset = weights @ rows / weights.sum()
        subtract_row(rows, offset)
        if (weights != 1).any():
            rows *= np.sqrt(weights)[:, None]
        tile[-1] = self._pool_rows(weights, offset)

    def _pool_rows(self, weights: Floats, offset: Floats) -> Floats:
        return self._pool(len(weights), float(weights.sum()), float(np.log(weights).sum()), offset)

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

    def _adopt_origin(self, other: Moments) -> Floats:
        """Fill in our origin from `other`'s, and return how far ours is from it."""
        self.origin = np.where(np.isnan(self.origin), other.origin, self.origin)
        return np.nan_to_num(self.origin - other.origin)


def heaviest_present(block: Block, weights: Floats, gaps: Mask) -> Floats:
    """For each column, its value in the heaviest row that has one; NaN if none does."""
    order = np.argsort(-weights, kind="stable")
    rows = order[gaps[order].argmin(axis=0)]
    return np.asarray(block[rows, np.arange(block.shape[1])], dtype=float)


def centre_columns(x: Block, weights: Floats, gaps: Mask | None = None) -> tuple[Floats, Floats]:
    """`x` in float64 minus its weighted column means, with 0 in the gaps; and those means."""
    # Measuring from a value of the column first makes a constant column exactly zero.
    if gaps is None:
        origin, present = x[weights.argmax()].astype(float), np.full(x.shape[1], weights.sum())
    else:
        origin, present = np.nan_to_num(heaviest_present(x, weights, gaps)), weights @ ~gaps
    tile = subtract_row(x.astype(float), origin)
    if gaps is not None:
        np.copyto(tile, 0.0, where=gaps)
    offset = weights @ tile * reciprocal(present)
    subtract_row(tile, offset)
    if gaps is not None:
        np.copyto(tile, 0.0, where=gaps)
    return tile, origin + offset
