"""The means, variances and products of a tile's columns, always to the accuracy of float64."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal, spans
from bigridge.numerics.blas import add_product
from bigridge.numerics.moments import centre_columns
from bigridge.numerics.products import Operand, products_and_squares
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


def sparse_moments(measured: Operand, origin: Floats, rows: CohortRows) -> Moments:
    """Of a sparse tile of the cohort's rows, given less its `origin`."""
    left = rows.left
    sums, squares = products_and_squares(left, measured)
    return _about(origin, rows.weights.sum(), left.sum(axis=1)[:, None], sums, squares)[0]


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
