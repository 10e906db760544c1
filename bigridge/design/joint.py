"""Products with the X̃ᵀ of several patterns, in one pass and in one sweep of each tile."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigridge.arrays import Floats, Mask, joined
from bigridge.design.by_columns import FINGERPRINT_SHARE, ColumnDesign, TrainingColumns
from bigridge.design.regression import Regression
from bigridge.engine.budget import reserving
from bigridge.engine.footprint import Footprint
from bigridge.kernels.tile import LONG_TILE_LENGTH, Tile

_MOST_SHIFT = 4  # of a pattern's mean from the sweep's centre, in its standard deviations


def joint_products(
    regression: Regression, designs: Sequence[ColumnDesign], duals: Sequence[Floats], title: str
) -> list[Floats]:
    """Each X̃ᵀ dual, (p, k), for a dual (n, k) that is orthogonal to the unpenalised columns."""
    widths = [dual.shape[1] for dual in duals]
    p, width, n_vectors = (
        len(designs[0].standardisation.multiplier),
        sum(widths),
        sum(widths) + len(duals),
    )
    footprint = Footprint(
        shared=24 * len(designs[0].kept) * n_vectors,
        per_tile_line=32 * n_vectors,
        per_block=lambda length: 8 * width * length,
        best_tile=LONG_TILE_LENGTH,
        form="sparse",
        n_vectors=n_vectors,
    )
    with reserving(8 * p * width):
        reader, blocks, schedule = designs[0].plan_pass(regression, footprint)
    job = _JointJob.of(reader, designs, duals)
    products = joined(schedule.stream(title, job, blocks, 8 * width), p)
    return np.split(products, np.cumsum(widths)[:-1], axis=1)


@dataclass(frozen=True)
class _JointJob:
    """Sweeps the rows that any pattern keeps about one centre, and then moves to each pattern's.

    Attributes:
        vectors: For each pattern, its probe and its weighted duals, (n, 1 + k).
        padded: Those side by side, over all the rows `used`.
    """

    readers: Sequence[TrainingColumns]
    vectors: Sequence[Floats]
    used: Mask
    padded: Floats

    @classmethod
    def of(
        cls, reader: TrainingColumns, designs: Sequence[ColumnDesign], duals: Sequence[Floats]
    ) -> Self:
        pairs = zip(designs, duals, strict=True)
        vectors = [design.with_probe(dual) for design, dual in pairs]
        used = np.logical_or.reduce([design.kept for design in designs])
        padded, start = np.zeros((used.sum(), sum(own.shape[1] for own in vectors))), 0
        for design, own in zip(designs, vectors, strict=True):
            padded[design.kept[used], start : start + own.shape[1]] = own
            start += own.shape[1]
        return cls([replace(reader, design=design) for design in designs], vectors, used, padded)

    def __call__(self, blocks: Iterable[slice]) -> list[Floats]:
        first, results = self.readers[0], []
        multiply = self._one_by_one if first.form == "sparse" else self._together
        for columns, stored in first.stored_tiles(blocks):
            with np.errstate(invalid="ignore", over="ignore"):
                parts = [
                    reader.checked(columns, swept)
                    * reader.design.standardisation.multiplier[columns, None]
                    for reader, swept in zip(self.readers, multiply(columns, stored), strict=True)
                ]
            results.append(np.hstack(parts))
        return results

    def _one_by_one(self, columns: slice, stored: Tile) -> Iterator[Floats]:
        for reader, vectors in zip(self.readers, self.vectors, strict=True):
            yield reader.design.centred(stored, columns).rmatmat(vectors)

    def _together(self, columns: slice, stored: Tile) -> Iterator[Floats]:
        designs, tile = [reader.design for reader in self.readers], stored.where(self.used)
        centre = designs[0].standardisation.fill[columns]
        sums, start = tile.centred(centre, centre).rmatmat(self.padded), 0
        is_filled_alike = all(
            (each.standardisation.fill[columns] == centre).all() for each in designs
        )
        in_gaps = np.zeros_like(sums) if is_filled_alike else tile.gap_sums(self.padded)
        for design, vectors in zip(designs, self.vectors, strict=True):
            standard, own = design.standardisation, slice(start, start + vectors.shape[1])
            swept = sums[:, own] + in_gaps[:, own] * (standard.fill[columns] - centre)[:, None]
            swept -= np.outer(
                standard.x_mean[columns] * standard.intercept - centre, vectors.sum(axis=0)
            )
            for far in tile.batches(
                _costs_digits(design, columns, standard.x_mean[columns] - centre)
            ):
                again = design.centred(stored.columns(far), columns.start + far)
                swept[far] = again.rmatmat(vectors)
            yield swept
            start = own.stop


def _costs_digits(design: ColumnDesign, columns: slice, shift: Floats) -> Mask:
    """A design keeps no standard deviations, but the error of its fingerprint measures them."""
    error = FINGERPRINT_SHARE * np.abs(design.probe).sum() * np.abs(shift)
    return error > _MOST_SHIFT * design.fingerprint_error[columns]
