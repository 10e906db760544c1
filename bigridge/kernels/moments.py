"""The means, spreads and products of a tile's columns, always to the accuracy of float64."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, reciprocal
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.sparse import SparseTile
from bigridge.kernels.tile import Tile, heaviest_values

_MOST_CANCELLATION = 4  # a scatter may be the difference of squares so many times as large


@dataclass
class ColumnSums:
    """Weighted moments of each of b columns with k others, over the rows in which it has a value.

    A gap that is filled with its column's mean adds nothing to them, so they serve for imputing.

    Attributes:
        weight: Of those rows, (b,).
        mean: (b,); 0 for a column with no value.
        scatter: (b,), about that mean.
        others_mean: (k, b).
        cross: (k, b), about both means.
    """

    weight: Floats
    mean: Floats
    scatter: Floats
    others_mean: Floats
    cross: Floats

    @classmethod
    def empty(cls, b: int, k: int) -> ColumnSums:
        return cls(np.zeros(b), np.zeros(b), np.zeros(b), np.zeros((k, b)), np.zeros((k, b)))

    def absorb(self, other: ColumnSums, columns: slice = slice(None)) -> None:
        """Add further rows of these `columns`."""
        own = self.of_columns(columns)
        share = other.weight * reciprocal(own.weight + other.weight)
        # The first values give the mean exactly, where a rounded share of 1 would not.
        share = np.where(own.weight > 0, share, np.sign(other.weight))
        shift, others_shift = other.mean - own.mean, other.others_mean - own.others_mean
        bridge = own.weight * share * shift
        own.scatter += other.scatter + bridge * shift
        own.cross += other.cross + bridge * others_shift
        own.mean += share * shift
        own.others_mean += share * others_shift
        own.weight += other.weight

    def of_columns(self, columns: slice | Indices) -> ColumnSums:
        """Those of some columns: a view for a slice, and else a copy."""
        return ColumnSums(*(each[..., columns] for each in vars(self).values()))


def column_sums(tile: Tile, weights: Floats, others: Floats | None = None) -> ColumnSums:
    """Of a tile with positive `weights` (n,). `others` (n, k) are multiplied by those already."""
    vectors = weights[:, None] if others is None else np.column_stack([weights, others])
    origin = np.nan_to_num(tile.typical(weights))
    sums, squares = tile.centred(origin, origin).sums(vectors, vectors[:, :1])
    present = vectors.sum(axis=0) - tile.gap_sums(vectors)
    found, is_exact = _about(origin, present, sums, squares[:, 0])
    for columns in tile.batches(~is_exact | (2 * found.weight < weights.sum())):
        _measure_again(found, columns, tile.columns(columns).to_array(), vectors)
    return found


def subset_sums(tile: Tile, fill: Floats, members: Mask, vectors: Floats) -> list[ColumnSums]:
    """Those of several subsets of the rows, once each gap has its column's `fill`.

    Args:
        fill: (b,), near the columns' means.
        members: (m, n), which rows each subset has.
        vectors: (n, m, 1 + k): its weights and its `others`, with 0 in the other rows.
    """
    if isinstance(tile, SparseTile):  # centring on the fill would fill it in
        own = [vectors[rows, index] for index, rows in enumerate(members)]
        whole, pairs = tile.filled(fill), zip(members, own, strict=True)
        return [column_sums(whole.where(rows), each[:, 0], each[:, 1:]) for rows, each in pairs]
    together = vectors.reshape(len(vectors), -1)
    sums, squares = tile.centred(fill, fill).sums(together, vectors[:, :, 0])
    sums, subsets = sums.reshape(len(fill), *vectors.shape[1:]), []
    for index, rows in enumerate(members):
        present = np.tile(vectors[:, index].sum(axis=0), (len(fill), 1))
        found, is_exact = _about(fill, present, sums[:, index], squares[:, index])
        for columns in tile.batches(~is_exact):
            values = tile.columns(columns).centred(np.zeros(len(columns)), fill[columns]).to_array()
            _measure_again(found, columns, values[rows], vectors[rows, index])
        subsets.append(found)
    return subsets


def _about(
    origin: Floats, present: Floats, sums: Floats, squares: Floats
) -> tuple[ColumnSums, Mask]:
    """The moments, and which columns have kept their digits.

    Args:
        present: The weights and the others, summed over each column's values, (b, 1 + k).
        sums: The same, with each term multiplied by x - origin.
        squares: The weights times (x - origin)², (b,).
    """
    (weight, *_), others = present.T.copy(), present.T[1:]
    offset = sums[:, 0] * reciprocal(weight)
    scatter, cross = squares - sums[:, 0] * offset, sums.T[1:] - others * offset
    found = ColumnSums(weight, origin + offset, scatter, others * reciprocal(weight), cross)
    return found, squares <= _MOST_CANCELLATION * scatter


def _measure_again(found: ColumnSums, columns: Indices, values: Floats, vectors: Floats) -> None:
    """Replace the moments of some columns by those of their `values`, centred before squaring."""
    weights = vectors[:, :1]
    origin = np.nan_to_num(heaviest_values(values, weights[:, 0]))
    present = np.isfinite(values).T @ vectors  # not a difference: a column with no value has none
    tile = DenseTile(values - origin)
    offset = tile.zero_filled().rmatmat(weights)[:, 0] * reciprocal(present[:, 0])
    sums, squares = tile.centred(offset, offset).sums(vectors, weights)
    exact = _about(offset, present, sums, squares[:, 0])[0]
    exact.mean += origin
    for name, own in vars(exact).items():
        getattr(found, name)[..., columns] = own
