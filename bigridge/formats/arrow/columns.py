"""What Arrow's types mean here, and its arrays as plain values or as floats."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from bigridge.arrays import Floats, Indices
from bigridge.formats.table import Kind
from bigridge.formats.typed import ragged

Array: TypeAlias = "pa.Array | pa.ChunkedArray"

_TYPES = {
    Kind.NUMBER: (types.is_floating, types.is_integer, types.is_decimal, types.is_null),
    Kind.BOOLEAN: (types.is_boolean,),
    Kind.TEXT: (types.is_string, types.is_large_string, types.is_string_view),
    Kind.CATEGORY: (types.is_dictionary,),
    Kind.DATE: (types.is_temporal,),
}
_LISTS = (types.is_list, types.is_large_list, types.is_fixed_size_list)
NUMERIC = (Kind.NUMBER, Kind.BOOLEAN)


def kind_of(field: pa.Field) -> Kind:
    # Until pandas registers its periods with Arrow, they pass for integers.
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    if getattr(field.type, "extension_name", extension) == "pandas.period":
        return Kind.DATE
    found = (kind for kind, tests in _TYPES.items() if any(test(field.type) for test in tests))
    return next(found, Kind.OTHER)


def element_type(stored: pa.DataType) -> pa.DataType | None:
    """The type of the elements, if these are lists of numbers. A tensor is stored as one."""
    stored = getattr(stored, "storage_type", stored)
    is_list = any(test(stored) for test in _LISTS)
    return stored.value_type if is_list and kind_of(stored.value_field) in NUMERIC else None


def first_length(lists: Array) -> int:
    """The length of the first list that has any elements; 0 if none has."""
    lengths = _lengths(_storage(lists))
    return int(lengths[np.argmax(lengths > 0)]) if (lengths > 0).any() else 0


def plain(array: Array) -> pa.ChunkedArray:
    """Categories decoded, one type for all text, and NaN as null."""
    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    if types.is_dictionary(array.type):
        empty = plain(pa.chunked_array([], array.type.value_type))
        decoded = [plain(chunk.dictionary).take(chunk.indices) for chunk in array.chunks]
        return pa.chunked_array([chunk for each in decoded for chunk in each.chunks], empty.type)
    if getattr(array.type, "extension_name", "") == "pandas.interval":  # as from pandas.cut
        labels = [None if each != each else str(each) for each in array.to_pandas()]
        return pa.chunked_array([pa.array(labels, pa.string())])
    if types.is_large_string(array.type) or types.is_string_view(array.type):
        return array.cast(pa.string())
    if types.is_float16(array.type):
        array = array.cast(pa.float32())
    return pc.if_else(pc.is_nan(array), None, array) if types.is_floating(array.type) else array


def as_floats(array: Array) -> Floats:
    """The values as floats, with NaN for null."""
    return np.asarray(array.cast(pa.float64(), safe=False))


def as_rows(lists: Array, width: int, label: str, name: str, first_row: int) -> Floats:
    """Lists of `width` numbers as a matrix. A null list is a row of gaps."""
    if types.is_null(lists.type):
        return np.full((len(lists), width), np.nan)
    lists = _storage(lists)
    lengths = _lengths(lists)
    if len(wrong := np.flatnonzero((lengths != width) & (lengths >= 0))):
        row = int(wrong[0])
        raise ragged(label, name, first_row + row, f"{lengths[row]:,} numbers", width)
    rows = np.full((len(lists), width), np.nan)
    rows[lengths >= 0] = as_floats(pc.list_flatten(lists)).reshape(-1, width)
    return rows


def end_to_end(pieces: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """In a type that holds them all; failing that, as text."""
    filled = [piece for piece in pieces if piece.null_count < len(piece)] or pieces[:1]
    try:
        schemas = [pa.schema({"": piece.type}) for piece in filled]
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        return _joined(pieces, common)
    except pa.ArrowException:
        return _joined(pieces, pa.string())


def _joined(pieces: Sequence[pa.ChunkedArray], common: pa.DataType) -> pa.ChunkedArray:
    chunks = [
        pa.nulls(len(chunk), common) if chunk.null_count == len(chunk) else chunk.cast(common)
        for piece in pieces
        for chunk in piece.chunks
    ]
    return pa.chunked_array(chunks, common)


def _storage(array: Array) -> Array:
    is_extension = isinstance(array.type, pa.BaseExtensionType)
    return array.cast(array.type.storage_type) if is_extension else array


def _lengths(lists: Array) -> Indices:
    """-1 for a null."""
    return np.asarray(pc.list_value_length(lists).fill_null(-1))
