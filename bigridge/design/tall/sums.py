"""The randomized method's first pass by rows: the columns' moments, and their products with y."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.dataset import Dataset
from bigridge.design.gram import GramMoments
from bigridge.design.moments import ColumnMoments, centre_columns
from bigridge.design.repeats import combinations, count_repeats, distinct_rows
from bigridge.engine.footprint import Form
from bigridge.engine.tiles import RowTile, row_tiles
from bigridge.kernels.dense import DenseTile
from bigridge.kernels.moments import ColumnSums, column_sums


@dataclass
class PatternSums:
    """Over the rows that have these responses. `others` are the covariates and then those.

    `sketches` has blocks (b, N_SKETCHES + c + q) that show which rows are repeated; or is None.
    """

    responses: Indices
    x: ColumnSums
    others: GramMoments
    sketches: list[Floats] | None

    def add(self, tile: RowTile) -> None:
        """Add rows that all have the responses."""
        x, (responses, covariates, weights, _), _ = tile
        own = responses[:, self.responses]
        self.others.add(DenseTile(covariates), own, weights)
        centred, centre = centre_columns(np.hstack([covariates, own]), weights)
        sums = column_sums(x, weights, centred * weights[:, None])
        sums.others_mean += centre[:, None]
        self.x.absorb(sums)
        if self.sketches is not None:
            p = x.shape[1]
            filled = x.centred(np.zeros(p), np.full(p, np.pi))  # so a gap differs from a 0
            self.sketches.append(np.hstack([filled.matmat(combinations(0, p)), covariates, own]))

    def repeats(self) -> Indices:
        """For each response, how many rows repeat another; 0 if they were not sought."""
        if not self.sketches:
            return np.zeros(len(self.responses), np.intp)
        of_x, y = np.hsplit(np.vstack(self.sketches), [-len(self.responses)])
        return count_repeats(distinct_rows(of_x), y)

    def column_moments(self) -> ColumnMoments:
        """The moments of [X, covariates, y]."""
        own, x = self.others.column_moments(0), self.x
        return own._replace(
            mean=np.append(x.mean, own.mean),
            variance=np.append(x.scatter / own.weight, own.variance),
            covariate_cross=np.hstack([x.cross[: self.others.n_design], own.covariate_cross]),
        )


@dataclass
class RowStatistics:
    """The sums of each pattern of missing responses."""

    patterns: list[PatternSums]
    rows_used: int = 0
    imputed: int = 0
    squared_gaps: float = 0.0  # the sum over the rows used, of the square of each one's count

    def absorb(self, other: RowStatistics) -> None:
        for own, more in zip(self.patterns, other.patterns, strict=True):
            own.x.absorb(more.x)
            own.others.absorb(more.others)
            if own.sketches is not None:
                own.sketches = [*own.sketches, *(more.sketches or ())]
        self.rows_used += other.rows_used
        self.imputed += other.imputed
        self.squared_gaps += other.squared_gaps

    append = absorb  # the order of the rows does not matter


@dataclass(frozen=True)
class RowJob:
    """Reads, checks and measures a run of row blocks, for these patterns of missing responses."""

    dataset: Dataset
    missing: str
    patterns: Sequence[Indices]
    form: Form

    @np.errstate(over="ignore", invalid="ignore")  # the standardisation's check names the column
    def __call__(self, blocks: Iterable[slice]) -> RowStatistics:
        p, c = self.dataset.x.shape[1], self.dataset.n_covariates
        may_be_wide = self.dataset.x.shape[0] < 2 * p  # only then do repeated rows matter
        patterns = [
            PatternSums(
                own,
                ColumnSums.empty(p, c + len(own)),
                GramMoments(c, len(own)),
                [] if may_be_wide else None,
            )
            for own in self.patterns
        ]
        statistics = RowStatistics(patterns)
        whole = self.dataset.x.shape[0]
        for _, tile in row_tiles(self.dataset, blocks, whole, self.missing, self.form):
            statistics.rows_used += int(tile.values.used.sum())
            gaps = tile.gaps[tile.values.used]
            statistics.imputed += int(gaps.sum())
            statistics.squared_gaps += float((gaps**2.0).sum())
            for pattern in patterns:
                if (kept := tile.values.observed[:, pattern.responses[0]]).any():
                    pattern.add(tile.where(kept))
        return statistics
