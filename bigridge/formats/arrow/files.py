"""Parquet or Arrow files as a table, whose sources have addresses."""

from collections.abc import Collection, Sequence
from pathlib import Path

from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError
from bigridge.formats.arrow.parts import Part
from bigridge.formats.arrow.sources import GroupSource
from bigridge.formats.arrow.table import ArrowTable
from bigridge.formats.format import label_of
from bigridge.formats.typed import Place


class FileTable(ArrowTable):
    """Stored files. `key` marks the addresses of their format."""

    is_file = True

    def __init__(self, parts: Sequence[Part], key: str, keys: Collection[str] = ()) -> None:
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
