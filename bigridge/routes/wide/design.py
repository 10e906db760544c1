"""A wide cohort's X̃, which is never held: each product with it is a pass over the columns of X."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from bigridge.arrays import Block, Floats, Indices, Mask, joined
from bigridge.blocks.compressed import filled
from bigridge.blocks.source import COLUMNS, Source
from bigridge.engine.budget import reserving
from bigridge.engine.executor import Total
from bigridge.engine.schedule import (
    SPARSE_LINE_BYTES,
    Footprint,
    Schedule,
    schedule_pass,
    tile_line_bytes,
)
from bigridge.engine.tiles import masked_tiles
from bigridge.formats.rechunk import arrange
from bigridge.numerics.products import (
    CENTRING_COPIES,
    LONG_TILE_LENGTH,
    Operand,
    centred_operator,
    is_sparse,
    kept_rows,
)
from bigridge.numerics.sweeps import MaskedTile
from bigridge.routes.frame import Frame
from bigridge.routes.regression import Regression
from bigridge.routes.training import changed_source

FINGERPRINT_SHARE = 1e-12
"""What rounding may do to a cell, as a share of its column's standard deviation."""

_MOST_SWEPT = 64  # a product with more vectors is bound by its flops, and wants whole tiles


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

    def with_probe(self, vectors: Floats) -> Floats:
        """The probe above the transpose of √w · `vectors` (n, k), as a sweep takes them."""
        return np.ascontiguousarray(np.vstack([self.probe, (vectors * self.root).T]))

    def with_tiles(self, extra: Footprint) -> Footprint:
        """A job's footprint, with that of the tiles which it is given."""
        if extra.sparse:
            return replace(
                extra,
                per_task=extra.per_task + SPARSE_LINE_BYTES * len(self.kept),
                per_tile_line=extra.per_tile_line + SPARSE_LINE_BYTES,
                sparse_copies=extra.sparse_copies + CENTRING_COPIES + 1,
            )
        line = tile_line_bytes(len(self.kept), impute=False)
        return replace(extra, per_tile_line=extra.per_tile_line + line)

    def plan_pass(
        self, regression: Regression, extra: Footprint, portable: bool = True
    ) -> tuple[TrainingColumns, list[slice], Schedule]:
        """Another pass over X, for a job that needs `extra` memory and may not be `portable`.

        A job that takes sparse tiles says so in `extra`, and gets them if X is sparse.
        """
        x = regression.training.source("x")
        extra = replace(extra, sparse=extra.sparse and x.is_sparse)
        resources = regression.resources(x.portable and portable)
        schedule = schedule_pass(x, COLUMNS, self.with_tiles(extra), resources)
        x, blocks = arrange(x, schedule)
        return TrainingColumns(x, self, schedule.tile_length), blocks, schedule

    def times(self, regression: Regression, vectors: Floats) -> Floats:
        """X̃ times `vectors` (p, k), up to a part in the span of the unpenalised columns."""
        k = vectors.shape[1]
        footprint = Footprint(
            borrowed=vectors.nbytes,
            per_task=16 * self.frame.n_rows * k,
            per_tile_line=8 * k,
            sparse=True,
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

        `dual` (n, k) must be orthogonal to the unpenalised columns, and is the caller's to account
        for. `working_bytes` is what the function needs for each row on the way.
        """
        p, is_swept = len(self.frame.multiplier), dual.shape[1] <= _MOST_SWEPT
        copies = 3 if is_swept else int(regression.training.source("x").is_sparse)
        footprint = Footprint(
            borrowed=dual.nbytes,
            per_task=copies * dual.nbytes,
            per_tile_line=8 * (3 * dual.shape[1] + width) + working_bytes,
            per_block=lambda length: 8 * width * length,
            best_tile=LONG_TILE_LENGTH if is_swept else 0,
            sparse=True,
            longest_block=p if is_swept else max(LONG_TILE_LENGTH, len(dual) // 8),
        )
        with reserving(8 * p * width):
            reader, blocks, schedule = self.plan_pass(regression, footprint)
        job = partial(reader.products, dual, function)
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
        sparse = sparse and self.x.is_sparse
        for columns, stored in masked_tiles(self.x, blocks, self.tile_length, sparse):
            yield columns, self.centred(columns, stored)

    def standardised(self, blocks: Iterable[slice], dtype: DTypeLike) -> Iterator[Block]:
        """Yield each tile of X̃, made straight from the stored values in `dtype`."""
        design, frame = self.design, self.design.frame
        probe = np.ascontiguousarray(design.probe[None])
        covariates = (design.whitened * design.root).astype(dtype)
        for columns, stored in masked_tiles(self.x, blocks, self.tile_length):
            own, mean, fill = stored.rows(design.kept), frame.x_mean[columns], frame.fill[columns]
            with np.errstate(invalid="ignore", over="ignore"):
                self._check(columns, own.products(mean, fill, probe)[0])
            centre = mean if frame.intercept else np.zeros_like(mean)
            multiplier = frame.multiplier[columns]
            tile = own.scaled(centre, fill, design.root[:, 0], multiplier, dtype)
            if covariates.size:
                loadings = (frame.x_loadings[:, columns] * multiplier).astype(dtype)
                tile -= np.matmul(covariates, loadings, out=np.empty_like(tile))
            yield tile

    @np.errstate(invalid="ignore", over="ignore")
    def centred(self, columns: slice, stored: Operand) -> Operand:
        """One of `tiles`, from a tile of all the rows of X."""
        design, frame = self.design, self.design.frame
        mean = frame.x_mean[columns]
        centre = mean if frame.intercept else np.zeros_like(mean)
        if is_sparse(stored):
            own = kept_rows(stored, design.kept)
            tile = centred_operator(filled(own, np.isnan(own.data), frame.fill[columns]), centre)
            seen = tile.rmatvec(design.probe)
        else:
            tile = stored.rows(design.kept).centred(centre, frame.fill[columns])
            seen = np.einsum("i,ij->j", design.probe, tile)  # which wakes no BLAS's threads
        # The fingerprint is of centred columns, with an intercept or without.
        self._check(columns, seen - design.probe.sum() * (mean - centre))
        return tile

    @np.errstate(invalid="ignore", over="ignore")
    def swept(self, columns: slice | Indices, stored: MaskedTile, left: Floats) -> Floats:
        """`left` (1 + k, n) times the columns less their means, from all the rows of X."""
        frame, tile = self.design.frame, stored.rows(self.design.kept)
        return tile.products(frame.x_mean[columns], frame.fill[columns], left)

    def checked(self, columns: slice, swept: Floats, left: Floats) -> Floats:
        """(x - x̄)ᵀ times the vectors, (b, k), from the sweep of a `Design.with_probe` of them."""
        frame, products = self.design.frame, swept[1:]
        self._check(columns, swept[0])
        if not frame.intercept:
            products += np.outer(left[1:].sum(axis=1), frame.x_mean[columns])
        return products.T

    def _check(self, columns: slice, seen: Floats) -> None:
        design = self.design
        same = np.abs(seen - design.fingerprint[columns]) <= design.fingerprint_error[columns]
        if not same.all():
            column = self.x.describe_column(columns.start + int(same.argmin()))
            raise changed_source(f"{column} has other values")

    def _products(self, dual: Floats, blocks: Iterable[slice]) -> Iterator[tuple[slice, Floats]]:
        """(x - x̄)ᵀ(√w · dual) for each tile, which for a few vectors is never whole in float64."""
        root = self.design.root
        if self.x.is_sparse:
            weighted = np.multiply(dual, root, order="C")  # or SciPy would copy it for each block
            for columns, operator in self.tiles(blocks, sparse=True):
                yield columns, operator.rmatmat(weighted)
            return
        if dual.shape[1] > _MOST_SWEPT:
            for columns, tile in self.tiles(blocks):
                if (root != 1).any():
                    tile *= root  # it is smaller than the dual may be
                yield columns, tile.T @ dual
            return
        left = self.design.with_probe(dual)
        for columns, stored in masked_tiles(self.x, blocks, self.tile_length):
            yield columns, self.checked(columns, self.swept(columns, stored, left), left)
