"""Weighted means of rows, kept so that merging and centring lose no digits."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.kernels.tile import Tile


class ColumnMoments(NamedTuple):
    """Weighted moments of the p + c + q columns [X, covariates, y]."""

    n_rows: int
    weight: float
    log_weight: float
    mean: Floats  # (p + c + q,)
    variance: Floats  # (p + c + q,)
    covariate_cross: Floats  # (c, p + c + q), centred


@dataclass(init=False, eq=False, repr=False)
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

    n_design: int
    n_responses: int
    count: int
    weight: float
    log_weight: float
    origin: Floats
    offset: Floats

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

    @property
    @abstractmethod
    def columns_with_gaps(self) -> Indices: ...

    @property
    @abstractmethod
    def triangular(self) -> Floats:
        """The largest matrix, of which only one triangle counts."""

    @abstractmethod
    def centred_products(self, first: int) -> tuple[Floats, Floats]:
        """Each column's sum of squares; and its products with the design from column `first` on."""

    @abstractmethod
    def response_products(self) -> Floats:
        """The centred products (k, q) of the design with the responses."""

    @abstractmethod
    def add(self, tile: Tile, others: Floats, weights: Floats, single: bool = False) -> None:
        """Add b rows: the first columns as a tile, which may have gaps, and then the `others`."""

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
        """Each column's moments, for a design that is `n_columns` of X and then the covariates."""
        squares, cross = self.centred_products(n_columns)
        variance = squares / self.weight
        return ColumnMoments(self.count, self.weight, self.log_weight, self.mean, variance, cross)

    @np.errstate(over="ignore", invalid="ignore")
    def centre(self) -> Floats:
        """Move the origin to the mean, where no gap stands at it. Return how far it has moved."""
        step = np.nan_to_num(self.mean - self.origin, posinf=0, neginf=0)
        step[self.columns_with_gaps] = 0
        self.origin = self.origin + step
        self.offset = self.offset - np.pad(step, (0, len(self.offset) - len(step)))
        return step

    def _start_from(self, typical: Floats, others: Floats, weights: Floats) -> Floats:
        """Give an origin to the columns that had none, and return it, with 0 for NaN."""
        found = np.append(typical, others[weights.argmax()])
        self.origin = np.where(np.isnan(self.origin), found, self.origin)
        return np.nan_to_num(self.origin)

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


def centre_columns(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Covariates or responses (n, k) less their weighted means; and those means."""
    origin = values[weights.argmax()]  # measured from this, a constant column is exactly zero
    centred = values - origin
    offset = weights @ centred / weights.sum()
    centred -= offset
    return centred, origin + offset
