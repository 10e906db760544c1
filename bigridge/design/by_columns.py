"""A pattern's X̃, read by columns, each of which is checked against its fingerprint."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, joined, spans, sums_by_group
from bigridge.blocks.source import COLUMNS, Source
from bigridge.design.design import Design, StoredLines, WeightedTile
from bigridge.design.regression import Regression
from bigridge.design.standardisation import Standardisation, explained_by_covariates
from bigridge.design.training import changed_source
from bigridge.engine.budget import reserving
from bigridge.engine.executor import Total
from bigridge.engine.footprint import SPARSE_LINE_BYTES, Footprint, Form, with_tiles
from bigridge.engine.schedule import Schedule, schedule_pass
from bigridge.engine.tiles import dense_form, read_lines, tiles_along
from bigridge.formats.rechunk import arrange
from bigridge.kernels.sparse import CENTRING_COPIES
from bigridge.kernels.tile import LONG_TILE_LENGTH, CentredTile, Tile

FINGERPRINT_SHARE = 1e-12
"""What rounding may do to a cell, as a share of its column's standard deviation."""

_MOST_SWEPT = 64  # so few vectors share one sweep with the probe
_STRIP = 512  # of more, so many are weighted at once


@dataclass(frozen=True)
class ColumnDesign(Design):
    """What turns a block of X's columns into X̃'s, and tells whether it has changed.

    Attributes:
        kept: Which rows of X the pattern's n are.
        weights: (n,).
        whitened: the standardisation's u for those rows, (n, f).
        probe: (n,), fixed at random.
        fingerprint: The probe times each centred column, (p,).
        fingerprint_error: (p,), how far rounding alone can move it.
        distinct: (n,), a number that equal rows share, if `project` is to make them agree.
    """

    standardisation: Standardisation
    kept: Mask
    weights: Floats
    whitened: Floats
    probe: Floats
    fingerprint: Floats
    fingerprint_error: Floats
    distinct: Indices | None = None

    axis = COLUMNS

    @property
    def order(self) -> int:
        return self.standardisation.n_rows

    @property
    def dimension(self) -> int:
        repeats = 0 if self.distinct is None else self.order - 1 - int(self.distinct.max())
        return self.standardisation.dimension - repeats

    @property
    def root(self) -> Floats:
        """√w, (n, 1)."""
        return np.sqrt(self.weights)[:, None]

    def fixed_directions(self) -> Floats:
        """An orthonormal basis (n, f) of the weighted unpenalised columns."""
        constant = np.ones((len(self.weights), int(self.standardisation.intercept)))
        return np.linalg.qr(np.hstack([constant, self.whitened]) * self.root)[0]

    def project(self, vectors: Floats) -> Floats:
        if self.distinct is not None:
            sums = sums_by_group(vectors * self.root, self.distinct)
            sums /= np.bincount(self.distinct, self.weights)[:, None]
            vectors = sums[self.distinct] * self.root
        fixed = self.fixed_directions()
        return vectors - fixed @ (fixed.T @ vectors)

    def adjusted(self, responses: Floats) -> Floats:
        """ỹ from the pattern's rows of some `responses` (n, q); 0 if the covariates explain it."""
        centre = np.average(responses, 0, self.weights) * self.standardisation.intercept
        y = self.project((responses - centre) * self.root)
        left, squares = (np.vecdot(each.T, each.T) for each in (y, responses * self.root))
        y[:, explained_by_covariates(left, squares, squared=False)] = 0
        return y

    def centred(self, tile: Tile, columns: slice | Indices) -> CentredTile:
        """x - x̄ in the pattern's rows, from a tile of all the rows of X."""
        return self.standardisation.centred(tile.where(self.kept), columns)

    def with_probe(self, vectors: Floats) -> Floats:
        """The probe beside √w · `vectors` (n, k), so that one sweep multiplies and checks."""
        return np.column_stack([self.probe, vectors * self.root])

    def with_tiles(self, x: Source, extra: Footprint) -> Footprint:
        """A job's footprint, with that of the tiles which it is given.

        A job that takes sparse tiles says so by its form, and gets them if X is sparse.
        """
        if not (extra.form == "sparse" and x.is_sparse):
            return with_tiles(replace(extra, form=dense_form(x)), x, COLUMNS)
        return replace(
            extra,
            per_task=extra.per_task + SPARSE_LINE_BYTES * len(self.kept),
            per_tile_line=extra.per_tile_line + SPARSE_LINE_BYTES,
            sparse_copies=extra.sparse_copies + CENTRING_COPIES + 1,
        )

    def plan_pass(
        self, regression: Regression, extra: Footprint, portable: bool = True
    ) -> tuple[TrainingColumns, list[slice], Schedule]:
        """Another pass over X, for a job that needs `extra` memory and may not be `portable`."""
        x = regression.open_x()
        resources = regression.resources(x.portable and portable)
        schedule = schedule_pass(x, COLUMNS, self.with_tiles(x, extra), resources)
        x, blocks = arrange(x, schedule)
        return TrainingColumns(x, self, schedule.tile_length, schedule.form), blocks, schedule

    def matmat(self, regression: Regression, vectors: Floats) -> Floats:
        """X̃ times `vectors` (p, k), up to a part in the span of the unpenalised columns."""
        k = vectors.shape[1]
        footprint = Footprint(
            borrowed=vectors.nbytes,
            per_task=16 * self.standardisation.n_rows * k,
            per_tile_line=8 * k,
            n_vectors=k,
            form="sparse",
        )
        with reserving(vectors.nbytes):
            reader, blocks, schedule = self.plan_pass(regression, footprint)
        total = schedule.executor("Projecting").fold(partial(reader.images, vectors), blocks)
        return total.value * self.root

    def rmatmat(
        self,
        regression: Regression,
        dual: Floats,
        title: str,
        function: Callable[[Floats], Floats] = np.asarray,
        width: int | None = None,
        working_bytes: int = 0,
    ) -> Floats:
        """X̃ᵀ dual; or a `function` of its p rows, which gives `width` numbers for each.

        `dual` (n, k) must be orthogonal to the unpenalised columns, and is the caller's to account
        for. `working_bytes` is what the function needs for each row on the way.
        """
        (n, k), p = dual.shape, len(self.standardisation.multiplier)
        is_swept, width = k <= _MOST_SWEPT, k if width is None else width
        is_copied = (self.weights != 1).any() or regression.open_x().is_sparse
        footprint = Footprint(
            borrowed=dual.nbytes,
            per_task=3 * dual.nbytes if is_swept else 8 * n * min(k, _STRIP) * is_copied,
            per_tile_line=8 * (3 * k + width) + working_bytes,
            per_block=lambda length: 8 * width * length,
            best_tile=LONG_TILE_LENGTH if is_swept else 0,
            n_vectors=k,
            form="sparse",
            longest_block=p if is_swept else max(LONG_TILE_LENGTH, n // 8),
        )
        with reserving(8 * p * width):
            reader, blocks, schedule = self.plan_pass(regression, footprint)
        job = partial(reader.products, dual, function)
        return joined(schedule.stream(title, job, blocks, 8 * width), p)

    def of_columns(self, columns: Indices) -> ColumnDesign:
        """The design of a source that has only these columns of X."""
        return replace(
            self,
            standardisation=self.standardisation.with_columns(lambda each: each[..., columns]),
            fingerprint=self.fingerprint[columns],
            fingerprint_error=self.fingerprint_error[columns],
        )

    def without_covariates(self, weights: Floats) -> ColumnDesign:
        """These centres and scales, for products in the rows of X whose `weights` are not 0."""
        kept, standard = weights > 0, self.standardisation
        standard = replace(standard, n_rows=int(kept.sum()), whitener=standard.whitener[:, :0])
        nothing = np.empty((standard.n_rows, 0))
        return replace(
            self,
            standardisation=standard,
            kept=kept,
            weights=weights[kept],
            whitened=nothing,
            distinct=None,
        )

    def loader(
        self, regression: Regression, x: Source, form: Form
    ) -> Callable[[], Callable[[slice], StoredLines]]:
        return partial(partial, _read_columns, x, form)

    def weighted(self, stored: StoredLines) -> WeightedTile:
        tile, columns, _ = stored
        weights = self.standardisation.multiplier[columns] ** 2
        return WeightedTile(self.centred(tile, columns), COLUMNS, weights, columns)

    def before(self, vectors: Floats) -> Floats:
        return self.project(vectors) * self.root

    def after(self, products: Floats, scaled: Floats) -> Floats:
        return self.project(products * self.root)


@dataclass(frozen=True)
class TrainingColumns:
    """Reads X again, refusing it if any column has changed. `products` and `images` are jobs."""

    x: Source
    design: ColumnDesign
    tile_length: int
    form: Form

    def products(
        self, dual: Floats, function: Callable[[Floats], Floats], blocks: Iterable[slice]
    ) -> list[Floats]:
        multiplier = self.design.standardisation.multiplier
        return [
            function(products * multiplier[columns, None])
            for columns, products in self._products(dual, blocks)
        ]

    def images(self, vectors: Floats, blocks: Iterable[slice]) -> Total:
        standard = self.design.standardisation
        total = Total(np.zeros((standard.n_rows, vectors.shape[1])))
        for columns, tile in self.tiles(blocks):
            total.value += tile.matmat(vectors[columns] * standard.multiplier[columns, None])
        return total

    def stored_tiles(self, blocks: Iterable[slice]) -> Iterator[tuple[slice, Tile]]:
        """Yield each tile's columns and all its rows, unchecked."""
        return tiles_along(self.x, COLUMNS, blocks, self.tile_length, self.form)

    def tiles(self, blocks: Iterable[slice]) -> Iterator[tuple[slice, CentredTile]]:
        """Yield each tile's columns and x - x̄ (n, b), not yet scaled or weighted."""
        for columns, stored in self.stored_tiles(blocks):
            tile = self.design.centred(stored, columns)
            self.checked(columns, tile.rmatmat(self.design.probe[:, None]))
            yield columns, tile

    @np.errstate(invalid="ignore", over="ignore")
    def checked(self, columns: slice, swept: Floats) -> Floats:
        """Check (x - x̄)ᵀ times a `with_probe` of some vectors, and return their own part."""
        design, standard, seen = self.design, self.design.standardisation, swept[:, 0]
        if not standard.intercept:  # the fingerprint is of centred columns all the same
            seen = seen - design.probe.sum() * standard.x_mean[columns]
        same = np.abs(seen - design.fingerprint[columns]) <= design.fingerprint_error[columns]
        if not same.all():
            column = self.x.describe_column(columns.start + int(same.argmin()))
            raise changed_source(f"{column} has other values")
        return swept[:, 1:]

    def _products(self, dual: Floats, blocks: Iterable[slice]) -> Iterator[tuple[slice, Floats]]:
        """Yield each tile's columns, and (x - x̄)ᵀ(√w · dual)."""
        design, root = self.design, self.design.root
        if dual.shape[1] <= _MOST_SWEPT:
            vectors = design.with_probe(dual)
            for columns, stored in self.stored_tiles(blocks):
                swept = design.centred(stored, columns).rmatmat(vectors)
                yield columns, self.checked(columns, swept)
            return
        for columns, tile in self.tiles(blocks):
            strips = (dual[:, strip] for strip in spans(dual.shape[1], _STRIP))
            weighted = strips if (root == 1).all() else (strip * root for strip in strips)
            yield columns, np.hstack([tile.rmatmat(strip) for strip in weighted])


def _read_columns(x: Source, form: Form, columns: slice) -> StoredLines:
    return StoredLines(read_lines(x, COLUMNS, form, columns), columns)
