"""The pass over tall data: cross-products of columns, summed over blocks of rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.dataset import Dataset
from bigridge.design.moments import Moments
from bigridge.design.patterns import group_responses
from bigridge.design.tall.sharing import IncompleteRows, PatternMoments, add_rows
from bigridge.engine.footprint import Form
from bigridge.engine.tiles import RowTile, row_tiles
from bigridge.errors import BigridgeError


@dataclass(eq=False)
class TallStatistics:
    """Moments of [X, covariates, y] for each pattern of missing responses.

    Rows with every response are multiplied once, for all patterns. The patterns are found on the
    way: one splits when a row first tells its responses apart.
    """

    complete: Moments
    partial: list[PatternMoments] = field(default_factory=list)
    rows_used: int = 0
    imputed: int = 0
    squared_gaps: float = 0.0  # the sum over the rows used, of the square of each one's count
    max_patterns: float = math.inf
    is_final: bool = False  # the gaps have been filled, so no rows can be added

    @property
    def triangular(self) -> list[Floats]:
        """The matrices of which only one triangle counts."""
        return [each.triangular for each in self._all_moments()]

    def add_complete(self, tile: RowTile, single: bool) -> Indices:
        """Add the rows with every response, and find the patterns. Return the other rows."""
        complete, used = tile.values.complete, tile.values.used
        self.rows_used += int(used.sum())
        self.imputed += int(tile.gaps[used].sum())
        self.squared_gaps += float((tile.gaps[used] ** 2.0).sum())
        add_rows(self.complete, tile.where(complete), slice(None), single)
        if len(incomplete := np.flatnonzero(used & ~complete)):
            self._refine(group_responses(tile.values.observed))
        return incomplete

    def absorb(self, other: TallStatistics) -> None:
        self.complete.absorb(other.complete)
        self.rows_used += other.rows_used
        self.imputed += other.imputed
        self.squared_gaps += other.squared_gaps
        if other.partial:
            self._refine([responses for responses, _ in other.partial])
            for responses, moments in self.partial:
                covered, source = next(pair for pair in other.partial if responses[0] in pair[0])
                moments.absorb(source.select(np.searchsorted(covered, responses)))

    append = absorb  # the order of the rows does not matter

    def patterns(self) -> Iterator[tuple[Indices, Moments]]:
        """Each pattern's responses and their imputed moments, which must not be changed."""
        if not self.partial:
            responses, moments = np.arange(self.complete.n_responses), self.complete
            if moments.has_gaps:
                moments = moments.select(responses)
                moments.impute()
                moments.centre()
            yield responses, moments
        for responses, extra in self.partial:
            moments = self.complete.select(responses)
            moments.absorb(extra)
            moments.impute()
            moments.centre()
            yield responses, moments

    def centre(self) -> None:
        """Measure from the means, and no longer from the values of some row."""
        for each in self._all_moments():
            each.centre()

    def pooled(self) -> TallStatistics:
        """Each pattern's totals alone. Sums over a few rows, as those with a gap, show the rows."""
        patterns = list(itertools.starmap(PatternMoments, self.patterns()))
        complete, is_final = patterns[0].moments, self.is_final or bool(self.imputed)
        if self.partial:
            complete = type(complete)(complete.n_design, self.complete.n_responses)
        pooled = replace(self, complete=complete, partial=patterns if self.partial else [])
        pooled.is_final = is_final
        complete.centre()  # which an older release has not done
        return pooled

    def _all_moments(self) -> list[Moments]:
        return [self.complete, *(moments for _, moments in self.partial)]

    def _refine(self, groups: list[Indices]) -> None:
        """Split the patterns until none straddles two of the groups."""
        n_design, n_responses = self.complete.n_design, self.complete.n_responses
        label = np.empty(n_responses, np.intp)
        for index, group in enumerate(groups):
            label[group] = index
        current = self.partial
        if not current:
            current = [
                PatternMoments(np.arange(n_responses), type(self.complete)(n_design, n_responses))
            ]
        count = sum(len(set(label[responses])) for responses, _ in current)
        if count == len(self.partial):
            return
        if count > self.max_patterns:
            raise BigridgeError(
                "Responses that miss different rows each need their own Gram matrix, and the "
                f"memory budget has room for {self.max_patterns:,}. Raise memory= (--memory), or "
                "fit fewer responses at a time."
            )
        self.partial = []
        while current:
            responses, moments = current.pop(0)
            for part in np.unique(label[responses]):
                places = np.flatnonzero(label[responses] == part)
                whole = len(places) == len(responses)
                chosen = moments if whole else moments.select(places)
                self.partial.append(PatternMoments(responses[places], chosen))
        self.partial.sort(key=lambda pattern: pattern.responses[0])


@dataclass(frozen=True)
class TallJob:
    """Reads, checks and accumulates a run of row blocks.

    There is room for `max_patterns`, and for up to `max_sharing` of them to share their products.
    """

    dataset: Dataset
    missing: str
    single: bool
    moments: type[Moments]
    tile_length: int
    batch_length: int
    max_patterns: int
    max_sharing: int
    form: Form

    def __call__(self, blocks: Iterable[slice]) -> TallStatistics:
        data = self.dataset
        complete = self.moments(data.x.shape[1] + data.n_covariates, data.y.shape[1])
        statistics = TallStatistics(complete, max_patterns=self.max_patterns)
        incomplete = IncompleteRows(
            complete, self.tile_length, self.batch_length, self.single, self.max_sharing
        )
        for _, tile in row_tiles(data, blocks, self.tile_length, self.missing, self.form):
            if len(rows := statistics.add_complete(tile, self.single)):
                incomplete.add(tile, rows, statistics.partial)
        incomplete.flush(statistics.partial)
        return statistics
