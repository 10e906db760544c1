"""pandas objects that the caller already holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigridge.arrays import Block, Indices
from bigridge.blocks.source import Key, Source
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, packages_of
from bigridge.formats.table import BaseTable, Kind, Text, as_arrow

if TYPE_CHECKING:
    import pandas as pd


class Pandas(Format):
    def holds(self, data: object) -> bool:
        return "pandas" in packages_of(data) and hasattr(data, "iloc")

    def wrap(self, data: pd.DataFrame | pd.Series, context: Context) -> AnnotatedTable:
        return AnnotatedTable(FrameTable(data, context.label))

    def join(self, parts: Sequence[pd.DataFrame], context: Context) -> AnnotatedTable | None:
        """DataFrames with the same named columns are one table."""
        import pandas as pd

        if not all(isinstance(part, pd.DataFrame) for part in parts):
            return None
        names = set(parts[0].columns)
        named = all(isinstance(name, str) for name in names)
        if named and all(set(part.columns) == names for part in parts):
            return self.wrap(pd.concat(parts), context)
        return None


class FrameTable(BaseTable):
    """A DataFrame or a Series. An index of text serves as its row names."""

    def __init__(self, data: pd.DataFrame | pd.Series, label: str) -> None:
        from pandas.api.types import is_string_dtype

        self.label, self.is_vector, self.index = label, data.ndim == 1, data.index
        self._frame = data.to_frame() if self.is_vector else data
        self.n_rows, width = self._frame.shape
        self.columns, self._dtypes = range(width), list(self._frame.dtypes)
        self.row_names = width if is_string_dtype(self.index) else None
        # Integer labels are pandas's stand-in for no names.
        named = any(isinstance(name, str) for name in self._frame.columns)
        self.names = [str(name).strip() for name in self._frame.columns] if named else None

    def kind(self, column: int) -> Kind:
        return Kind.NUMBER if self._dtypes[column].kind in "biuf" else Kind.TEXT

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        source = _FrameSource(self._frame, np.array(columns, np.intp), self.label)
        source.column_names = self.names_of(columns)
        return source

    def values(self, column: int) -> Text:
        return as_arrow(self.index if column == self.row_names else self._frame.iloc[:, column])


class _FrameSource(Source):
    """Converts to floats a block at a time."""

    read_copies = 3
    saved_by_copy = True

    def __init__(self, frame: pd.DataFrame, columns: Indices, label: str) -> None:
        super().__init__(label, (len(frame), len(columns)), np.dtype(float))
        self._frame, self._columns = frame, columns

    def _read(self, key: Key) -> Block:
        rows, columns = key
        block = self._frame.iloc[rows].iloc[:, self._columns[columns]]
        return block.to_numpy(dtype=float, na_value=np.nan)
