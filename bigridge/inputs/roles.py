"""The response, covariates or weights: columns of X's table, of its annotations, or of another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.memory import held_copy
from bigridge.blocks.source import Source
from bigridge.blocks.views import Vector
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.table import BaseTable, Text


@dataclass
class RoleColumns:
    """Some columns of a table, on their way to being a source with X's rows.

    Attributes:
        rows: For each row of X, the table's row or -1; None if they go by position.
        missing_code: What marks a missing value, if X's format has such a convention.
    """

    opened: AnnotatedTable
    columns: Sequence[int]
    is_vector: bool = False
    rows: Indices | None = None
    missing_code: int | None = None

    @property
    def table(self) -> BaseTable:
        return self.opened.table

    @property
    def may_lack_rows(self) -> bool:
        """Whether a missing value means that a sample is absent, and is to be left out."""
        return self.rows is not None or self.missing_code is not None

    def text(self, column: int) -> Text:
        values = self.table.text(column)
        if self.rows is not None:
            values = values.take(np.ma.masked_less(self.rows, 0))
        if self.missing_code is not None:
            import pyarrow.compute as pc

            values = pc.if_else(pc.equal(values, str(self.missing_code)), None, values)
        return values

    def source(self) -> Source:
        source = self.numbers(self.columns)
        if self.is_vector and source.shape[1] == 1 and not source.is_vector:
            return Vector(source)
        return source

    def numbers(self, columns: Sequence[int]) -> Source:
        source = self.table.numbers(columns)
        if not self.may_lack_rows:
            return source
        values = source.read().astype(float)
        if self.rows is not None:
            values = np.where(self.rows[:, None] < 0, np.nan, values[self.rows])
        if self.missing_code is not None:
            values[values == self.missing_code] = np.nan
        return held_copy(source, values)
