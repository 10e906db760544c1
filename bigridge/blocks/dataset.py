"""The arrays of one regression, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, span_length
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.memory import HeldCopy
from bigridge.blocks.source import COLUMNS, ROWS, Source
from bigridge.errors import BigridgeError
from bigridge.thresholds import thresholds


class RowValues(NamedTuple):
    """Everything about b rows except X."""

    responses: Floats  # (b, q)
    covariates: Floats  # (b, c)
    weights: Floats  # (b,)
    observed: Mask  # (b, q): the response is present and the weight is positive

    @property
    def used(self) -> Mask:
        """Rows with any response."""
        return np.logical_or.reduce(self.observed, axis=1)

    @property
    def complete(self) -> Mask:
        """Rows with every response."""
        return np.logical_and.reduce(self.observed, axis=1)

    def take(self, rows: slice | Mask | Indices) -> RowValues:
        return RowValues._make(array[rows] for array in self)


@dataclass(frozen=True)
class Dataset:
    """X (n, p), y (n, q), and optionally covariates (n, c) and weights (n,)."""

    x: Source
    y: Source
    covariates: Source | None = None
    weights: Source | None = None

    def __post_init__(self) -> None:
        n_rows = self.x.shape[ROWS]
        for role, source in self.roles().items():
            if source.shape[ROWS] != n_rows:
                transposed = source.shape[ROWS] == self.x.shape[COLUMNS]
                remedy = "Transpose X (--transpose), so that" if transposed else "Make sure that"
                raise BigridgeError(
                    f"X has {n_rows:,} rows but {role} has {source.shape[ROWS]:,} "
                    f"({self.x.label}: {self.x.shape}; {source.label}: {source.shape}). "
                    f"{remedy} each has one row for each observation."
                )
        if n_rows == 0:
            raise BigridgeError(f"Too few rows: {self.x.label} has none. Check the input.")
        for source in (self.x, self.y):
            if source.shape[COLUMNS] == 0:
                raise BigridgeError(f"{source.label} has no columns. It needs at least one.")
        if self.weights and self.weights.shape[COLUMNS] != 1:
            raise BigridgeError(
                f"The weights have shape {self.weights.shape}. Pass one weight for each row."
            )

    @property
    def n_covariates(self) -> int:
        return self.covariates.shape[COLUMNS] if self.covariates else 0

    @property
    def portable(self) -> bool:
        return all(source.portable for source in self.roles().values())

    def roles(self) -> dict[str, Source]:
        """The sources that are present, by field name."""
        return {role: source for role, source in vars(self).items() if source is not None}

    def row_sources(self) -> dict[str, Source]:
        return {role: source for role, source in self.roles().items() if role != "x"}

    def paths(self) -> list[Path]:
        return [path for source in self.roles().values() for path in source.paths]

    def preloaded(self) -> Dataset:
        """Read small y, covariates and weights now, so that tasks share one decoding of them."""
        small = {role: each for role, each in self.row_sources().items() if _is_small(each)}
        return replace(self, **{role: HeldCopy(each, each.read()) for role, each in small.items()})

    def row_values_bytes(self, n_rows: int) -> tuple[int, int]:
        """Memory for y, covariates and weights: shared by all tasks, and for a task's block."""
        sources = self.row_sources().values()
        shared = sum(source.read_bytes(*source.shape) for source in sources if _is_small(source))
        cursors = sum(Cursor.peak_bytes(each, n_rows) for each in sources if not _is_small(each))
        return shared, cursors + 12 * n_rows * (self.y.shape[COLUMNS] + self.n_covariates + 1)


class RowReader:
    """Reads and checks y, covariates and weights for advancing spans of rows."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._cursors = {role: Cursor(source) for role, source in dataset.row_sources().items()}

    def read(self, rows: slice) -> RowValues:
        data = self._dataset
        values = {role: cursor.read(rows).astype(float) for role, cursor in self._cursors.items()}
        responses = values["y"]
        covariates = values.get("covariates", np.empty((span_length(rows), 0)))
        weights = values.get("weights", np.ones((span_length(rows), 1)))
        if data.weights:
            invalid = ~(np.isfinite(weights) & (weights >= 0))
            remedy = "Weights must be finite and not negative; weight 0 leaves a row out."
            refuse_cells(data.weights, weights, invalid, (rows.start, 0), remedy)
        observed = ~np.isnan(responses) & (weights > 0)
        remedy = "Correct it, or make it NaN to leave the row out."
        refuse_cells(data.y, responses, np.isinf(responses) & observed, (rows.start, 0), remedy)
        if data.covariates:
            invalid = ~np.isfinite(covariates) & observed.any(axis=1, keepdims=True)
            remedy = "Covariates are never imputed: fill it in, or pass --missing drop."
            refuse_cells(data.covariates, covariates, invalid, (rows.start, 0), remedy)
        return RowValues(responses, covariates, weights[:, 0], observed)


def refuse_cells(
    source: Source, block: Block, invalid: Mask, corner: tuple[int, int], remedy: str
) -> None:
    """Raise for the first invalid cell of a block whose first cell is `source[corner]`."""
    if invalid.any():
        row, column = map(int, np.unravel_index(invalid.argmax(), invalid.shape))
        value, cell = block[row, column], source.describe_cell(corner[0] + row, corner[1] + column)
        text = "NaN" if np.isnan(value) else f"{value:g}".replace("inf", "infinity")
        raise BigridgeError(f"Found {text} at {cell}. {remedy}")


def _is_small(source: Source) -> bool:
    size = source.shape[ROWS] * source.shape[COLUMNS] * source.dtype.itemsize
    return size <= thresholds.preload_bytes and source.chunks != (1, 1)
