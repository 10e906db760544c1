"""Rows that lack some responses: each pattern takes their total, less the rows that it lacks.

If m patterns each lack a small share s of the rows, that takes 1 + m s products for each row, where
adding each pattern's own rows takes up to m.

A difference keeps the rounding errors of the total. So it is used only while, in every column, all
that has been taken from a pattern is no more than the pattern has: that costs at most a bit or two.
Otherwise the pattern adds its own rows of that batch. An outlier that it lacks fails the test, and
so does any variation in a column that is constant in its rows, which thus stays exactly constant.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, even_spans
from bigridge.blocks.dataset import RowValues
from bigridge.design.gram import GramMoments
from bigridge.design.moments import Moments
from bigridge.engine.tiles import RowTile
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.moments import column_sums
from bigridge.thresholds import thresholds


class PatternMoments(NamedTuple):
    """The responses of one pattern, and the moments of its rows among the incomplete ones."""

    responses: Indices
    moments: Moments


LEAST_SHARING = 3
"""With fewer patterns, no incomplete row belongs to two."""

_ORIGIN_SHARE = 1e-3  # far above rounding, and far below what any ordinary origin gives
_LEAST_PRESENT_SHARE = 1e-6  # a weight that is present is a difference, too


class IncompleteRows:
    """Adds a task's incomplete rows to its patterns. Some wait here until `flush`.

    Args:
        complete: The moments of the task's other rows, which every pattern has.
        batch_length: How many rows may wait; no fewer than a tile has.
        max_sharing: With more patterns than this, there is no room for a batch and its total.
            It is 0 for moments that cannot be subtracted, and for sparse rows.
    """

    def __init__(
        self, complete: Moments, tile_length: int, batch_length: int, single: bool, max_sharing: int
    ) -> None:
        self._complete, self._single, self._max_sharing = complete, single, max_sharing
        self._tile_length, self._batch_length = tile_length, batch_length
        self._waiting: list[RowTile] = []
        self._taken: dict[int, Floats] = {}  # by response: the design's squares taken so far

    def add(self, tile: RowTile, rows: Indices, patterns: Sequence[PatternMoments]) -> None:
        """Add these `rows` of the tile. No row so far may tell a pattern's responses apart."""
        if not self._can_share(patterns):
            self.flush(patterns)
            for responses, moments in patterns:
                own = rows[tile.values.observed[rows, responses[0]]]
                add_rows(moments, tile.rows(own), responses, self._single)
            return
        n_waiting = sum(len(each.gaps) for each in self._waiting)
        is_unlike = any(type(each.x) is not type(tile.x) for each in self._waiting)
        if is_unlike or n_waiting + len(rows) > self._batch_length:
            self.flush(patterns)
        self._waiting.append(tile.rows(rows))

    def flush(self, patterns: Sequence[PatternMoments]) -> None:
        if not self._waiting:
            return
        batch, self._waiting = _stacked(self._waiting), []
        has = batch.values.observed.T[[responses[0] for responses, _ in patterns]]
        subtracts = _worth_subtracting(has, batch.values.weights) & self._can_share(patterns)
        total = self._total(batch) if subtracts.any() else None
        for (responses, moments), own, subtract in zip(patterns, has, subtracts, strict=True):
            if total and subtract and self._add_difference(moments, total, batch, ~own, responses):
                continue
            self._add_rows(moments, batch, own, responses)

    def _can_share(self, patterns: Sequence[PatternMoments]) -> bool:
        return LEAST_SHARING <= len(patterns) <= self._max_sharing

    def _add_rows(self, moments: Moments, batch: RowTile, rows: Mask, responses: Indices) -> None:
        places = np.flatnonzero(rows)
        for tile in even_spans(len(places), self._tile_length):
            add_rows(moments, batch.rows(places[tile]), responses, self._single)

    @np.errstate(over="ignore", invalid="ignore")  # check_range names the column afterwards
    def _total(self, batch: RowTile) -> GramMoments:
        """Missing responses are first put at their means, where they add to no sum of squares."""
        values = batch.values
        means = column_sums(DenseTile(values.responses), values.weights).mean
        np.copyto(values.responses, means, where=~values.observed)
        total = GramMoments(self._complete.n_design, self._complete.n_responses)
        for rows in even_spans(len(values.weights), self._tile_length):
            add_rows(total, batch.rows(rows), slice(None), self._single)
        return total

    @np.errstate(over="ignore", invalid="ignore")  # what is not finite fails the test
    def _add_difference(
        self, moments: Moments, total: GramMoments, batch: RowTile, lacks: Mask, responses: Indices
    ) -> bool:
        """Add `total` less the rows that the pattern `lacks`; say whether that was safe."""
        k, rest = total.n_design, total.select(responses)
        lacked = GramMoments(k, len(responses))
        lacked.origin = rest.origin.copy()
        self._add_rows(lacked, batch, lacks, responses)
        before = rest.column_squares()
        rest.remove(lacked)
        after = rest.column_squares()

        # The origin may be a value that the pattern lacks, so its distance counts as well.
        taken = before.about_mean - after.about_mean + _ORIGIN_SHARE * before.about_origin
        taken[:k] += self._taken.get(responses[0], 0)
        columns = np.append(np.arange(k), k + responses)
        kept = after.about_mean + cast(GramMoments, moments).column_squares().about_mean
        kept += cast(GramMoments, self._complete).column_squares().about_mean[columns]
        least_weight = np.maximum(before.weight / 4, _LEAST_PRESENT_SHARE * total.weight)
        keeps_values = (after.weight >= least_weight) | np.isnan(rest.origin)
        if not (keeps_values & np.isfinite(kept) & (taken <= kept)).all():
            return False
        moments.absorb(rest)
        self._taken |= dict.fromkeys(responses, taken[:k])
        return True


def add_rows(moments: Moments, tile: RowTile, responses: Indices | slice, single: bool) -> None:
    """Add all the tile's rows, with their covariates and these responses."""
    values = tile.values
    others = np.hstack([values.covariates, values.responses[:, responses]])
    moments.add(tile.x, others, values.weights, single)


def _stacked(tiles: Sequence[RowTile]) -> RowTile:
    """One below another. Their responses are a copy, which the caller may change."""
    x, values, gaps = zip(*tiles, strict=True)
    joined = RowValues._make(map(np.concatenate, zip(*values, strict=True)))
    return RowTile(x[0].stacked(x), joined, np.concatenate(gaps))


def _worth_subtracting(has: Mask, weights: Floats) -> Mask:
    """Which of m patterns should take a difference, given the rows (m, b) that each `has`."""
    n_rows, counts = len(weights), has.sum(axis=1)
    saving = counts - (n_rows - counts + thresholds.difference_rows)
    subtracts = (saving > 0) & np.array([2 * (weights @ own) >= weights.sum() for own in has])
    return subtracts & (saving[subtracts].sum() > n_rows)  # the total must be paid for
