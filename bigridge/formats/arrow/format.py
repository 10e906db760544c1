"""Arrow's own files, Feather among them; and the objects of pyarrow, polars and their like."""

from collections.abc import Sequence
from typing import Any

from bigridge.arrays import Record
from bigridge.blocks.names import are_same_names
from bigridge.blocks.source import Source
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, packages_of
from bigridge.storage.locations import Location


class Feather(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        # A stream starts with a marker, and then the length of its schema, padded to eight bytes.
        length = int.from_bytes(file.head[4:], "little")
        is_stream = file.head.startswith(b"\xff" * 4) and 0 < length < 2**30 and length % 8 == 0
        return file.as_matrix() if is_stream or file.head == b"ARROW1\0\0" else []

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable:
        from bigridge.formats.arrow.parts import IpcPart
        from bigridge.formats.arrow.table import FileTable  # pyarrow is slow to import

        files = [IpcPart(part.container, part.container) for part in parts]
        return AnnotatedTable(FileTable(files, "arrow"))

    def reopen(self, address: Record, context: Context) -> Source | None:
        if "arrow" not in address:
            return None
        from bigridge.formats.arrow.parts import IpcPart
        from bigridge.formats.arrow.table import FileTable

        files = [IpcPart(path, path) for path in address["arrow"]]
        return FileTable(files, "arrow").reopen(address["columns"])


class ArrowObjects(Format):
    def holds(self, data: object) -> bool:
        signs = ["__arrow_c_stream__", "__arrow_c_array__"]
        if packages_of(data) & {"pyarrow", "polars"}:
            signs += ["to_batches", "sink_ipc"]  # a data set or its scanner; a LazyFrame
        return any(hasattr(type(data), sign) for sign in signs)

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        from bigridge.formats.arrow.importing import table_of  # pyarrow is slow to import

        return AnnotatedTable(table_of([data], context.label))

    def join(self, parts: Sequence[Any], context: Context) -> AnnotatedTable | None:
        """Tables with the same named columns are one table."""
        from bigridge.formats.arrow.importing import table_of

        is_one = all(are_same_names(_column_names(parts[0]), _column_names(at)) for at in parts)
        return AnnotatedTable(table_of(parts, context.label)) if is_one else None


def _column_names(data: Any) -> Sequence[str]:
    """The names of a pyarrow or polars table's columns."""
    return getattr(data, "column_names", None) or getattr(data, "columns", ())
