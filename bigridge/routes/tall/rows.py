"""Passes that turn rows into the coordinates of a tall basis: the training rows, and new ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from bigridge.arrays import Block, Floats, Mask, shifted, spans
from bigridge.blocks.dataset import Dataset, RowValues, find_gaps
from bigridge.engine.tiles import read_ahead, row_tiles
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.routes.basis import B, Basis, Predictor
from bigridge.routes.cohort import Cohort
from bigridge.routes.resolution import TOLERANCE
from bigridge.routes.rows import Accumulator, Rows, RowSums, Tile
from bigridge.routes.training import changed_source

Value = TypeVar("Value")


class Checksums:
    """Sums that the summary already knows, taken again to show that the data is the same."""

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        self.sums = [np.zeros(2 + 2 * len(cohort.responses)) for cohort in cohorts]

    def add(self, index: int, scores: Floats, y: Floats) -> None:
        totals = [len(y), np.einsum("ij,ij->", scores, scores)]
        self.sums[index] += np.r_[totals, np.einsum("ij,ij->j", y, y), scores.sum(axis=1) @ y]

    def absorb(self, other: Checksums) -> None:
        for mine, theirs in zip(self.sums, other.sums, strict=True):
            mine += theirs

    def verify(self, cohorts: Sequence[Cohort]) -> None:
        for seen, cohort in zip(self.sums, cohorts, strict=True):
            frame, trace = cohort.frame, cohort.eigenvalues.sum()
            totals = cohort.rho + (cohort.z**2).sum(axis=1)
            expected = np.r_[frame.n_rows, trace, totals, cohort.z @ np.sqrt(cohort.eigenvalues)]
            sizes = np.r_[0, trace, frame.y_squares, np.sqrt(frame.y_squares * trace)]
            tolerance = max(TOLERANCE / 10, 100 * cohort.resolution.eps)
            if not (np.abs(seen - expected) <= tolerance * sizes).all():
                raise changed_source("its sums of squares and products differ")


@dataclass
class Checked(Generic[Value]):
    value: Value
    checksums: Checksums

    def absorb(self: Checked[Accumulator], other: Checked[Accumulator]) -> None:
        self.value.absorb(other.value)
        self.checksums.absorb(other.checksums)


@dataclass(frozen=True)
class TrainingRows:
    """Reads the training data again, as U = X̃V diag(1/√e). `fold` and `map` are its jobs."""

    dataset: Dataset
    bases: Sequence[Basis]
    impute: bool
    tile_length: int

    def fold(
        self, start: Callable[[], Accumulator], blocks: Iterable[slice]
    ) -> Checked[Accumulator]:
        result = Checked(start(), self.checksums())
        for _, parts in self.tiles(blocks, result.checksums):
            for index, rows in enumerate(parts):
                result.value.add(index, rows)
        return result

    def map(
        self, function: Callable[[Tile], Floats], blocks: Iterable[slice]
    ) -> list[Checked[list[Floats]]]:
        checksums = self.checksums()
        return [Checked([function(tile) for tile in self.tiles(blocks, checksums)], checksums)]

    def checksums(self) -> Checksums:
        return Checksums([basis.cohort for basis in self.bases])

    def tiles(self, blocks: Iterable[slice], checksums: Checksums) -> Iterator[Tile]:
        for span, x, values, gaps in row_tiles(self.dataset, blocks, self.tile_length, self.impute):
            rotate = partial(self._rotate, span, x, values, gaps, checksums)
            yield span, [rotate(index) for index in range(len(self.bases))]

    def _rotate(
        self,
        span: slice,
        x: Block,
        values: RowValues,
        gaps: Mask | None,
        checksums: Checksums,
        index: int,
    ) -> Rows:
        basis = self.bases[index]
        cohort, frame = basis.cohort, basis.cohort.frame
        kept = values.observed[:, cohort.responses[0]]
        if not kept.all():
            x, values, gaps = x[kept], values.take(kept), None if gaps is None else gaps[kept]
        root, whitened = np.sqrt(values.weights)[:, None], frame.whiten(values.covariates)
        scores = frame.standardise(x, gaps, whitened) @ basis.vectors
        scores *= root
        y = values.responses[:, cohort.responses]
        projected = root * (y - frame.y_centre - whitened @ frame.y_loadings)
        projected[:, ~cohort.z.any(axis=1) & (cohort.rho == 0)] = (
            0  # only rounding is left of these
        )
        checksums.add(index, scores, projected)
        scores /= np.sqrt(cohort.eigenvalues)
        positions, remainder = span.start + np.flatnonzero(kept), projected - scores @ cohort.z.T
        return Rows.of(cohort, positions, values.weights, y, whitened, scores, remainder)


@dataclass(frozen=True)
class NewRowsJob(Generic[B]):
    new: NewRows
    predictors: Sequence[Predictor[B]]
    tile_length: int

    def __call__(self, blocks: Iterable[slice]) -> list[Floats]:
        reader, results = NewRowReader(self.new), []
        for rows, block in read_ahead(self.new.x.read, blocks):
            for tile in spans(len(block), self.tile_length):
                here, reports = shifted(tile, rows.start), []
                gaps = find_gaps(self.new.x, block[tile], (here.start, 0), self.new.impute)
                covariates, noise = reader.covariates(here), reader.noise(here)
                for each in self.predictors:
                    cohort = each.basis.cohort
                    whitened = cohort.frame.whiten(covariates)
                    x = cohort.frame.standardise(block[tile], gaps, whitened)
                    squared_norms = np.einsum("ij,ij->i", x, x)
                    sums = RowSums(x @ each.basis.vectors, squared_norms, x @ each.coef)
                    reports.append(each.report(*sums.finish(cohort, whitened, noise)))
                results.append(np.concatenate(reports, axis=1))
        return results
