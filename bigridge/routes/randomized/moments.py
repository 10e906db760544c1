"""The first pass by rows: each column's moments, and its products with the covariates and y."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices, Record, reciprocal
from bigridge.blocks.compressed import with_values
from bigridge.blocks.dataset import Dataset
from bigridge.engine.tiles import read_ahead
from bigridge.numerics.gram import GramMoments
from bigridge.numerics.moments import ColumnMoments, centre_columns
from bigridge.numerics.products import Operand, is_sparse, kept_rows
from bigridge.numerics.sweeps import MaskedTile
from bigridge.routes.randomized.tiles import row_reader
from bigridge.routes.wide.moments import CohortRows, imputed, measure_sparse, own_moments


@dataclass
class ColumnSums:
    """Weighted moments of each of p columns with k others, over the rows in which it has a value.

    A gap that is filled with its column's mean adds nothing to them, so they serve for imputing.

    Attributes:
        weight: Of those rows, (p,).
        mean: (p,).
        scatter: (p,), about that mean.
        others_mean: (k, p).
        cross: (k, p), about both means.
    """

    weight: Floats
    mean: Floats
    scatter: Floats
    others_mean: Floats
    cross: Floats

    @classmethod
    def empty(cls, p: int, k: int) -> ColumnSums:
        return cls(np.zeros(p), np.zeros(p), np.zeros(p), np.zeros((k, p)), np.zeros((k, p)))

    @classmethod
    def of(cls, tile: Operand, others: Floats, weights: Floats) -> ColumnSums:
        centred, centre = centre_columns(others, weights)
        rows = CohortRows(np.ones(len(weights), bool), weights, centred.T * weights)
        present, mean, scatter, cross = (_of_sparse if is_sparse(tile) else _of_dense)(tile, rows)
        others_mean = centre[:, None] + present[1:] * reciprocal(present[0])
        return cls(present[0], mean, scatter, others_mean, cross)

    def absorb(self, other: ColumnSums) -> None:
        share = other.weight * reciprocal(self.weight + other.weight)
        shift, others_shift = other.mean - self.mean, other.others_mean - self.others_mean
        bridge = self.weight * share * shift
        self.scatter += other.scatter + bridge * shift
        self.cross += other.cross + bridge * others_shift
        self.mean += share * shift
        self.others_mean += share * others_shift
        self.weight += other.weight


@dataclass
class CohortSums:
    """Over the rows that have these responses. `others` are the covariates and then those."""

    responses: Indices
    x: ColumnSums
    others: GramMoments

    @classmethod
    def restore(cls, record: Record) -> CohortSums:
        others = GramMoments(0, 0)
        vars(others).update(record["others"])
        return cls(record["responses"], ColumnSums(**record["x"]), others)

    def record(self) -> Record:
        return {"responses": self.responses, "x": vars(self.x), "others": self.others.record()}

    def column_moments(self) -> ColumnMoments:
        """Of [X, covariates, y]."""
        own, x = self.others.column_moments(0), self.x
        return own._replace(
            mean=np.append(x.mean, own.mean),
            variance=np.append(x.scatter / own.weight, own.variance),
            covariate_cross=np.hstack([x.cross[: self.others.n_design], own.covariate_cross]),
        )


@dataclass
class RowStatistics:
    cohorts: list[CohortSums]
    rows_used: int = 0
    imputed: int = 0

    @classmethod
    def restore(cls, record: Record) -> RowStatistics:
        saved = record["cohorts"]
        cohorts = [CohortSums.restore(saved[str(index)]) for index in range(len(saved))]
        return cls(cohorts, record["rows_used"], record["imputed"])

    def record(self) -> Record:
        cohorts = {str(index): cohort.record() for index, cohort in enumerate(self.cohorts)}
        return vars(self) | {"cohorts": cohorts}

    def absorb(self, other: RowStatistics) -> None:
        for mine, theirs in zip(self.cohorts, other.cohorts, strict=True):
            mine.x.absorb(theirs.x)
            mine.others.absorb(theirs.others)
        self.rows_used += other.rows_used
        self.imputed += other.imputed

    append = absorb  # the order of the rows does not matter


@dataclass(frozen=True)
class RowJob:
    """Reads, checks and measures a run of row blocks, for these patterns of missing responses."""

    dataset: Dataset
    missing: str
    patterns: Sequence[Indices]

    @np.errstate(over="ignore", invalid="ignore")  # the frame's check names the column
    def __call__(self, blocks: Iterable[slice]) -> RowStatistics:
        p, c = self.dataset.x.shape[1], self.dataset.n_covariates
        cohorts = [
            CohortSums(own, ColumnSums.empty(p, c + len(own)), GramMoments(c, len(own)))
            for own in self.patterns
        ]
        statistics = RowStatistics(cohorts)
        for _, (tile, values) in read_ahead(row_reader(self.dataset, self.missing), blocks):
            statistics.rows_used += int(values.used.sum())
            statistics.imputed += _count_gaps(kept_rows(tile, values.used))
            for cohort in cohorts:
                if (kept := values.observed[:, cohort.responses[0]]).any():
                    own = values.take(kept)
                    parts = own.covariates, own.responses[:, cohort.responses]
                    cohort.others.add(parts, own.weights, gaps=None, single=False)
                    sums = ColumnSums.of(kept_rows(tile, kept), np.hstack(parts), own.weights)
                    cohort.x.absorb(sums)
        return statistics


def _count_gaps(tile: Operand) -> int:
    if is_sparse(tile):
        return int(np.count_nonzero(np.isnan(tile.data)))
    return 0 if tile.gaps is None else int(np.count_nonzero(tile.gaps))


def _of_dense(tile: MaskedTile, rows: CohortRows) -> tuple[Floats, Floats, Floats, Floats]:
    """The rows' `left` summed over each column's values; the means, scatters and products."""
    mean, variance, cross = own_moments(tile, rows)
    if tile.gaps is None:
        present = np.outer(rows.left.sum(axis=1), np.ones(len(mean)))
    else:  # not a difference, so that a column with no value has exactly no weight
        present = MaskedTile(tile.values, ~tile.gaps).gap_products(rows.left)
    return present, mean, variance * rows.weights.sum(), cross


def _of_sparse(tile: Operand, rows: CohortRows) -> tuple[Floats, Floats, Floats, Floats]:
    """The same for a CSR array."""
    mean, variance, cross = measure_sparse(imputed(tile, rows.weights), rows)[1]
    present = np.outer(rows.left.sum(axis=1), np.ones(len(mean)))
    if (is_gap := np.isnan(tile.data)).any():
        gaps = with_values(tile, is_gap.astype(float))
        present -= rows.left @ gaps
        present[:, gaps.sum(axis=0) == tile.shape[0]] = 0
    return present, mean, variance * rows.weights.sum(), cross
