"""The columns that have a role: in X's table, in its annotations, or in a table that is joined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bigridge.arrays import Floats, Indices
from bigridge.blocks.memory import HeldCopy
from bigridge.blocks.source import Source
from bigridge.blocks.views import Vector
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.arrow.buffers import from_numpy, strings
from bigridge.formats.codes import screened
from bigridge.formats.table import BaseTable, Text
from bigridge.inputs.categories import text_as_fitted

LABEL_ROLES = ("random", "folds")
"""Those whose columns are read as text, whatever they hold."""

_PLACES_KEPT = 20


@dataclass
class RoleColumns:
    """Some columns of a table, on their way to being a source with X's rows.

    Attributes:
        role: "x", "y", "covariates", "weights", or one of the `LABEL_ROLES`.
        rows: For each row of X, the table's row or -1; None if they go by position.
        follows_plink: Whether PLINK's conventions for missing values apply.
        is_named: Whether the caller named them, and not just their table.
        codes: For some columns, the numbers or words that stand for a missing value.
    """

    role: str
    opened: AnnotatedTable
    columns: Sequence[int]
    is_vector: bool = False
    rows: Indices | None = None
    follows_plink: bool = False
    is_named: bool = False
    codes: Mapping[int, Sequence[float | str]] = field(default_factory=dict)

    @property
    def table(self) -> BaseTable:
        return self.opened.table

    @property
    def may_lack_rows(self) -> bool:
        """Whether a missing value means that a sample is absent, and is to be left out."""
        return self.rows is not None or self.follows_plink

    def text(self, column: int, levels: Sequence[str] = ()) -> Text:
        """`levels` are those that were fitted, if any were. None of them is missing."""
        values = text_as_fitted(self.table, column, levels)
        if self.rows is not None:
            values = values.take(from_numpy(self.rows, missing=self.rows < 0))
        if not (codes := self.codes.get(column)):
            return values
        import pyarrow.compute as pc

        spelled = (code if isinstance(code, str) else rf"{code:g}(\.0*)?" for code in codes)
        is_missing = pc.match_substring_regex(values, f"^({'|'.join(spelled)})$")
        if levels:
            is_missing = pc.and_not(is_missing, pc.is_in(values, strings(levels)))
        return pc.if_else(is_missing, None, values)

    def source(self) -> Source:
        source = self.numbers(self.columns)
        if self.is_vector and source.shape[1] == 1 and not source.is_vector:
            return Vector(source)
        return source

    def numbers(self, columns: Sequence[int]) -> Source:
        source = self.table.numbers(columns)
        if not (self.follows_plink or self.opened.spec.keep_codes or self.role == "weights"):
            source = screened(source)  # a negative weight is refused in any case
        if not self.may_lack_rows:
            return source
        values = source.read().astype(float)
        if self.rows is not None:
            values = np.where(self.rows[:, None] < 0, np.nan, values[self.rows])
        for column, own in zip(columns, values.T, strict=True):
            for code in self.codes.get(column, ()):
                own[own == code] = np.nan
        return _Joined(source, values, self.rows)


def with_role(parts: Sequence[RoleColumns], role: str) -> RoleColumns | None:
    """The response or the weights, which each come from one table."""
    return next((part for part in parts if part.role == role), None)


class _Joined(HeldCopy):
    """A table's values in X's order."""

    def __init__(self, origin: Source, values: Floats, rows: Indices | None) -> None:
        super().__init__(origin, values)
        # Infinity may be refused later, and so may a negative weight. Each is then named by its
        # place in the table.
        suspects = [np.isinf(values), values < 0] if values.shape[1] == 1 else [np.isinf(values)]
        self._places = {
            (row, column): origin.describe_cell(row if rows is None else int(rows[row]), column)
            for suspect in suspects
            for row, column in np.argwhere(suspect)[:_PLACES_KEPT].tolist()
        }

    def describe_cell(self, row: int, column: int) -> str:
        return (
            self._places.get((row, column)) or f"row {row} of X (counting from 0) in {self.label}"
        )
