"""The means, variances and products of a tile's columns, always to the accuracy of float64."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal, spans
from bigridge.blocks.compressed import filled, with_values
from bigridge.numerics.blas import add_product
from bigridge.numerics.moments import centre_columns
from bigridge.numerics.products import Operand, SparseProduct, products_and_squares
from bigridge.numerics.sweeps import PIECE_CELLS, MaskedTile

_MOST_CANCELLATION = 4  # a variance may be the difference of squares so many times as large


@dataclass(frozen=True)
class CohortRows:
    """The n rows that one cohort of responses keeps.

    Attributes:
        kept: Which rows of X they are.
        weights: (n,).
        factors: (1 + c, n), by which each centred column is multiplied: the fingerprint's probe,
            then the weighted, centred covariates.
    """

    kept: Mask
    weights: Floats
    factors: Floats

    @property
    def left(self) -> Floats:
        """The weights above the factors, (2 + c, n), with contiguous rows."""
        return np.ascontiguousarray(np.vstack([self.weights, self.factors]))


@dataclass(frozen=True)
class SharedRows:
    """The n rows of a kernel from which each of C cohorts cuts its own.

    Attributes:
        rows: As a cohort that has no factors.
        members: (C, n), which of them each cohort keeps.
        left: (C, 2 + c, n), each cohort's own, with 0 in the other rows.
    """

    rows: CohortRows
    members: Mask
    left: Floats

    @classmethod
    def of(cls, kept: Mask, weights: Floats, cohorts: Sequence[CohortRows]) -> SharedRows:
        """`kept` and `weights` are for all the rows of X."""
        members = np.array([each.kept[kept] for each in cohorts])
        left = np.zeros((len(cohorts), len(cohorts[0].left), members.shape[1]))
        for padded, own, cohort in zip(left, members, cohorts, strict=True):
            padded[:, own] = cohort.left
        return cls(CohortRows(kept, weights[kept], left[0, :0]), members, left)


class Moments(NamedTuple):
    """Weighted moments of b columns of X, in the data's units."""

    mean: Floats  # (b,)
    variance: Floats  # (b,)
    products: Floats  # (1 + c, b): the cohort's factors times the centred columns


def own_moments(tile: MaskedTile, rows: CohortRows) -> Moments:
    """Of a tile of the cohort's rows, with each column's mean in its gaps."""
    origin, left = tile.typical(), rows.left
    sums, (squares,) = tile.products_and_squares(origin, left, left[:1])
    weight, present = rows.weights.sum(), left.sum(axis=1)[:, None] - tile.gap_products(left)
    moments, is_exact = _about(origin, weight, present, sums, squares)
    for columns in batches(~is_exact | (2 * present[0] < weight), len(rows.weights)):
        part = tile.columns(columns)
        _measure_exactly(moments, columns, part.filled(np.nan), part.gaps, rows)
    return moments


def shared_moments(
    tile: MaskedTile, fill: Floats, shared: SharedRows, cohorts: Sequence[CohortRows]
) -> list[Moments]:
    """Each cohort's, in one sweep of a tile of the shared rows. Their mean is the `fill`."""
    left, found = shared.left, []
    sums, squares = tile.products_and_squares(fill, left.reshape(-1, left.shape[2]), left[:, 0])
    sums, totals = sums.reshape(*left.shape[:2], -1), left.sum(axis=2, keepdims=True)
    for index, rows in enumerate(cohorts):
        weight, own = rows.weights.sum(), shared.members[index]
        moments, is_exact = _about(fill, weight, totals[index], sums[index], squares[index])
        for columns in batches(~is_exact, len(own)):
            x = tile.columns(columns).rows(own).filled(fill[columns])
            _measure_exactly(moments, columns, x, None, rows)
        found.append(moments)
    return found


def measure_sparse(x: Operand, rows: CohortRows) -> tuple[Operand, Moments]:
    """A sparse tile of the cohort's rows less a typical value of each column; and its moments."""
    product, left = SparseProduct(), rows.left
    origin = product.origin(x, rows.weights)
    measured = product.measure(x, origin)
    sums, squares = products_and_squares(left, measured)
    return measured, _about(origin, rows.weights.sum(), left.sum(axis=1)[:, None], sums, squares)[0]


def imputed(x: Operand, weights: Floats) -> Operand:
    """A sparse tile of the cohort's rows, with each column's mean in its gaps."""
    gaps = np.isnan(x.data)
    if not gaps.any():
        return x
    weight, lacking = weights.sum(), weights @ with_values(x, gaps)
    mean = weights @ with_values(x, np.where(gaps, 0, x.data)) * reciprocal(weight - lacking)
    # A column that is mostly entries may have a large mean, be constant, or be nearly all gaps.
    is_full = 2 * (weights @ with_values(x, np.ones(x.nnz))) > weight
    for columns in batches(is_full & (lacking > 0), len(weights)):
        part = x[:, columns].toarray()
        mean[columns] = centre_columns(part, weights, np.isnan(part))[1]
    return filled(x, gaps, mean)


def batches(chosen: Mask, n_rows: int) -> Iterator[Indices]:
    """The chosen columns, few enough at a time that copies of them take little memory."""
    columns = np.flatnonzero(chosen)
    length = max(1, min(PIECE_CELLS // n_rows, len(chosen) // 8))
    return (columns[span] for span in spans(len(columns), length))


def _about(
    origin: Floats, weight: float, present: Floats, sums: Floats, squares: Floats
) -> tuple[Moments, Mask]:
    """The moments, and for which columns they have kept their digits.

    Args:
        present: The weights and the factors, summed over the cells that count: (2 + c, b or 1).
        sums: The same times x - origin.
        squares: The weights times its square, (b,).
    """
    offset = sums[0] * reciprocal(present[0])
    scatter = squares - sums[0] * offset
    moments = Moments(origin + offset, scatter / weight, sums[1:] - present[1:] * offset)
    return moments, squares <= _MOST_CANCELLATION * scatter


def _measure_exactly(
    moments: Moments, columns: Indices, x: Floats, gaps: Mask | None, rows: CohortRows
) -> None:
    """Replace the moments of some columns, whose values are x, by centring before multiplying."""
    centred, moments.mean[columns] = centre_columns(x, rows.weights, gaps)
    products = np.zeros((len(rows.factors), len(columns)))
    add_product(products, rows.left[1:], centred)
    moments.products[:, columns] = products
    squares = np.einsum("i,ij,ij->j", rows.weights, centred, centred)
    moments.variance[columns] = squares / rows.weights.sum()
