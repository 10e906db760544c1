"""The pieces of a table: a Parquet file, an Arrow file or stream, or a table in memory."""

import base64
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq

from bigridge.errors import BigridgeError
from bigridge.files import Scratch

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_BUFFER_BYTES = 2**20


class TablePart(ABC):
    """Rows in groups, each of which is decoded at once. It holds no open file.

    Attributes:
        sizes: The rows in each group.
        categorical: The fields that hold categories although their type does not say so.
        partition: The values that its folders give to further fields.
        index_names: The fields in which pandas stored its index.
        index_range: The index, if pandas only described it; and `range_name` is its name.
        seekable: Whether a group can be read without those before it.
    """

    format_name = "Arrow"
    categorical: Collection[str] = ()
    partition: Mapping[str, str | None] = {}
    seekable = True

    def __init__(self, label: str, schema: pa.Schema, sizes: list[int]) -> None:
        self.label, self.schema, self.sizes, self.n_rows = label, schema, sizes, sum(sizes)
        self.schema_names = frozenset(schema.names)
        self.index_names: list[str] = []
        self.index_range, self.range_name = range(self.n_rows), ""
        for level in (schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(level, str):
                self.index_names += [level] if level in self.schema_names else []
            elif len(span := range(level["start"], level["stop"], level["step"])) == self.n_rows:
                self.index_range, self.range_name = span, str(level["name"] or "")

    @abstractmethod
    def read(self, names: list[str], groups: Iterable[int]) -> Iterator[pa.Table]:
        """A table for each of the groups."""

    def scan(self, names: list[str], n_rows: int) -> Iterator[pa.Table]:
        """All the rows, at most `n_rows` at a time."""
        with reading(self.label, self.format_name):
            for table in self.read(names, range(len(self.sizes))):
                yield from (table.slice(start, n_rows) for start in range(0, len(table), n_rows))

    def column(self, name: str) -> pa.ChunkedArray:
        chunks = [chunk for table in self.scan([name], 2**20) for chunk in table[name].chunks]
        return pa.chunked_array(chunks, None if chunks else self.schema.field(name).type)


class MemoryPart(TablePart):
    def __init__(self, table: pa.Table, label: str) -> None:
        super().__init__(label, table.schema, [len(table)])
        self._table = table

    def read(self, names: list[str], groups: Iterable[int]) -> Iterator[pa.Table]:
        return (self._table.select(names) for _ in groups)


class ParquetPart(TablePart):
    format_name = "Parquet"

    def __init__(self, path: str) -> None:
        with reading(path, self.format_name), pq.ParquetFile(path) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            super().__init__(path, file.schema_arrow, [group.num_rows for group in groups])
            self.categorical = _declared_categories(self.schema, file.metadata.metadata or {})

    def read(self, names: list[str], groups: Iterable[int]) -> Iterator[pa.Table]:
        with pq.ParquetFile(self.label) as file:
            for group in groups:
                yield file.read_row_group(group, names, use_threads=False)

    def scan(self, names: list[str], n_rows: int) -> Iterator[pa.Table]:
        """A page at a time, since one row group of lists may be larger than memory."""
        with (
            reading(self.label, self.format_name),
            pq.ParquetFile(self.label, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file,
        ):
            for group in range(len(self.sizes)):
                for batch in file.iter_batches(n_rows, [group], names, use_threads=False):
                    yield pa.Table.from_batches([batch])


class IpcPart(TablePart):
    """Arrow's own format, as a file (which is Feather) or as a stream.

    Args:
        scratch: The folder that it lies in, if it is a copy; which then lasts as long as it does.
    """

    def __init__(self, path: str, label: str, scratch: Scratch | None = None) -> None:
        self._path, self._scratch = path, scratch
        with reading(label, self.format_name), pa.OSFile(path) as file:
            self.seekable = file.read_at(6, 0) == b"ARROW1"
            if not self.seekable and file.read_at(8, max(0, file.size() - 8)) != _END_OF_STREAM:
                raise EOFError("the stream is cut short")
            file.seek(0)
            schema = (pa.ipc.open_file if self.seekable else pa.ipc.open_stream)(file).schema
            # Only the batches know their lengths, so the narrowest field of each is read.
            nested = [pa.types.is_nested(each) for each in schema.types]
            narrow = [nested.index(min(nested))] if nested else []
            super().__init__(label, schema, [len(batch) for batch in self._batches(narrow)])

    def read(self, names: list[str], groups: Iterable[int]) -> Iterator[pa.Table]:
        fields = sorted(map(self.schema.get_field_index, names))
        return (pa.Table.from_batches([batch]) for batch in self._batches(fields, groups))

    def _batches(
        self, fields: Sequence[int], groups: Iterable[int] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """A stream gives all its groups."""
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        with pa.OSFile(self._path) as file:
            if self.seekable:
                reader = pa.ipc.open_file(file, options=options)
                every = range(reader.num_record_batches)
                yield from map(reader.get_batch, every if groups is None else groups)
            else:
                yield from pa.ipc.open_stream(file, options=options)


@contextmanager
def reading(label: str, format_name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, pa.ArrowException) as error:
        raise BigridgeError(
            f"Could not open {label} as {format_name} ({error}). Restore it."
        ) from error


def _declared_categories(schema: pa.Schema, metadata: Mapping[bytes, bytes]) -> set[str]:
    """Parquet gives back only text as categories. The writer's own notes name the others."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    names = {
        each.get("field_name", each["name"])
        for each in described
        if each["pandas_type"] == "categorical"
    }
    if encoded := metadata.get(b"ARROW:schema"):
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded)))
        names |= {field.name for field in written if pa.types.is_dictionary(field.type)}
    return names
