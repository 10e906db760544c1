"""pandas objects that the caller already holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.table import TEXT_REMEDY, BaseTable, Text, as_strings


class FrameTable(BaseTable):
    """A DataFrame or a Series. An index of text serves as its row names."""

    def __init__(self, data: pd.DataFrame | pd.Series, label: str) -> None:
        self.is_vector = data.ndim == 1
        self.frame, self.label = data.to_frame() if self.is_vector else data, label
        self.n_rows, width = self.frame.shape
        self.columns, self._dtypes = range(width), list(self.frame.dtypes)
        self.row_names = width if pd.api.types.is_string_dtype(self.frame.index) else None
        # Integer labels are pandas's stand-in for no names.
        named = any(isinstance(name, str) for name in self.frame.columns)
        self.names = [str(name).strip() for name in self.frame.columns] if named else None

    def is_text(self, column: int) -> bool:
        return self._dtypes[column].kind not in "biuf"

    def numbers(self, columns: Sequence[int]) -> Source:
        if text := [self.name(column) for column in columns if self.is_text(column)]:
            raise BigridgeError(
                f"{self.label} has columns that are not numbers: {listing(text)}. {TEXT_REMEDY}"
            )
        source = _FrameSource(self.frame, np.array(columns, np.intp), self.label)
        source.column_names = self.names_of(columns)
        return source

    def text(self, column: int) -> Text:
        return as_strings(
            self.frame.index if column == self.row_names else self.frame.iloc[:, column]
        )


class _FrameSource(Source):
    """Converts to floats a block at a time."""

    read_copies = 3

    def __init__(self, frame: pd.DataFrame, columns: Any, label: str) -> None:
        super().__init__(label, (len(frame), len(columns)), np.dtype(float))
        self._frame, self._columns = frame, columns

    def _read(self, key: tuple[slice, ...]) -> Any:
        return (
            self._frame.iloc[key[0]]
            .iloc[:, self._columns[key[1]]]
            .to_numpy(dtype=float, na_value=np.nan)
        )

    def saved_by_copy(self) -> bool:
        return True
