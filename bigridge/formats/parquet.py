"""Parquet files, alone or in folders, read a row group at a time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from urllib.parse import unquote

from bigridge.arrays import Record
from bigridge.blocks.names import have_other_columns
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, in_natural_order
from bigridge.storage.locations import Location

_CHECKSUMS = (".crc", ".md5", ".sha256")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Each has a log that says which of its files and rows are current: its mark, and how to export it.
_LOGGED_TABLES = {
    "a Delta Lake": ("_delta_log", "polars.scan_delta(path).sink_parquet(...)"),
    "an Iceberg": ("metadata/*.metadata.json", "polars.scan_iceberg(path).sink_parquet(...)"),
    "a Hudi": (".hoodie", 'spark.read.format("hudi").load(path).write.parquet(...)'),
}


@dataclass(frozen=True)
class _InFolder(Location):
    folder: str = ""  # the one that the user named


class Parquet(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        """Text may start with PAR1 too; but has no footer, nor a page's header after it."""
        if not file.head.startswith(b"PAR1"):
            return []
        footer = file.bytes_at(-8)
        is_parquet = footer.endswith(b"\0PAR1") or file.head[4:5] == b"\x15"
        return file.as_matrix() if is_parquet else []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        """All the Parquet files below it, whatever their names, unless a . or _ hides them."""
        if inner:
            return []
        _refuse_logged_tables([folder, *folder.parents])
        parts = [str(file) for file in _visible_files(folder) if _is_part(file)]
        return [_InFolder(file, folder=str(folder)) for file in in_natural_order(parts)]

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable | None:
        from bigridge.formats.arrow.parts import ParquetPart
        from bigridge.formats.arrow.table import FileTable  # pyarrow is slow to import

        named = [part.folder if isinstance(part, _InFolder) else part.container for part in parts]
        if named != [parts[0].container]:  # one file, named outright, is only itself
            _refuse_logged_tables({up for part in parts for up in Path(part.container).parents})
        files = [ParquetPart(part.container) for part in parts]
        ends = files[0].schema.names, files[-1].schema.names
        if have_other_columns(*ends) and not isinstance(parts[0], _InFolder):
            return None
        for file in files:
            file.partition = partition_of(Path(file.label))
        keys = [key for key in _partition_keys(parts) if key not in files[0].schema_names]
        table = FileTable(files, "parquet", keys)
        if keys:  # the files alone would not show which of their folders count
            table.origin = {"data": list(dict.fromkeys(named))}
            table.notes = [f"{table.label}: its folders give the categories {listing(keys)}"]
        return AnnotatedTable(table)

    def reopen(self, address: Record, context: Context) -> Source | None:
        if "parquet" not in address:
            return None
        from bigridge.formats.arrow.parts import ParquetPart
        from bigridge.formats.arrow.table import FileTable

        files = [ParquetPart(path) for path in address["parquet"]]
        return FileTable(files, "parquet").reopen(address["columns"])


def _visible_files(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Links are followed, but not round in a circle."""
    above |= {folder.resolve()}
    for each in folder.iterdir():
        if each.name[0] not in "._" and each.resolve() not in above:
            yield from _visible_files(each, above) if each.is_dir() else [each]


def _is_part(file: Path) -> bool:
    """One that is named so counts even if it is damaged or lost, so that its rows are missed."""
    is_named = (
        re.search(r"(?i)\.(parquet|parq|pq)(\.\w+)?$", file.name) and file.suffix not in _CHECKSUMS
    )
    return bool(is_named) or (file.is_file() and LocalFile(file, "").head.startswith(b"PAR1"))


def partition_of(file: PurePath) -> dict[str, str | None]:
    """What the `key=value` folders on a file's path say."""
    pairs = (folder.partition("=") for folder in file.parent.parts)
    return {
        unquote(key): None if value == _NULL_PARTITION else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }


def _partition_keys(parts: Sequence[Location]) -> list[str]:
    """The keys below a folder that was named, and those whose values tell the files apart."""
    below = [
        key
        for part in parts
        if isinstance(part, _InFolder)
        for key in partition_of(Path(part.container).relative_to(part.folder))
    ]
    found = [partition_of(Path(part.container)) for part in parts]
    shared = [key for key in found[0] if all(key in each for each in found)]
    varying = [key for key in shared if len({each[key] for each in found}) > 1]
    return list(dict.fromkeys([*varying, *below]))


def _refuse_logged_tables(folders: Iterable[Path]) -> None:
    for folder in folders:
        for name, (mark, export) in _LOGGED_TABLES.items():
            if any(folder.glob(mark)):
                raise BigridgeError(
                    f"{folder} is {name} table, whose files may hold rows that were deleted or "
                    f"replaced. Export its current rows as plain Parquet, with {export}."
                )
