"""Parts with the same fields, one below another, as a table."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigridge.blocks.names import NameIndex
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.arrow.columns import (
    NUMERIC,
    element_type,
    end_to_end,
    first_length,
    kind_of,
    plain,
)
from bigridge.formats.arrow.parts import MemoryPart, TablePart
from bigridge.formats.arrow.sources import ChosenColumns, CopiedSource, GroupSource, NamedPart
from bigridge.formats.table import Kind
from bigridge.formats.typed import Place, TypedTable
from bigridge.storage.locations import label_of

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class ArrowTable(TypedTable):
    """A table in Arrow parts: the stored fields, the partitions' keys, then any range index.

    Args:
        keys: Those of the partitions' keys that are among `columns`.
    """

    def __init__(self, parts: Sequence[TablePart], label: str, keys: Collection[str] = ()) -> None:
        first, self.label, self.n_rows = parts[0], label, sum(part.n_rows for part in parts)
        stored = first.schema.names
        self._parts = [NamedPart(part, _as_spelled(first, stored, part)) for part in parts]
        every_key = dict.fromkeys(key for part in parts for key in part.partition)
        self._fields = [*stored, *(key for key in every_key if key not in stored)]
        self._keys = range(len(stored), len(self._fields))
        index = [stored.index(name) for name in first.index_names]
        if not index and not _counts_from_zero(parts):
            index = [len(self._fields)]
            named = first.range_name and first.range_name not in self._fields
            self._fields.append(first.range_name if named else "__index_level_0__")
        self._index = index[0] if index else None
        hidden = {*index, *(field for field in self._keys if self._fields[field] not in keys)}
        widths = {
            field: width
            for field in range(len(stored))
            if field not in index and (width := self._width(field))
        }
        super().__init__([name.strip() for name in self._fields], widths, hidden, self._keys)
        if self._index is not None:
            is_text = self._index < len(stored) and _holds_text(first.schema.field(self._index))
            column = self.columns_of(self._index)[0]
            self.row_names, self.index_column = (column, None) if is_text else (None, column)

    def name(self, column: int) -> str:
        return "" if _UNNAMED_INDEX.fullmatch(self._names[column]) else super().name(column)

    def numbers(self, columns: Sequence[int]) -> Source:
        self.require_numbers(columns)
        places = [self.place(column) for column in columns]
        for field in dict.fromkeys(place.field for place in places):
            self._require_alike(field)
        return self.source(places)

    def source(self, places: Sequence[Place]) -> Source:
        """The columns at these places as numbers, whatever kind they are declared to be."""
        lists = {field: self._widths[field] for field, element in places if element is not None}
        chosen, parts = ChosenColumns(places, lists), [each.part for each in self._parts]
        in_memory = all(isinstance(part, MemoryPart) for part in parts)
        source: Source
        if places and not in_memory and (lists or not all(part.seekable for part in parts)):
            types = {field.type for at in chosen.fields for _, field in self._declared(at)}
            is_single = all((element_type(each) or each) == pa.float32() for each in types)
            source = CopiedSource(self.label, self._parts, chosen, "f4" if is_single else "f8")
        else:
            source = GroupSource(self.label, self._parts, chosen)
        source.column_names = self.names_of(self.columns_of(at)[each or 0] for at, each in places)
        source.paths, source._address = self.paths, None
        source.saved_by_copy, source.reads_its_paths = True, False
        return source

    def values(self, column: int) -> pa.ChunkedArray:
        field, element = place = self.place(column)
        if element is not None:
            blocks = ChosenColumns([place], self._widths).scan(self._parts)
            return plain(pa.chunked_array([block[:, 0] for block in blocks], pa.float64()))
        if field in self._keys:
            return self._partition_values(self._fields[field])
        if field == self._index:
            return end_to_end([_index_of(part) for part, _ in self._parts])
        return end_to_end([plain(part.column(names[field])) for part, names in self._parts])

    def _kind_of(self, field: int) -> Kind:
        """A field's kind. If only some parts have numbers in it, `numbers` refuses it later."""
        if field in self._keys:
            return Kind.CATEGORY
        kinds = set(self._kinds_found(field)) or {Kind.NUMBER}
        order = (Kind.NUMBER, Kind.BOOLEAN, Kind.OTHER, Kind.DATE, Kind.CATEGORY, Kind.TEXT)
        return min(kinds, key=order.index)

    def _declared(self, field: int) -> list[tuple[TablePart, pa.Field]]:
        return [
            (part, part.schema.field(names[field]))
            for part, names in self._parts
            if field < len(names) and names[field] in part.schema_names
        ]

    def _kinds_found(self, field: int) -> dict[Kind, tuple[TablePart, pa.Field]]:
        """Each kind that the parts give to a field, with one that does so.

        A writer must give some type to a column that is empty in its part; that is disregarded.
        """

        def kind(part: TablePart, stored: pa.Field) -> Kind:
            if field in self._widths:
                return Kind.NUMBER if element_type(stored.type) else Kind.OTHER
            return Kind.CATEGORY if stored.name in part.categorical else kind_of(stored)

        declared = self._declared(field)
        found = {kind(*each): each for each in declared}
        if len(found) > 1:
            return {kind(*each): each for each in declared if _has_values(*each)}
        return found

    def _require_alike(self, field: int) -> None:
        if len(self._declared(field)) < len(self._parts):
            raise BigridgeError(
                f"{self._fields[field]!r} is the index of {self.label}, and not a stored column. "
                "Write it with reset_index() first."
            )
        found = self._kinds_found(field)
        if len(found) > 1 and not set(found) <= set(NUMERIC):
            stored = " but ".join(
                f"as {'categories' if kind is Kind.CATEGORY else each.type} in {part.label}"
                for kind, (part, each) in found.items()
            )
            raise BigridgeError(
                f"The column {self._fields[field]!r} is stored {stored}. Write them with one type, "
                "or name it in --categorical or --drop."
            )

    def _width(self, field: int) -> int:
        """The length of the field's first list of numbers; 0 if it has none."""
        for part, stored in self._declared(field):
            if element_type(stored.type):
                for table in part.scan([stored.name], 64):
                    if length := first_length(table[stored.name]):
                        return length
                if length := getattr(stored.type, "list_size", 0):
                    return length
        return 0

    def _partition_values(self, key: str) -> pa.ChunkedArray:
        values = [part.partition.get(key) for part, _ in self._parts]
        labels = pa.array(values, pa.string())
        if all(map(_WHOLE_NUMBER.fullmatch, labels.drop_null().to_pylist())):
            labels = labels.cast(pa.int64())
        pieces = zip(labels, self._parts, strict=True)
        return pa.chunked_array([pa.repeat(label, each.part.n_rows) for label, each in pieces])


def _as_spelled(first: TablePart, wanted: list[str], part: TablePart) -> list[str]:
    """The part's names for the first part's fields. Only the index may be absent."""
    if part is not first and part.schema.equals(first.schema):
        part.schema, part.schema_names = first.schema, first.schema_names  # one copy is pickled
        return wanted
    names, index = part.schema.names, first.index_names
    needed = [name for name in wanted if name not in index]
    found = dict(zip(needed, NameIndex(names, part.label).find_all(needed), strict=True))
    return [names[found[name]] if name in found else name for name in wanted]


def _counts_from_zero(parts: Sequence[TablePart]) -> bool:
    """Whether the index is pandas's default, in each part or through them all."""
    start = 0
    for part in parts:
        counts = (range(part.n_rows), range(start, start := start + part.n_rows))
        if part.index_names or part.range_name or part.index_range not in counts:
            return False
    return True


def _index_of(part: TablePart) -> pa.ChunkedArray:
    if part.index_names:
        return plain(part.column(part.index_names[0]))
    span = part.index_range
    return pa.chunked_array([np.arange(span.start, span.stop, span.step)])


def _holds_text(field: pa.Field) -> bool:
    is_coded = pa.types.is_dictionary(field.type)
    return kind_of(field.with_type(field.type.value_type) if is_coded else field) is Kind.TEXT


def _has_values(part: TablePart, field: pa.Field) -> bool:
    columns = (plain(table[field.name]) for table in part.scan([field.name], 2**12))
    return any(column.null_count < len(column) for column in columns)


class FileTable(ArrowTable):
    """Stored files. `key` marks the addresses of their format."""

    is_file = True

    def __init__(self, parts: Sequence[TablePart], key: str, keys: Collection[str] = ()) -> None:
        files = [part.label for part in parts]
        super().__init__(parts, label_of(files), keys)
        self.paths, self.origin = [Path(file) for file in files], {"data": files}
        self._address = {key: files}

    def source(self, places: Sequence[Place]) -> Source:
        source = super().source(places)
        columns = [field if element is None else [field, element] for field, element in places]
        source._address = {**self._address, "columns": columns}
        source.saved_by_copy, source.reads_its_paths = False, isinstance(source, GroupSource)
        return source

    def reopen(self, columns: Sequence[int | Sequence[int]]) -> Source:
        places = [Place(each) if isinstance(each, int) else Place(*each) for each in columns]
        for field, element in places:
            is_list = field in self._widths
            lost = field >= self._keys.start or is_list != (element is not None)
            if lost or (element or 0) >= self._widths.get(field, 1):
                raise BigridgeError(
                    f"{self.label} no longer has the columns that were fitted. Restore it."
                )
        return self.source(places)
