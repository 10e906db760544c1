"""The first pass by rows: each column's moments, and its products with the covariates and y."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Indices, Record
from bigridge.blocks.dataset import Dataset
from bigridge.design.gram import GramMoments
from bigridge.design.moments import ColumnMoments, centre_columns
from bigridge.engine.footprint import Form
from bigridge.engine.tiles import RowTile, row_tiles
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.moments import ColumnSums, column_sums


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

    def add(self, tile: RowTile) -> None:
        """Add rows that all have the responses."""
        x, (responses, covariates, weights, _), _ = tile
        own = responses[:, self.responses]
        self.others.add(DenseTile(covariates), own, weights)
        centred, centre = centre_columns(np.hstack([covariates, own]), weights)
        sums = column_sums(x, weights, centred * weights[:, None])
        sums.others_mean += centre[:, None]
        self.x.absorb(sums)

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
    form: Form

    @np.errstate(over="ignore", invalid="ignore")  # the frame's check names the column
    def __call__(self, blocks: Iterable[slice]) -> RowStatistics:
        p, c = self.dataset.x.shape[1], self.dataset.n_covariates
        cohorts = [
            CohortSums(own, ColumnSums.empty(p, c + len(own)), GramMoments(c, len(own)))
            for own in self.patterns
        ]
        statistics = RowStatistics(cohorts)
        whole = self.dataset.x.shape[0]
        for _, tile in row_tiles(self.dataset, blocks, whole, self.missing, self.form):
            statistics.rows_used += int(tile.values.used.sum())
            statistics.imputed += int(tile.gaps[tile.values.used].sum())
            for cohort in cohorts:
                if (kept := tile.values.observed[:, cohort.responses[0]]).any():
                    cohort.add(tile.where(kept))
        return statistics
