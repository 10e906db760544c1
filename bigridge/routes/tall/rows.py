"""The training rows in the coordinates of U: held if wide, and one pass if tall."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, span_length, spans
from bigridge.blocks.dataset import Dataset, RowValues
from bigridge.blocks.source import ROWS
from bigridge.engine.executor import Executor
from bigridge.engine.ledger import Mergeable
from bigridge.engine.schedule import Footprint, schedule_pass, tile_line_bytes
from bigridge.formats.rechunk import arrange
from bigridge.routes.reduction import Cohort, Reduction, WideBasis
from bigridge.routes.resolution import TOLERANCE
from bigridge.routes.tall.statistics import row_tiles
from bigridge.routes.training import changed_source

_HELD_TILE_LENGTH = 512
_RESULT_BYTES_AT_ONCE = 16 * 2**20


class Rows(NamedTuple):
    """The b rows of a tile that one cohort keeps. All but `y` are multiplied by √w.

    At shrinkage s, the residual is remainder + left (s z), and 1 - leverage is unreached + left² s.
    """

    positions: Indices  # (b,), in X
    weights: Floats  # (b,)
    y: Floats  # (b, q), in its own units
    fixed: Floats  # (b, f), rows of an orthonormal basis of the unpenalised columns
    left: Floats  # (b, r), rows of U
    remainder: Floats  # (b, q), ỹ - Uz
    unreached: Floats  # (b,), 1 - ‖fixed‖² - ‖left‖²

    @property
    def predictable(self) -> Mask:
        """False for a row that alone determines a covariate, which no other row can predict."""
        return 1 - np.einsum("ij,ij->i", self.fixed, self.fixed) > 1e-9


class RowAccumulator(Mergeable, Protocol):
    def add(self, cohort: int, rows: Rows) -> None: ...


Accumulator = TypeVar("Accumulator", bound=RowAccumulator)
Tile = tuple[slice, list[Rows]]


def fold_rows(
    reduction: Reduction, start: Callable[[], Accumulator], footprint: Footprint, title: str
) -> Accumulator:
    """Add every cohort's rows to an accumulator from `start`."""
    reduction.require_exact("Cross-validation")
    if reduction.is_wide:
        total = start()
        for _, parts in _held_tiles(reduction):
            for index, rows in enumerate(parts):
                total.add(index, rows)
        return total
    reader, blocks, executor, _ = _plan_pass(reduction, footprint, title)
    checked = executor.fold(partial(_fold_job, reader, start), blocks)
    checked.witness.verify(reduction.cohorts)
    return checked.value


def stream_rows(
    reduction: Reduction,
    function: Callable[[slice, list[Rows]], Floats],
    row_bytes: int,
    title: str,
) -> Iterator[Floats]:
    """Yield `function` of each tile's span and its rows for each cohort, in order."""
    reduction.require_exact("Diagnosing rows")
    if reduction.is_wide:
        yield from (function(*tile) for tile in _held_tiles(reduction))
        return
    footprint = Footprint(
        per_tile_line=4 * row_bytes, per_block=lambda length: 2 * length * row_bytes
    )
    reader, blocks, executor, spare = _plan_pass(reduction, footprint, title)
    at_once = executor.tasks + min(spare, _RESULT_BYTES_AT_ONCE) // (
        row_bytes * max(map(span_length, blocks))
    )
    witness = _Witness(reduction.cohorts)
    for part in executor.stream(partial(_stream_job, reader, function), blocks, at_once):
        witness.absorb(part.witness)
        yield from part.value
    witness.verify(reduction.cohorts)


def single_row(reduction: Reduction, row: int) -> list[Rows]:
    """One row for each cohort, or none for a cohort that leaves it out."""
    reduction.require_exact("Influence")
    span = slice(row, row + 1)
    if reduction.is_wide:
        return [_held_rows(cohort, span) for cohort in reduction.cohorts]
    reader = _TallReader(
        reduction.training.dataset(), reduction.cohorts, reduction.options.impute, 1
    )
    ((_, parts),) = reader.tiles([span], _Witness(reduction.cohorts))
    return parts


def _held_tiles(reduction: Reduction) -> Iterator[Tile]:
    for span in spans(reduction.layout.n_input_rows, _HELD_TILE_LENGTH):
        yield span, [_held_rows(cohort, span) for cohort in reduction.cohorts]


def _held_rows(cohort: Cohort, span: slice) -> Rows:
    basis = cohort.basis
    assert isinstance(basis, WideBasis)
    here = slice(int(basis.kept[: span.start].sum()), int(basis.kept[: span.stop].sum()))
    index = span.start + np.flatnonzero(basis.kept[span])
    weights, whitened, left = basis.weights[here], basis.whitened[here], basis.vectors[here]
    projected = basis.remainder[here] + left @ cohort.z.T
    y = cohort.frame.baseline(whitened) + projected / np.sqrt(weights)[:, None]
    return _rows(cohort, index, weights, y, whitened, left, basis.remainder[here])


def _rows(
    cohort: Cohort,
    index: Indices,
    weights: Floats,
    y: Floats,
    whitened: Floats,
    left: Floats,
    remainder: Floats,
) -> Rows:
    frame = cohort.frame
    constant = np.full((len(index), int(frame.intercept)), frame.weight**-0.5)
    fixed = np.hstack([constant, whitened]) * np.sqrt(weights)[:, None]
    unreached = 1 - np.einsum("ij,ij->i", fixed, fixed) - np.einsum("ij,ij->i", left, left)
    unsaturated = len(cohort.eigenvalues) < frame.dimension
    return Rows(index, weights, y, fixed, left, remainder * unsaturated, unreached * unsaturated)


class _Witness:
    """Sums that the summary already knows, taken again to show that the data is the same."""

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        self.sums = [np.zeros(2 + 2 * len(cohort.responses)) for cohort in cohorts]

    def add(self, index: int, scores: Floats, y: Floats) -> None:
        products = np.einsum("ij,ij->j", y, y), scores.sum(axis=1) @ y
        self.sums[index] += np.concatenate(
            [[len(y), np.einsum("ij,ij->", scores, scores)], *products]
        )

    def absorb(self, other: _Witness) -> None:
        for mine, theirs in zip(self.sums, other.sums, strict=True):
            mine += theirs

    def verify(self, cohorts: Sequence[Cohort]) -> None:
        for seen, cohort in zip(self.sums, cohorts, strict=True):
            frame, values = cohort.frame, cohort.eigenvalues
            totals = cohort.rho + (cohort.z**2).sum(axis=1)
            expected = np.concatenate(
                [[frame.n_rows, values.sum()], totals, cohort.z @ np.sqrt(values)]
            )
            sizes = np.concatenate(
                [[0, values.sum()], frame.y_squares, np.sqrt(frame.y_squares * values.sum())]
            )
            if not (
                np.abs(seen - expected) <= max(TOLERANCE / 10, 100 * cohort.resolution.eps) * sizes
            ).all():
                raise changed_source("its sums of squares and products differ")


Value = TypeVar("Value")


@dataclass
class _Checked(Generic[Value]):
    value: Value
    witness: _Witness

    def absorb(self: _Checked[Accumulator], other: _Checked[Accumulator]) -> None:
        self.value.absorb(other.value)
        self.witness.absorb(other.witness)


@dataclass(frozen=True)
class _TallReader:
    dataset: Dataset
    cohorts: Sequence[Cohort]
    impute: bool
    tile_length: int

    def tiles(self, blocks: Iterable[slice], witness: _Witness) -> Iterator[Tile]:
        for span, x, values, gaps in row_tiles(self.dataset, blocks, self.tile_length, self.impute):
            yield (
                span,
                [
                    self._rotate(index, span, witness, x, values, gaps)
                    for index in range(len(self.cohorts))
                ],
            )

    def _rotate(
        self,
        index: int,
        span: slice,
        witness: _Witness,
        x: Block,
        values: RowValues,
        gaps: Mask | None,
    ) -> Rows:
        cohort = self.cohorts[index]
        kept = values.observed[:, cohort.responses[0]]
        if not kept.all():
            x, values, gaps = x[kept], values.take(kept), None if gaps is None else gaps[kept]
        root, whitened = np.sqrt(values.weights)[:, None], cohort.frame.whiten(values.covariates)
        scores = cohort.frame.standardise(x, gaps, whitened) @ cohort.basis.vectors
        scores *= root
        y = values.responses[:, cohort.responses]
        varies = cohort.z.any(axis=1) | (cohort.rho > 0)
        projected = root * (y - cohort.frame.y_centre - whitened @ cohort.frame.y_loadings) * varies
        witness.add(index, scores, projected)
        scores /= np.sqrt(cohort.eigenvalues)
        rows = span.start + np.flatnonzero(kept)
        return _rows(
            cohort, rows, values.weights, y, whitened, scores, projected - scores @ cohort.z.T
        )


def _plan_pass(
    reduction: Reduction, footprint: Footprint, title: str
) -> tuple[_TallReader, list[slice], Executor, int]:
    """The reader, blocks and executor of a pass over tall training data, and its spare memory."""
    dataset, cohorts = reduction.training.dataset(), reduction.cohorts
    resources = reduction.runtime.for_pass(dataset.portable)
    breadth = reduction.layout.n_columns + reduction.layout.n_responses
    footprint = Footprint(
        footprint.shared
        + dataset.row_values_bytes(0)[0]
        + sum(each.basis.vectors.nbytes for each in cohorts),
        footprint.per_task,
        footprint.per_tile_line + (1 + len(cohorts)) * tile_line_bytes(breadth, impute=False),
        partial(_block_bytes, dataset, footprint),
    )
    schedule = schedule_pass(dataset.x, ROWS, footprint, resources)
    x, blocks = arrange(dataset.x, schedule, resources)
    reader = _TallReader(
        replace(dataset, x=x).preloaded(), cohorts, reduction.options.impute, schedule.tile_length
    )
    return (
        reader,
        blocks,
        Executor(resources, schedule.tasks, title),
        resources.memory - schedule.peak,
    )


def _block_bytes(dataset: Dataset, footprint: Footprint, length: int) -> int:
    return footprint.per_block(length) + 2 * dataset.row_values_bytes(length)[1]


def _fold_job(
    reader: _TallReader, start: Callable[[], Accumulator], blocks: Iterable[slice]
) -> _Checked[Accumulator]:
    result = _Checked(start(), _Witness(reader.cohorts))
    for _, parts in reader.tiles(blocks, result.witness):
        for index, rows in enumerate(parts):
            result.value.add(index, rows)
    return result


def _stream_job(
    reader: _TallReader, function: Callable[[slice, list[Rows]], Floats], blocks: Iterable[slice]
) -> list[_Checked[list[Floats]]]:
    witness = _Witness(reader.cohorts)
    return [_Checked([function(*tile) for tile in reader.tiles(blocks, witness)], witness)]
