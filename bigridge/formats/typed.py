"""What the tables whose columns declare their types have in common."""

import bisect
import itertools
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from bigridge.blocks.names import NameIndex
from bigridge.errors import BigridgeError
from bigridge.formats.table import BaseTable, Kind


class Place(NamedTuple):
    """Where a column is stored: in which field, and where in its lists if it holds lists."""

    field: int
    element: int | None = None


class TypedTable(BaseTable):
    """A field is one column; or, if it holds lists of numbers, a column for each element.

    A field's name or position finds all its columns.

    Args:
        fields: Their names.
        widths: The length of the lists, for each field that holds them.
        hidden: Fields that are not among `columns`, and are found only by name.
        unnumbered: Fields that are among `columns`, but that positions skip.
    """

    def __init__(
        self,
        fields: Sequence[str],
        widths: Mapping[int, int],
        hidden: Collection[int],
        unnumbered: Collection[int] = (),
    ) -> None:
        self._widths, self._kinds = widths, dict[int, Kind]()
        counts = (widths.get(field, 1) for field in range(len(fields)))
        self._starts = list(itertools.accumulate(counts, initial=0))
        self._names: list[str] = []
        for field, name in enumerate(fields):
            self._names += [f"{name}[{at}]" for at in range(widths.get(field, 0))] or [name]
        self.names = self._names
        shown = [field for field in range(len(fields)) if field not in hidden]
        self.columns = [column for field in shown for column in self.columns_of(field)]
        self._skipped = {self._starts[field] for field in unnumbered}
        self._skipped.update(column for field in widths for column in self.columns_of(field)[1:])
        self._lists = NameIndex([fields[field] for field in widths], self.label)

    @abstractmethod
    def _kind_of(self, field: int) -> Kind: ...

    def columns_of(self, field: int) -> range:
        return range(self._starts[field], self._starts[field + 1])

    def place(self, column: int) -> Place:
        field = bisect.bisect_right(self._starts, column) - 1
        return Place(field, column - self._starts[field] if field in self._widths else None)

    def outer_columns(self) -> list[int]:
        """Lists are left out, since they are slow to read from anywhere but their start."""
        return [at for at in super().outer_columns() if self.place(at).element is None]

    def kind(self, column: int) -> Kind:
        field = self.place(column).field
        if field not in self._kinds:
            self._kinds[field] = Kind.NUMBER if field in self._widths else self._kind_of(field)
        return self._kinds[field]

    def has(self, key: object) -> bool:
        return super().has(key) or (isinstance(key, str) and key in self._lists)

    def find(self, keys: Iterable[object], among: Sequence[int] | None = None) -> list[int]:
        among, found = self.columns if among is None else among, list[int]()
        numbered = [at for at in among if at not in self._skipped] if self._skipped else among
        for key in keys:
            if isinstance(key, str) and key in self._by_name:
                found += super().find([key])
            elif isinstance(key, str) and key in self._lists:
                found += self.columns_of(list(self._widths)[self._lists.find_all([key])[0]])
            else:
                found += self.columns_of(self.place(super().find([key], numbered)[0]).field)
        return found


def ragged(label: str, name: str, row: int, found: str, width: int) -> BigridgeError:
    return BigridgeError(
        f"Row {row:,} (counting from 0) of {label} has {found} in {name!r}, where the first list "
        f"has {width:,} numbers. Make the lists equally long, or drop the column (--drop)."
    )
