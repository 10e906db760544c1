"""The training rows in U = X̃V diag(1/√e), from a pass that checks that they have not changed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from bigridge.arrays import TOLERANCE, Floats
from bigridge.blocks.dataset import Dataset
from bigridge.blocks.source import ROWS
from bigridge.design.regression import Regression
from bigridge.design.training import changed_source
from bigridge.engine.footprint import (
    SPARSE_LINE_BYTES,
    Footprint,
    Form,
    tile_line_bytes,
    with_tiles,
)
from bigridge.engine.schedule import Schedule, schedule_pass
from bigridge.engine.tiles import RowTile, gram_form, row_tiles
from bigridge.formats.rechunk import arrange
from bigridge.kernels.sparse import CENTRING_COPIES
from bigridge.kernels.tile import LONG_TILE_LENGTH
from bigridge.solvers.rows import GLANCE_ROWS, Accumulator, Rows, RowsBySolver, add_tiles
from bigridge.solvers.solver import Solver

Value = TypeVar("Value")

_GLANCE_BLOCKS, _GLANCE_TILE_LENGTH = 8, 128
_LARGE_STORE_ROWS = 10 * GLANCE_ROWS
_SPARSE_TILE_BYTES = 32 * 2**20  # the rotated rows are dense


class _Checksums:
    """Sums that the summary already knows, taken again to show that the data is the same."""

    def __init__(self, solvers: Sequence[Solver]) -> None:
        self.sums = [np.zeros(2 + 2 * len(solver.responses)) for solver in solvers]

    def add(self, index: int, scores: Floats, y: Floats) -> None:
        totals = [len(y), np.einsum("ij,ij->", scores, scores)]
        self.sums[index] += np.r_[totals, np.einsum("ij,ij->j", y, y), scores.sum(axis=1) @ y]

    def absorb(self, other: _Checksums) -> None:
        for own, more in zip(self.sums, other.sums, strict=True):
            own += more

    def verify(self, solvers: Sequence[Solver]) -> None:
        for seen, solver in zip(self.sums, solvers, strict=True):
            standard, trace = solver.standardisation, solver.values.sum()
            totals = solver.rho + (solver.z**2).sum(axis=1)
            expected = np.r_[standard.n_rows, trace, totals, solver.z @ np.sqrt(solver.values)]
            sizes = np.r_[0, trace, standard.y_squares, np.sqrt(standard.y_squares * trace)]
            tolerance = max(TOLERANCE / 10, 100 * solver.bounds.eps)
            if not (np.abs(seen - expected) <= tolerance * sizes).all():
                raise changed_source("its sums of squares and products differ")


@dataclass
class _Checked(Generic[Value]):
    value: Value
    checksums: _Checksums

    def absorb(self: _Checked[Accumulator], other: _Checked[Accumulator]) -> None:
        self.value.absorb(other.value)
        self.checksums.absorb(other.checksums)


@dataclass(frozen=True)
class RotatedRows:
    """The training rows of tall data. Each visit is a pass."""

    regression: Regression
    solvers: Sequence[Solver]

    def fold(
        self, start: Callable[[], Accumulator], footprint: Footprint, title: str
    ) -> Accumulator:
        reader, blocks, schedule = self._plan_pass(footprint)
        checked = schedule.executor(title).fold(partial(reader.fold, start), blocks)
        checked.checksums.verify(self.solvers)
        return checked.value

    def map(
        self, function: Callable[[RowsBySolver], Floats], row_bytes: int, title: str
    ) -> Iterator[Floats]:
        footprint = Footprint(per_tile_line=4 * row_bytes, per_block=lambda n: 2 * n * row_bytes)
        reader, blocks, schedule = self._plan_pass(footprint)
        job, checksums = partial(reader.map, function), _Checksums(self.solvers)
        for part in schedule.stream(title, job, blocks, row_bytes):
            checksums.absorb(part.checksums)
            yield from part.value
        checksums.verify(self.solvers)

    def one(self, position: int) -> list[Rows]:
        dataset, missing = self.regression.training.dataset(), self.regression.options.missing
        reader = _Reader(dataset, self.solvers, missing, tile_length=1)
        ((_, parts),) = reader.tiles([slice(position, position + 1)], _Checksums(self.solvers))
        return parts

    def glance(self) -> Iterator[RowsBySolver]:
        data, missing = self.regression.training.dataset(), self.regression.options.missing
        reader = _Reader(data, self.solvers, missing, _GLANCE_TILE_LENGTH)
        if data.x.is_sparse:
            reader = reader.in_form("sparse")
        return reader.tiles(glance_blocks(self.regression), _Checksums(self.solvers))

    def _plan_pass(self, extra: Footprint) -> tuple[_Reader, list[slice], Schedule]:
        regression, data = self.regression, self.regression.training.dataset()
        vectors = sum(solver.vectors.nbytes for solver in self.solvers)
        form = gram_form(data.x)
        rank = max(solver.vectors.shape[1] for solver in self.solvers)
        width = rank if form == "sparse" else data.x.shape[1]
        line = tile_line_bytes(width + data.y.shape[1], impute=False)
        footprint = Footprint(
            shared=extra.shared + data.row_values_bytes(0)[0] + vectors * (form != "dense"),
            borrowed=extra.borrowed + vectors,
            per_task=extra.per_task,
            per_tile_line=extra.per_tile_line + (1 + len(self.solvers)) * line,
            per_block=lambda length: extra.per_block(length) + 2 * data.row_values_bytes(length)[1],
            form=form,
            n_vectors=rank,
        )
        if form == "packed":
            footprint = with_tiles(footprint, data.x, ROWS, dense_line=0)
        elif form == "sparse":
            footprint = replace(
                footprint,
                per_task=footprint.per_task + SPARSE_LINE_BYTES * data.x.shape[1],
                sparse_copies=CENTRING_COPIES + 1,
                longest_block=max(LONG_TILE_LENGTH, _SPARSE_TILE_BYTES // footprint.per_tile_line),
            )
        schedule = schedule_pass(data.x, ROWS, footprint, regression.resources(data.portable))
        x, blocks = arrange(data.x, schedule)
        arranged = replace(data, x=x).preloaded()
        reader = _Reader(arranged, self.solvers, regression.options.missing, schedule.tile_length)
        if form != "dense":
            reader = reader.in_form(form)
        return reader, blocks, schedule


def _unscaled_rotation(solver: Solver) -> Floats:
    return np.multiply(solver.standardisation.multiplier[:, None], solver.vectors, order="C")


def is_glance_cheap(regression: Regression) -> bool:
    """Whether a glance opens nothing, and takes only a small part of a pass."""
    training = regression.training
    is_large = training.shape[ROWS] >= _LARGE_STORE_ROWS
    return training.is_open and (is_large or training.source("x").is_at_hand)


def glance_blocks(regression: Regression) -> list[slice]:
    """Up to GLANCE_ROWS rows, from a few chunks; none if the budget is too small to read those."""
    x, memory = regression.training.source("x"), regression.resources(portable=False).limit // 2
    (n_rows, n_columns), chunk = x.shape, 1 if x.is_at_hand else x.chunks[ROWS]
    n_chunks = math.ceil(n_rows / chunk)
    count = min(_GLANCE_BLOCKS, n_chunks if n_rows < _LARGE_STORE_ROWS else max(1, n_chunks // 10))
    length = GLANCE_ROWS // count
    if x.read_bytes(min(length, n_rows), n_columns) > memory:
        return []
    starts = sorted({n_rows * index // count // chunk * chunk for index in range(count)})
    return [slice(start, min(start + length, stop)) for start, stop in pairwise([*starts, n_rows])]


@dataclass(frozen=True)
class _Reader:
    """What goes to the tasks. `fold` and `map` are its jobs.

    Attributes:
        rotations: Unless X is read dense: each V, scaled in place of the columns of X.
    """

    dataset: Dataset
    solvers: Sequence[Solver]
    missing: str
    tile_length: int
    form: Form = "dense"
    rotations: Sequence[Floats] = ()

    def in_form(self, form: Form) -> _Reader:
        """A reader of sparse or packed tiles."""
        return replace(self, form=form, rotations=list(map(_unscaled_rotation, self.solvers)))

    def fold(
        self, start: Callable[[], Accumulator], blocks: Iterable[slice]
    ) -> _Checked[Accumulator]:
        checksums = _Checksums(self.solvers)
        return _Checked(add_tiles(start(), self.tiles(blocks, checksums)), checksums)

    def map(
        self, function: Callable[[RowsBySolver], Floats], blocks: Iterable[slice]
    ) -> list[_Checked[list[Floats]]]:
        checksums = _Checksums(self.solvers)
        return [_Checked([function(tile) for tile in self.tiles(blocks, checksums)], checksums)]

    def tiles(self, blocks: Iterable[slice], checksums: _Checksums) -> Iterator[RowsBySolver]:
        data, length = self.dataset, self.tile_length
        for span, tile in row_tiles(data, blocks, length, self.missing, self.form):
            rotate = partial(self._rotate, span, tile, checksums)
            yield span, [rotate(index) for index in range(len(self.solvers))]

    def _rotate(self, span: slice, tile: RowTile, checksums: _Checksums, index: int) -> Rows:
        solver = self.solvers[index]
        standard = solver.standardisation
        kept = tile.values.observed[:, solver.responses[0]]
        x, values, _ = tile.where(kept)
        root, whitened = np.sqrt(values.weights)[:, None], standard.whiten(values.covariates)
        if self.rotations:
            scores = standard.centred(x).matmat(self.rotations[index])
            scores -= whitened @ (standard.x_loadings @ self.rotations[index])
        else:
            scores = standard.standardise(standard.centred(x), whitened) @ solver.vectors
        scores *= root
        y = values.responses[:, solver.responses]
        projected = root * (y - standard.y_centre - whitened @ standard.y_loadings)
        only_rounding = ~solver.z.any(axis=1) & (solver.rho == 0)
        projected[:, only_rounding] = 0
        checksums.add(index, scores, projected)
        scores /= np.sqrt(solver.values)
        positions, remainder = span.start + np.flatnonzero(kept), projected - scores @ solver.z.T
        return Rows.of(solver, positions, values.weights, y, whitened, scores, remainder)
