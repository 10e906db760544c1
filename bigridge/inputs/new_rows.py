"""Rows to predict, matched against what was fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.cursor import Cursor
from bigridge.blocks.dataset import refuse_cells
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import ROWS, Source, inspect_sources
from bigridge.blocks.views import with_columns
from bigridge.engine.resources import Runtime
from bigridge.formats.annotated import Ids
from bigridge.genotypes.alignment import Alignment
from bigridge.inputs.matching import Matched
from bigridge.inputs.new_values import OneIfAbsent, require_rows
from bigridge.inputs.opener import Opener
from bigridge.inputs.terms import Offered


@dataclass(frozen=True)
class NewRows:
    """X, covariates and weights with the columns of the fit, in its order.

    Attributes:
        are_differences: Whether each is the difference of two rows, and so a contrast of the
            coefficients alone.
        offered: What they have for the random terms.
        levels: Each row's level of each of those terms, once a posterior has found them.
        uncentred_from: The first of the columns that are taken as differences, if only some are.
    """

    x: Source
    covariates: Source
    weights: Source
    missing: str
    ids: Ids | None = None
    alignment: Alignment | None = None
    are_differences: bool = False
    offered: Sequence[Offered] = ()
    levels: Sequence[Indices] = ()
    uncentred_from: int | None = None

    @classmethod
    def of(
        cls, matched: Matched, missing: str, runtime: Runtime, weights: object = None
    ) -> NewRows:
        """`weights` are data, or one number for all; by default those matched, or else 1."""
        n_rows = matched.x.shape[ROWS]
        covariates = matched.covariates or ArraySource(np.empty((n_rows, 0)), "covariates")
        if weights is None and matched.values.weights:
            weights = OneIfAbsent(matched.values.weights)
        if weights is None or isinstance(weights, int | float):
            weights = np.broadcast_to(1.0 if weights is None else weights, n_rows)
        precisions = with_columns(Opener(runtime, "weights").open(weights).matrix(), None, 1)
        for source in (covariates, precisions):
            require_rows(source, n_rows)
        inspect_sources(matched.x, covariates, precisions)
        known = matched.ids, matched.alignment
        return cls(matched.x, covariates, precisions, missing, *known, offered=matched.offered)

    @classmethod
    def differences(cls, x: Source, covariates: Floats, noise: Floats | float = 0.0) -> NewRows:
        """Contrasts, each with an independent `noise` whose variance is that many times σ²."""
        with np.errstate(divide="ignore"):
            weights = ArraySource(1 / np.full(x.shape[ROWS], noise), "weights")
        return cls(x, ArraySource(covariates, "covariates"), weights, "error", are_differences=True)

    @property
    def portable(self) -> bool:
        return self.x.portable and self.covariates.portable and self.weights.portable

    def paths(self) -> list[Path]:
        return [*self.x.paths, *self.covariates.paths, *self.weights.paths]

    def row_values_bytes(self, n_rows: int) -> int:
        """Peak memory while reading the covariates and the weights of a block."""
        return sum(Cursor.peak_bytes(source, n_rows) for source in (self.covariates, self.weights))


class NewRowReader:
    """Reads and checks the covariates and weights of advancing spans of new rows."""

    def __init__(self, new: NewRows) -> None:
        self._new = new
        self._covariates, self._weights = Cursor(new.covariates), Cursor(new.weights)

    def covariates(self, rows: slice) -> Floats:
        values = self._covariates.read(rows).astype(float)
        remedy = "Covariates are never imputed: fill it in."
        invalid = np.isinf(values) if self._new.missing == "drop" else ~np.isfinite(values)
        refuse_cells(self._new.covariates, values, invalid, (rows.start, 0), remedy)
        return values

    def noise(self, rows: slice) -> Floats:
        """The variance of a new response in each row, in units of σ²."""
        values = self._weights.read(rows).astype(float)
        remedy = "The weight of a new response must be positive."
        refuse_cells(self._new.weights, values, ~(values > 0), (rows.start, 0), remedy)
        return 1 / values[:, 0]
