"""A wide cohort's X̃, which is never held: each product with it is a pass over the columns of X."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Mask, joined
from bigridge.blocks.source import COLUMNS, Source
from bigridge.engine.budget import reserving
from bigridge.engine.executor import Total
from bigridge.engine.schedule import Footprint, Schedule, schedule_pass, tile_line_bytes
from bigridge.engine.tiles import masked_tiles
from bigridge.formats.rechunk import arrange
from bigridge.numerics.products import LONG_TILE_LENGTH, Operand, centred_operator, is_sparse
from bigridge.routes.frame import Frame
from bigridge.routes.regression import Regression
from bigridge.routes.training import changed_source

MOST_SWEPT = 64
"""A product with more vectors is bound by its flops, and is quicker on whole tiles."""


@dataclass(frozen=True)
class Design:
    """What turns a block of X's columns into X̃'s, and tells whether it has changed.

    Attributes:
        kept: Which rows of X the cohort's n are.
        weights: (n,).
        whitened: The frame's u for those rows, (n, f).
        probe: (n,), fixed at random.
        fingerprint: The probe times each centred column, (p,). Every later pass checks it.
        fingerprint_error: (p,), how far rounding alone can move it.
    """

    frame: Frame
    kept: Mask
    weights: Floats
    whitened: Floats
    probe: Floats
    fingerprint: Floats
    fingerprint_error: Floats

    @property
    def root(self) -> Floats:
        """√w, (n, 1)."""
        return np.sqrt(self.weights)[:, None]

    def fixed_directions(self) -> Floats:
        """An orthonormal basis (n, f) of the weighted unpenalised columns."""
        constant = np.ones((len(self.weights), int(self.frame.intercept)))
        return np.linalg.qr(np.hstack([constant, self.whitened]) * self.root)[0]

    def with_tiles(self, extra: Footprint) -> Footprint:
        """A job's footprint, with that of the tiles which it is given."""
        line = tile_line_bytes(len(self.kept), impute=False)
        return replace(extra, per_tile_line=extra.per_tile_line + line)

    def plan_pass(
        self, regression: Regression, extra: Footprint, portable: bool = True
    ) -> tuple[TrainingColumns, list[slice], Schedule]:
        """Another pass over X, for a job that needs `extra` memory and may not be `portable`."""
        x = regression.training.source("x")
        resources = regression.resources(x.portable and portable)
        schedule = schedule_pass(x, COLUMNS, self.with_tiles(extra), resources)
        x, blocks = arrange(x, schedule)
        return TrainingColumns(x, self, schedule.tile_length), blocks, schedule

    def times(self, regression: Regression, vectors: Floats) -> Floats:
        """X̃ times `vectors` (p, k), up to a part in the span of the unpenalised columns."""
        k = vectors.shape[1]
        footprint = Footprint(
            borrowed=vectors.nbytes, per_task=16 * self.frame.n_rows * k, per_tile_line=8 * k
        )
        with reserving(vectors.nbytes):
            reader, blocks, schedule = self.plan_pass(regression, footprint)
        total = schedule.executor("Projecting").fold(partial(reader.images, vectors), blocks)
        return total.value * self.root

    def map_products(
        self,
        regression: Regression,
        dual: Floats,
        function: Callable[[Floats], Floats],
        width: int,
        title: str,
        working_bytes: int = 0,
    ) -> Floats:
        """Apply `function`, which gives `width` numbers for each, to the p rows of X̃ᵀ dual.

        `dual` (n, k) must be orthogonal to the unpenalised columns. `working_bytes` is what the
        function needs for each row on the way.
        """
        p = len(self.frame.multiplier)
        footprint = Footprint(
            shared=2 * dual.nbytes,
            per_task=2 * dual[:, :MOST_SWEPT].nbytes,
            per_tile_line=8 * (3 * dual.shape[1] + width) + working_bytes,
            per_block=lambda length: 8 * width * length,
            best_tile=LONG_TILE_LENGTH if dual.shape[1] <= MOST_SWEPT else 0,
        )
        with reserving(8 * p * width):
            reader, blocks, schedule = self.plan_pass(regression, footprint)
        job = partial(reader.products, dual * self.root, function)
        return joined(schedule.stream(title, job, blocks, 8 * width), p)


@dataclass(frozen=True)
class TrainingColumns:
    """Reads X again, refusing it if any column has changed. `products` and `images` are jobs."""

    x: Source
    design: Design
    tile_length: int

    def products(
        self, dual: Floats, function: Callable[[Floats], Floats], blocks: Iterable[slice]
    ) -> list[Floats]:
        multiplier = self.design.frame.multiplier
        return [
            function(products * multiplier[columns, None])
            for columns, products in self._products(dual, blocks)
        ]

    def images(self, vectors: Floats, blocks: Iterable[slice]) -> Total:
        frame = self.design.frame
        total = Total(np.zeros((frame.n_rows, vectors.shape[1])))
        for columns, tile in self.tiles(blocks, sparse=True):
            total.value += tile @ (vectors[columns] * frame.multiplier[columns, None])
        return total

    def tiles(
        self, blocks: Iterable[slice], sparse: bool = False
    ) -> Iterator[tuple[slice, Operand]]:
        """Yield each tile's columns and x - x̄ (n, b), not yet scaled or weighted.

        With `sparse`, sparse data comes as an operator, which is good only for products.
        """
        design, frame = self.design, self.design.frame
        for columns, stored in masked_tiles(self.x, blocks, self.tile_length, sparse):
            mean = frame.x_mean[columns]
            centre = mean if frame.intercept else np.zeros_like(mean)
            with np.errstate(invalid="ignore", over="ignore"):
                if is_sparse(stored):
                    tile = centred_operator(stored[design.kept], centre)
                    seen = tile.T @ design.probe
                else:
                    tile = stored.rows(design.kept).centred(centre, mean)
                    seen = np.einsum("i,ij->j", design.probe, tile)  # wakes no BLAS's threads
            # The fingerprint is of centred columns, with an intercept or without.
            self.check(columns, seen - design.probe.sum() * (mean - centre))
            yield columns, tile

    def check(self, columns: slice, seen: Floats) -> None:
        """Refuse the columns unless `seen` is their fingerprint."""
        design = self.design
        same = np.abs(seen - design.fingerprint[columns]) <= design.fingerprint_error[columns]
        if not same.all():
            column = self.x.describe_column(columns.start + int(same.argmin()))
            raise changed_source(f"{column} has other values")

    def _products(self, dual: Floats, blocks: Iterable[slice]) -> Iterator[tuple[slice, Floats]]:
        """(x - x̄)ᵀ dual for each tile, which for a few vectors is never formed in float64."""
        design, frame = self.design, self.design.frame
        if dual.shape[1] > MOST_SWEPT or self.x.density < 1:
            for columns, tile in self.tiles(blocks, sparse=True):
                yield columns, tile.T @ dual
            return
        left = np.ascontiguousarray(np.vstack([design.probe, dual.T]))
        for columns, stored in masked_tiles(self.x, blocks, self.tile_length):
            mean = frame.x_mean[columns]
            with np.errstate(invalid="ignore", over="ignore"):
                products = stored.rows(design.kept).products(mean, mean, left)
            self.check(columns, products[0])
            if not frame.intercept:
                products[1:] += np.outer(dual.sum(axis=0), mean)
            yield columns, products[1:].T
