"""Work with V, whether it is held (tall) or rebuilt from X in a pass (wide)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigridge.arrays import Floats, Mask, spans
from bigridge.blocks.source import COLUMNS, Source
from bigridge.engine.executor import Executor, Total
from bigridge.engine.schedule import Footprint, schedule_pass, tile_line_bytes
from bigridge.formats.rechunk import arrange
from bigridge.numerics.products import centred_operator, is_sparse
from bigridge.routes.frame import Frame
from bigridge.routes.reduction import Cohort, Reduction, TallBasis, WideBasis
from bigridge.routes.training import changed_source
from bigridge.routes.wide.statistics import column_tiles
from bigridge.spectrum.projection import Projection

_HELD_TILE_LENGTH = 512


def combine(
    reduction: Reduction, cohort: Cohort, coordinates: Floats, null_gains: Floats | None = None
) -> Floats:
    """V times `coordinates` (r, k), as (p, k). One cheap pass if wide.

    With `null_gains` (q,), and k = q, that much of each response's remainder is added.
    """
    basis, coordinates = (
        cohort.basis,
        coordinates[: len(cohort.eigenvalues)],
    )  # not a quadrature's nodes
    extra = 0.0 if null_gains is None else basis.remainder * null_gains
    if isinstance(basis, TallBasis):
        return basis.vectors @ coordinates + extra
    dual = basis.vectors @ (coordinates / np.sqrt(cohort.eigenvalues)[:, None]) + extra
    return map_products(reduction, cohort, dual, _unchanged, dual.shape[1], "Coefficients")


def coordinates_of(reduction: Reduction, cohort: Cohort, vectors: Floats) -> Floats:
    """Vᵀ times `vectors` (p, k), as (r, k). One cheap pass if wide."""
    reduction.require_exact("This")
    if isinstance(cohort.basis, TallBasis):
        return cohort.basis.vectors.T @ vectors
    footprint = Footprint(per_task=16 * cohort.frame.n_rows * vectors.shape[1])
    reader, blocks, executor = plan_training_pass(reduction, cohort, footprint, "Projecting")
    images = executor.fold(partial(_image_job, reader, vectors), blocks).value
    return (
        cohort.basis.vectors.T
        @ weighted_dual(cohort, images)
        / np.sqrt(cohort.eigenvalues)[:, None]
    )


def map_columns(
    reduction: Reduction, cohort: Cohort, function: Callable[[Projection], Floats], width: int
) -> Floats:
    """Apply `function`, which gives `width` numbers for each, to the p coefficients.

    Wide data takes one pass, of twice the flops of the first.
    """
    reduction.require_exact("This")
    basis = cohort.basis
    on_loadings = partial(_on_loadings, function, cohort.spans_everything)
    if isinstance(basis, TallBasis):
        tiles = spans(len(basis.vectors), _HELD_TILE_LENGTH)
        return np.concatenate([on_loadings(basis.vectors[tile]) for tile in tiles])
    dual = basis.vectors / np.sqrt(cohort.eigenvalues)
    return map_products(reduction, cohort, dual, on_loadings, width, "Standard errors")


@dataclass(frozen=True)
class TrainingColumns:
    """Reads a wide cohort's X again, refusing it if any column has changed."""

    x: Source
    frame: Frame
    kept: Mask
    probe: Floats
    fingerprint: Floats
    fingerprint_error: Floats
    tile_length: int

    def tiles(self, blocks: Iterable[slice]) -> Iterator[tuple[slice, Floats]]:
        """Yield each tile's columns and x - x̄ (n, b), not yet scaled or weighted."""
        return self._checked(column_tiles(self.x, blocks, self.tile_length))

    def operators(self, blocks: Iterable[slice]) -> Iterator[tuple[slice, Any]]:
        """The same, good only for products; sparse data then stays sparse."""
        return self._checked(column_tiles(self.x, blocks, self.tile_length, sparse=True))

    def _checked(self, tiles: Iterable[tuple[slice, Any]]) -> Iterator[tuple[slice, Any]]:
        uncentred = self.probe.sum() * (not self.frame.intercept)
        for columns, x in tiles:
            x = x if self.kept.all() else x[self.kept]
            if is_sparse(x):
                tile = centred_operator(x, self.frame.x_mean[columns] * self.frame.intercept)
            else:
                gaps = np.isnan(x) if x.dtype.kind == "f" else None
                tile = self.frame.centre(
                    x, gaps if gaps is not None and gaps.any() else None, columns
                )
            with np.errstate(invalid="ignore", over="ignore"):
                seen = tile.T @ self.probe - uncentred * self.frame.x_mean[columns]
            same = np.abs(seen - self.fingerprint[columns]) <= self.fingerprint_error[columns]
            if not same.all():
                column = self.x.describe_column(columns.start + int(same.argmin()))
                raise changed_source(f"{column} has other values")
            yield columns, tile


def plan_training_pass(
    reduction: Reduction, cohort: Cohort, footprint: Footprint, title: str, portable: bool = True
) -> tuple[TrainingColumns, list[slice], Executor]:
    """Set up another pass over a wide cohort's X."""
    basis, x = cohort.basis, reduction.training.source("x")
    assert isinstance(basis, WideBasis)
    resources = reduction.runtime.for_pass(x.portable and portable)
    footprint = replace(
        footprint,
        shared=footprint.shared + basis.vectors.nbytes,
        per_tile_line=footprint.per_tile_line + tile_line_bytes(x.shape[0], impute=False),
    )
    schedule = schedule_pass(x, COLUMNS, footprint, resources)
    x, blocks = arrange(x, schedule, resources)
    checks = (basis.kept, basis.probe, basis.fingerprint, basis.fingerprint_error)
    reader = TrainingColumns(x, cohort.frame, *checks, schedule.tile_length)
    return reader, blocks, Executor(resources, schedule.tasks, title)


def weighted_dual(cohort: Cohort, dual: Floats) -> Floats:
    """D (n, k) such that X̃ᵀ dual = diag(multiplier) (X - x̄)ᵀ D, for `dual` in the span of ỹ."""
    assert isinstance(cohort.basis, WideBasis)
    return dual * np.sqrt(cohort.basis.weights)[:, None]


def map_products(
    reduction: Reduction,
    cohort: Cohort,
    dual: Floats,
    function: Callable[[Floats], Floats],
    width: int,
    title: str,
) -> Floats:
    """Apply `function` to the rows of X̃ᵀ dual, a tile at a time."""
    footprint = Footprint(shared=2 * dual.nbytes, per_tile_line=8 * (3 * dual.shape[1] + width))
    reader, blocks, executor = plan_training_pass(reduction, cohort, footprint, title)
    job = partial(_product_job, reader, weighted_dual(cohort, dual), function)
    return np.concatenate(list(executor.stream(job, blocks)))


def _product_job(
    reader: TrainingColumns,
    dual: Floats,
    function: Callable[[Floats], Floats],
    blocks: Iterable[slice],
) -> list[Floats]:
    multiplier = reader.frame.multiplier
    return [
        function(tile.T @ dual * multiplier[columns, None])
        for columns, tile in reader.operators(blocks)
    ]


def _image_job(reader: TrainingColumns, vectors: Floats, blocks: Iterable[slice]) -> Total:
    total = Total(np.zeros((reader.frame.n_rows, vectors.shape[1])))
    for columns, tile in reader.operators(blocks):
        total.value += tile @ (vectors[columns] * reader.frame.multiplier[columns, None])
    return total


def _on_loadings(
    function: Callable[[Projection], Floats], spans_everything: bool, loadings: Floats
) -> Floats:
    ones = np.ones(len(loadings))
    return function(Projection.of(loadings, ones, 0 * ones, spans_everything))


def _unchanged(values: Floats) -> Floats:
    return values
