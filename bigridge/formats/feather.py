"""Arrow's own files: Feather 2, which is its file form, and its stream form."""

from collections.abc import Sequence

from bigridge.arrays import Record
from bigridge.blocks.source import Source
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.format import Context, Format, LocalFile, Location


class Feather(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        # A stream starts with a marker, and then the length of its schema, padded to eight bytes.
        length = int.from_bytes(file.head[4:], "little")
        is_stream = file.head.startswith(b"\xff" * 4) and 0 < length < 2**30 and length % 8 == 0
        return file.as_matrix() if is_stream or file.head == b"ARROW1\0\0" else []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        return self.join([location], context)

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable:
        from bigridge.formats.arrow.files import FileTable  # pyarrow is slow to import
        from bigridge.formats.arrow.parts import IpcPart

        files = [IpcPart(part.container, part.container) for part in parts]
        return AnnotatedTable(FileTable(files, "arrow"))

    def reopen(self, address: Record, context: Context) -> Source | None:
        if "arrow" not in address:
            return None
        from bigridge.formats.arrow.files import FileTable
        from bigridge.formats.arrow.parts import IpcPart

        files = [IpcPart(path, path) for path in address["arrow"]]
        return FileTable(files, "arrow").reopen(address["columns"])
