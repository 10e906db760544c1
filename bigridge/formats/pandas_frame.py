"""pandas objects that the caller already holds."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from bigridge.arrays import Block, Floats, span_length
from bigridge.blocks.names import are_same_names, folded
from bigridge.blocks.source import Key, Source
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, converting, packages_of
from bigridge.formats.sparse import SparseSource
from bigridge.formats.table import Kind, as_arrow
from bigridge.formats.typed import Place, TypedTable, ragged

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_DTYPES = {"b": Kind.BOOLEAN} | dict.fromkeys("iuf", Kind.NUMBER) | dict.fromkeys("mM", Kind.DATE)
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMBERS = (Real, Decimal, np.bool_)


class Pandas(Format):
    def holds(self, data: object) -> bool:
        if "pandas" not in packages_of(data):
            return False
        return hasattr(type(data), "iloc") or hasattr(type(data), "categories")

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        import pandas as pd

        if hasattr(data, "iloc"):
            return AnnotatedTable(FrameTable(data, context.label))
        table = FrameTable(pd.Series(data), context.label)  # as an array, it would be numbers
        table.index = None
        return AnnotatedTable(table)

    def join(self, parts: Sequence[pd.DataFrame], context: Context) -> AnnotatedTable | None:
        """DataFrames with the same named columns are one table."""
        import pandas as pd

        if not all(isinstance(part, pd.DataFrame) for part in parts):
            return None
        names = [[name for name in part.columns if isinstance(name, str)] for part in parts]
        if len(names[0]) < parts[0].shape[1] or not all(
            are_same_names(names[0], at) for at in names
        ):
            return None
        spelling = {folded(name): name for name in names[0]}
        parts = [
            part
            if set(own) == set(names[0])
            else part.rename(columns=lambda at: spelling[folded(at)])
            for part, own in zip(parts, names, strict=True)
        ]
        with converting(parts, context.label, "Give the frames the same, distinct columns."):
            frame = pd.concat(parts)
        # pandas decodes categories whose levels differ, and integers would then pass for numbers.
        for name in {name for part in parts for name in part.select_dtypes("category")}:
            frame[name] = frame[name].astype("category")
        table = FrameTable(frame, context.label)
        if all(_counts_from_zero(part.index) for part in parts):
            table.index_column = None
        return AnnotatedTable(table)


class FrameTable(TypedTable):
    """A DataFrame or a Series. Its index is a field after all the others."""

    def __init__(self, data: pd.DataFrame | pd.Series, label: str) -> None:
        from pandas.api.types import is_string_dtype

        self.label, self.index = label, data.index
        self._frame = frame = data.to_frame() if data.ndim == 1 else data
        self.n_rows, self._dtypes = len(frame), list(frame.dtypes)
        fields = [str(name).strip() for name in frame.columns]
        objects = [field for field, dtype in enumerate(self._dtypes) if dtype.kind == "O"]
        widths = {field: width for field in objects if (width := _width(frame.iloc[:, field]))}
        index_name = "" if frame.index.name is None else str(frame.index.name).strip()
        super().__init__([*fields, index_name], widths, hidden=[len(fields)])
        width = self._index_at = len(self.columns)
        self.columns, self.is_vector = range(width), data.ndim == 1 and not widths
        if is_string_dtype(frame.index):
            self.row_names = width
        elif not _counts_from_zero(frame.index):
            self.index_column = width
        if not any(isinstance(name, str) for name in frame.columns):
            self.names = None  # integer labels are pandas's stand-in for no names
        elif not index_name or index_name in fields:
            self.names = self._names[:width]

    def name(self, column: int) -> str:
        return self._names[column] if column == self._index_at else super().name(column)

    def names_of(self, columns: Iterable[int]) -> tuple[str, ...] | None:
        return tuple(self._names[column] for column in columns) if self.names else None

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        frame = self._frame
        if self._index_at in columns:
            frame = frame.copy(deep=False)
            frame.insert(len(self._dtypes), self._names[-1], frame.index, allow_duplicates=True)
        places = list(map(self.place, columns))
        source = self._sparse(places) or _FrameSource(frame, places, self._widths, self.label)
        source.column_names = self.names_of(columns)
        return source

    def _sparse(self, places: Sequence[Place]) -> Source | None:
        """If all these are sparse columns that leave out their zeros, a matrix that does too."""
        fields = [place.field for place in places]
        is_sparse = (at < len(self._dtypes) and _omits_zeros(self._dtypes[at]) for at in fields)
        if not (fields and self.n_rows and all(is_sparse)):
            return None
        return SparseSource(self._frame.iloc[:, fields].sparse.to_coo().astype(float), self.label)

    def values(self, column: int) -> pa.Array | pa.ChunkedArray:
        import pandas as pd
        import pyarrow as pa

        from bigridge.formats.arrow.columns import plain

        field, element = self.place(column)
        if element is not None:
            return plain(pa.array(self.numbers([column]).read()[:, 0]))
        series = self._series(field)
        if isinstance(series.dtype, pd.ArrowDtype):
            return plain(pa.array(series))
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels, codes = series.cat.categories, series.cat.codes.to_numpy()
            return plain(as_arrow(levels)).take(pa.array(codes, mask=codes < 0))
        values = as_arrow(np.asarray(series) if hasattr(series, "sparse") else series)
        if self.kind(column) is Kind.NUMBER and pa.types.is_string(values.type):
            values = pa.array(_as_floats(series))  # Arrow has no one type for them
        return plain(values)

    def _series(self, field: int) -> pd.Series:
        if field < len(self._dtypes):
            return self._frame.iloc[:, field]
        index = self._frame.index
        return (index.map(str) if index.nlevels > 1 else index).to_series()

    def _kind_of(self, field: int) -> Kind:
        import pandas as pd

        dtype = self._dtypes[field] if field < len(self._dtypes) else self._series(field).dtype
        if isinstance(dtype, pd.ArrowDtype):
            import pyarrow as pa

            from bigridge.formats.arrow.columns import kind_of

            return kind_of(pa.field("", dtype.pyarrow_dtype))
        if dtype.kind in _DTYPES:
            return _DTYPES[dtype.kind]
        if isinstance(dtype, pd.CategoricalDtype):
            return Kind.CATEGORY
        if isinstance(dtype, pd.StringDtype):
            return Kind.TEXT
        types = set(map(type, self._series(field).dropna()))
        if types and types <= {bool, np.bool_}:
            return Kind.BOOLEAN
        dates = [issubclass(each, (*_DATES, pd.Period)) for each in types]
        if any(dates):
            return Kind.DATE if all(dates) else Kind.OTHER
        if all(issubclass(each, _NUMBERS) for each in types):
            return Kind.NUMBER
        is_text = all(issubclass(each, (str, *_NUMBERS)) for each in types)
        return Kind.TEXT if is_text else Kind.OTHER


class _FrameSource(Source):
    """Converts to floats a block at a time."""

    read_copies = 3
    saved_by_copy = True

    def __init__(
        self, frame: pd.DataFrame, places: Sequence[Place], widths: Mapping[int, int], label: str
    ) -> None:
        super().__init__(label, (len(frame), len(places)), np.dtype(float))
        self._frame, self._widths = frame, widths
        self._fields = np.array([place.field for place in places], np.intp)
        self._elements = np.array([place.element or 0 for place in places], np.intp)
        self._is_object = np.array([dtype.kind == "O" for dtype in frame.dtypes], bool)

    def _read(self, key: Key) -> Block:
        rows, fields, elements = key[0], self._fields[key[1]], self._elements[key[1]]
        frame, is_object = self._frame.iloc[rows], self._is_object[fields]
        if not is_object.any():
            return frame.iloc[:, fields].to_numpy(dtype=float, na_value=np.nan)
        block = np.empty((span_length(rows), len(fields)))
        block[:, ~is_object] = frame.iloc[:, fields[~is_object]].to_numpy(float, na_value=np.nan)
        for field in np.unique(fields[is_object]).tolist():
            series, here = frame.iloc[:, field], fields == field
            if field in self._widths:
                block[:, here] = self._lists(series, field, rows.start, elements[here])
            else:
                block[:, here] = _as_floats(series)[:, None]
        return block

    def _lists(self, series: pd.Series, field: int, first_row: int, elements: Block) -> Floats:
        width, block = self._widths[field], np.full((len(series), len(elements)), np.nan)
        for row, (cell, is_null) in enumerate(zip(series, series.isna(), strict=True)):
            if not is_null:
                numbers = _as_numbers(cell)
                if numbers is None or len(numbers) != width:
                    found = f"{cell!r:.40}" if numbers is None else f"{len(numbers):,} numbers"
                    raise ragged(self.label, str(series.name), first_row + row, found, width)
                block[row] = numbers[elements]
        return block


def _omits_zeros(dtype: Any) -> bool:
    import pandas as pd

    if not isinstance(dtype, pd.SparseDtype) or dtype.kind not in "biuf":
        return False
    return not pd.isna(dtype.fill_value) and bool(dtype.fill_value == 0)


def _as_floats(series: pd.Series) -> Floats:
    floats, present = np.full(len(series), np.nan), series.notna().to_numpy()
    floats[present] = series.to_numpy(object)[present]
    return floats


def _as_numbers(cell: object) -> Block | None:
    """A cell's numbers, if it holds a list of them."""
    if isinstance(cell, np.ndarray) and cell.dtype != object:
        return cell if cell.ndim == 1 and cell.dtype.kind in "biuf" else None
    if not isinstance(cell, list | tuple | np.ndarray):
        return None
    is_numeric = all(issubclass(each, (*_NUMBERS, type(None))) for each in set(map(type, cell)))
    return np.array(cell, float) if is_numeric else None


def _width(series: pd.Series) -> int:
    """The length of the first list of numbers that has any; 0 if the series holds no such lists."""
    import pandas as pd

    for cell in () if isinstance(series.dtype, pd.CategoricalDtype) else series:
        if (numbers := _as_numbers(cell)) is None and pd.isna(cell) is not True:
            return 0
        if numbers is not None and len(numbers):
            return len(numbers)
    return 0


def _counts_from_zero(index: pd.Index) -> bool:
    import pandas as pd

    is_plain = index.name is None and index.dtype.kind in "iu"
    return is_plain and index.equals(pd.RangeIndex(len(index)))
