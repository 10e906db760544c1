"""The pass over tall data: cross-products of columns, summed over blocks of rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bigridge.arrays import Block, Indices, Mask, shifted, span_length, spans
from bigridge.blocks.dataset import Dataset, RowReader, RowValues, find_gaps
from bigridge.engine.executor import read_ahead
from bigridge.errors import BigridgeError
from bigridge.numerics.gram import GramMoments
from bigridge.numerics.moments import Moments
from bigridge.numerics.products import is_sparse, read_compact
from bigridge.numerics.tsqr import QrMoments
from bigridge.routes.options import Options


def group_responses(observed: Mask) -> list[Indices]:
    """Partition the q columns of `observed` (b, q) into groups present in the same rows."""
    groups: dict[bytes, list[int]] = {}
    for response, pattern in enumerate(np.packbits(observed, axis=0).T):
        groups.setdefault(pattern.tobytes(), []).append(response)
    return [np.array(group, np.intp) for group in groups.values()]


class TallStatistics:
    """GramMoments of [X, covariates, y] for each cohort: the responses present in the same rows.

    Rows with every response are multiplied once, for all cohorts. The cohorts are found on the
    way: one splits when a row first tells its responses apart.
    """

    def __init__(self, complete: Moments, max_cohorts: float = math.inf) -> None:
        self.complete: Any = complete
        self.partial: list[tuple[Indices, Any]] = []
        self.rows_used = 0
        self.imputed = 0
        self._max_cohorts = max_cohorts

    def add(self, x: Block, values: RowValues, gaps: Mask | None, single: bool) -> None:
        def add_rows(moments: Moments, rows: Mask, responses: Indices | slice) -> None:
            chosen = slice(None) if rows.all() else rows
            parts = (
                x if rows.all() else x[rows],
                values.covariates[chosen],
                values.responses[chosen][:, responses],
            )
            moments.add(
                parts, values.weights[chosen], None if gaps is None else gaps[chosen], single
            )

        complete, used = values.complete, values.used
        self.rows_used += int(used.sum())
        self.imputed += 0 if gaps is None else int(gaps[used].sum())
        add_rows(self.complete, complete, slice(None))
        if (used & ~complete).any():
            self._refine(group_responses(values.observed))
            for responses, moments in self.partial:
                add_rows(moments, values.observed[:, responses[0]] & ~complete, responses)

    def absorb(self, other: TallStatistics) -> None:
        self.complete.absorb(other.complete)
        self.rows_used += other.rows_used
        self.imputed += other.imputed
        if other.partial:
            self._refine([responses for responses, _ in other.partial])
            for responses, moments in self.partial:
                theirs, source = next(pair for pair in other.partial if responses[0] in pair[0])
                moments.absorb(source.select(np.searchsorted(theirs, responses)))

    def cohorts(self) -> Iterator[tuple[Indices, Any]]:
        """Each cohort's responses and their imputed moments, which must not be changed."""
        for responses, extra in self.partial or [(np.arange(self.complete.n_responses), None)]:
            if extra is None and not self.complete.has_gaps:
                yield responses, self.complete
                continue
            moments = self.complete.select(responses)
            if extra is not None:
                moments.absorb(extra)
            moments.impute()
            yield responses, moments

    def _refine(self, groups: list[Indices]) -> None:
        """Split the cohorts until none straddles two of the groups."""
        n_design, n_responses = self.complete.n_design, self.complete.n_responses
        label = np.empty(n_responses, np.intp)
        for index, group in enumerate(groups):
            label[group] = index
        current = self.partial or [
            (np.arange(n_responses), type(self.complete)(n_design, n_responses))
        ]
        if sum(len(set(label[responses])) for responses, _ in current) > self._max_cohorts:
            raise too_many_cohorts(int(self._max_cohorts))
        self.partial = []
        while current:
            responses, moments = current.pop(0)
            for part in np.unique(label[responses]):
                places = np.flatnonzero(label[responses] == part)
                whole = len(places) == len(responses)
                self.partial.append(
                    (responses[places], moments if whole else moments.select(places))
                )
        self.partial.sort(key=lambda cohort: cohort[0][0])


def too_many_cohorts(room: int) -> BigridgeError:
    return BigridgeError(
        "Responses that miss different rows each need their own Gram matrix, and the memory budget "
        f"has room for {room:,}. Raise memory= (--memory), or fit fewer responses at a time."
    )


@dataclass(frozen=True)
class TallJob:
    """Reads, checks and accumulates a run of row blocks."""

    dataset: Dataset
    options: Options
    method: str
    tile_length: int
    max_cohorts: int

    def __call__(self, blocks: Iterable[slice]) -> TallStatistics:
        data = self.dataset
        n_design = data.x.shape[1] + data.n_covariates
        statistics = TallStatistics(
            (QrMoments if self.method == "tsqr" else GramMoments)(n_design, data.y.shape[1]),
            self.max_cohorts,
        )
        for _, x, values, gaps in row_tiles(
            data, blocks, self.tile_length, self.options.impute, sparse=self.method == "gram"
        ):
            statistics.add(x, values, gaps, self.options.single)
        return statistics


def row_tiles(
    dataset: Dataset, blocks: Iterable[slice], tile_length: int, impute: bool, sparse: bool = False
) -> Iterator[tuple[slice, Block, RowValues, Mask | None]]:
    """Yield each tile's rows, its part of X and of the other arrays, and the gaps in X.

    With `sparse`, a block that is quicker to multiply as a sparse array comes whole, as one.
    """
    reader, columns = RowReader(dataset), slice(0, dataset.x.shape[1])
    read = partial(read_compact, dataset.x) if sparse else dataset.x.read
    for rows, (x, values) in read_ahead(
        lambda rows: (read(rows, columns), reader.read(rows)), blocks
    ):
        if is_sparse(x):
            yield rows, x, values, None
            continue
        for tile in spans(span_length(rows), tile_length):
            part = values.take(tile)
            corner = (rows.start + tile.start, 0)
            gaps = find_gaps(dataset.x, x[tile], corner, impute, part.used)
            yield shifted(tile, rows.start), x[tile], part, gaps
