"""The pass over tall data: cross-products of columns, summed over blocks of rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Indices, Record
from bigridge.blocks.dataset import Dataset
from bigridge.design.gram import GramMoments
from bigridge.design.moments import Moments
from bigridge.design.tsqr import QrMoments
from bigridge.engine.footprint import Form
from bigridge.engine.tiles import RowTile, row_tiles
from bigridge.errors import BigridgeError
from bigridge.routes.cohort import group_responses
from bigridge.routes.options import Options
from bigridge.routes.tall.sharing import IncompleteRows, add_rows


class TallStatistics:
    """Moments of [X, covariates, y] for each cohort: the responses present in the same rows.

    Rows with every response are multiplied once, for all cohorts. The cohorts are found on the
    way: one splits when a row first tells its responses apart.
    """

    def __init__(self, complete: Moments, max_cohorts: float = math.inf) -> None:
        self.complete = complete
        self.partial: list[tuple[Indices, Moments]] = []
        self.rows_used = 0
        self.imputed = 0
        self._max_cohorts = max_cohorts

    @classmethod
    def restore(cls, record: Record) -> TallStatistics:
        statistics = cls(_restore_moments(record["complete"]))
        for index in range(len(record["partial"])):
            cohort = dict(record["partial"][str(index)])
            statistics.partial.append((cohort.pop("responses"), _restore_moments(cohort)))
        statistics.imputed, statistics.rows_used = record["imputed"], record["rows_used"]
        return statistics

    def record(self) -> Record:
        partial = {
            str(index): {"responses": responses, **moments.record()}
            for index, (responses, moments) in enumerate(self.partial)
        }
        counts = {"imputed": self.imputed, "rows_used": self.rows_used}
        return {"route": "tall", **counts, "complete": self.complete.record(), "partial": partial}

    def add_complete(self, tile: RowTile, single: bool) -> Indices:
        """Add the rows with every response, and find the cohorts. Return the rows that are left."""
        complete, used = tile.values.complete, tile.values.used
        self.rows_used += int(used.sum())
        self.imputed += int(tile.gaps[used].sum())
        add_rows(self.complete, tile.where(complete), slice(None), single)
        if len(incomplete := np.flatnonzero(used & ~complete)):
            self._refine(group_responses(tile.values.observed))
        return incomplete

    def absorb(self, other: TallStatistics) -> None:
        self.complete.absorb(other.complete)
        self.rows_used += other.rows_used
        self.imputed += other.imputed
        if other.partial:
            self._refine([responses for responses, _ in other.partial])
            for responses, moments in self.partial:
                theirs, source = next(pair for pair in other.partial if responses[0] in pair[0])
                moments.absorb(source.select(np.searchsorted(theirs, responses)))

    append = absorb  # the order of the rows does not matter

    def cohorts(self) -> Iterator[tuple[Indices, Moments]]:
        """Each cohort's responses and their imputed moments, which must not be changed."""
        if not self.partial:
            responses, moments = np.arange(self.complete.n_responses), self.complete
            if moments.has_gaps:
                moments = moments.select(responses)
                moments.impute()
            yield responses, moments
        for responses, extra in self.partial:
            moments = self.complete.select(responses)
            moments.absorb(extra)
            moments.impute()
            yield responses, moments

    def _refine(self, groups: list[Indices]) -> None:
        """Split the cohorts until none straddles two of the groups."""
        n_design, n_responses = self.complete.n_design, self.complete.n_responses
        label = np.empty(n_responses, np.intp)
        for index, group in enumerate(groups):
            label[group] = index
        current = self.partial
        if not current:
            current = [(np.arange(n_responses), type(self.complete)(n_design, n_responses))]
        count = sum(len(set(label[responses])) for responses, _ in current)
        if count == len(self.partial):
            return
        if count > self._max_cohorts:
            raise BigridgeError(
                "Responses that miss different rows each need their own Gram matrix, and the "
                f"memory budget has room for {self._max_cohorts:,}. Raise memory= (--memory), or "
                "fit fewer responses at a time."
            )
        self.partial = []
        while current:
            responses, moments = current.pop(0)
            for part in np.unique(label[responses]):
                places = np.flatnonzero(label[responses] == part)
                whole = len(places) == len(responses)
                chosen = moments if whole else moments.select(places)
                self.partial.append((responses[places], chosen))
        self.partial.sort(key=lambda cohort: cohort[0][0])


@dataclass(frozen=True)
class TallJob:
    """Reads, checks and accumulates a run of row blocks.

    There is room for `max_cohorts`, and for up to `max_sharing` of them to share their products.
    """

    dataset: Dataset
    options: Options
    moments: type[Moments]
    tile_length: int
    batch_length: int
    max_cohorts: int
    max_sharing: int
    form: Form

    def __call__(self, blocks: Iterable[slice]) -> TallStatistics:
        data, options = self.dataset, self.options
        complete = self.moments(data.x.shape[1] + data.n_covariates, data.y.shape[1])
        statistics = TallStatistics(complete, self.max_cohorts)
        incomplete = IncompleteRows(
            complete, self.tile_length, self.batch_length, options.single, self.max_sharing
        )
        for _, tile in row_tiles(data, blocks, self.tile_length, options.missing, self.form):
            if len(rows := statistics.add_complete(tile, options.single)):
                incomplete.add(tile, rows, statistics.partial)
        incomplete.flush(statistics.partial)
        return statistics


def _restore_moments(record: Record) -> Moments:
    moments = QrMoments(0, 0) if "root" in record else GramMoments(0, 0)
    unmeasured = {} if "root" in record else {"errors": None}  # as earlier releases saved them
    for name, value in (unmeasured | record).items():
        if isinstance(value, np.ndarray):
            value = np.array(value, order="F" if name == "root" else "C")
        setattr(moments, name, value)
    return moments
