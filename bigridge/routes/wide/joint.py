"""Products with the X̃ᵀ of several cohorts, in one pass and in one sweep of each tile."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Mask, joined
from bigridge.engine.budget import reserving
from bigridge.engine.schedule import Footprint
from bigridge.engine.tiles import masked_tiles
from bigridge.numerics.products import LONG_TILE_LENGTH, Operand, is_sparse
from bigridge.numerics.sweeps import MaskedTile
from bigridge.routes.regression import Regression
from bigridge.routes.wide.design import FINGERPRINT_SHARE, Design, TrainingColumns
from bigridge.routes.wide.moments import batches

_MOST_SHIFT = 4  # of a cohort's mean from the sweep's centre, in its standard deviations


def joint_products(
    regression: Regression, designs: Sequence[Design], duals: Sequence[Floats], title: str
) -> list[Floats]:
    """Each X̃ᵀ dual, (p, k), for a dual (n, k) that is orthogonal to the unpenalised columns."""
    widths = [dual.shape[1] for dual in duals]
    p, width, n_vectors = len(designs[0].frame.multiplier), sum(widths), sum(widths) + len(duals)
    footprint = Footprint(
        shared=24 * len(designs[0].kept) * n_vectors,
        per_tile_line=32 * n_vectors,
        per_block=lambda length: 8 * width * length,
        best_tile=LONG_TILE_LENGTH,
        sparse=True,
    )
    with reserving(8 * p * width):
        reader, blocks, schedule = designs[0].plan_pass(regression, footprint)
    job = _JointJob.of(reader, designs, duals)
    products = joined(schedule.stream(title, job, blocks, 8 * width), p)
    return np.split(products, np.cumsum(widths)[:-1], axis=1)


@dataclass(frozen=True)
class _JointJob:
    """Sweeps the rows that any cohort keeps about one centre, and then moves to each cohort's.

    Attributes:
        lefts: For each cohort, its probe and its weighted duals, (1 + k, n).
        padded: Those one above another, over all the rows `used`.
    """

    readers: Sequence[TrainingColumns]
    lefts: Sequence[Floats]
    used: Mask
    padded: Floats

    @classmethod
    def of(
        cls, reader: TrainingColumns, designs: Sequence[Design], duals: Sequence[Floats]
    ) -> Self:
        pairs = zip(designs, duals, strict=True)
        lefts = [design.with_probe(dual) for design, dual in pairs]
        used = np.logical_or.reduce([design.kept for design in designs])
        padded, start = np.zeros((sum(map(len, lefts)), used.sum())), 0
        for design, left in zip(designs, lefts, strict=True):
            padded[start : start + len(left), design.kept[used]] = left
            start += len(left)
        return cls([replace(reader, design=design) for design in designs], lefts, used, padded)

    def __call__(self, blocks: Iterable[slice]) -> list[Floats]:
        first, results = self.readers[0], []
        for columns, stored in masked_tiles(first.x, blocks, first.tile_length, first.x.is_sparse):
            multiply = self._one_by_one if is_sparse(stored) else self._together
            with np.errstate(invalid="ignore", over="ignore"):
                pairs = zip(self.readers, multiply(columns, stored), strict=True)
                parts = [part * each.design.frame.multiplier[columns, None] for each, part in pairs]
            results.append(np.hstack(parts))
        return results

    def _one_by_one(self, columns: slice, stored: Operand) -> Iterator[Floats]:
        for reader, left in zip(self.readers, self.lefts, strict=True):
            yield reader.centred(columns, stored).rmatmat(left[1:].T)

    def _together(self, columns: slice, stored: MaskedTile) -> Iterator[Floats]:
        frames, tile = [reader.design.frame for reader in self.readers], stored.rows(self.used)
        centre = frames[0].fill[columns]
        sums, start = tile.products(centre, centre, self.padded), 0
        is_filled_alike = all((frame.fill[columns] == centre).all() for frame in frames)
        in_gaps = np.zeros_like(sums) if is_filled_alike else tile.gap_products(self.padded)
        for reader, frame, left in zip(self.readers, frames, self.lefts, strict=True):
            own, shift = slice(start, start + len(left)), frame.x_mean[columns] - centre
            swept = sums[own] + in_gaps[own] * (frame.fill[columns] - centre)
            swept -= np.outer(left.sum(axis=1), shift)
            for far in batches(_costs_digits(reader.design, columns, shift), len(self.used)):
                swept[:, far] = reader.swept(columns.start + far, stored.columns(far), left)
            yield reader.checked(columns, swept, left)
            start = own.stop


def _costs_digits(design: Design, columns: slice, shift: Floats) -> Mask:
    """A design keeps no standard deviations, but the error of its fingerprint measures them."""
    error = FINGERPRINT_SHARE * np.abs(design.probe).sum() * np.abs(shift)
    return error > _MOST_SHIFT * design.fingerprint_error[columns]
