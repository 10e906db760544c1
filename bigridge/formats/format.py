"""What a format must answer, and what it is given to answer with."""

from __future__ import annotations

import fnmatch
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bigridge.arrays import Record
from bigridge.blocks.source import Address, Source
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.files import PathLike
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import NO_INSTRUCTIONS, Table
from bigridge.storage.locations import Location
from bigridge.storage.unpacking import sample_of


class LocalFile:
    """A file that a path leads to.

    Attributes:
        path: With links followed.
        link: Under the name that it was given, which its companion files share.
        inner: What the path goes on to name inside it.
        head: Its first bytes.
    """

    def __init__(self, path: Path, inner: str) -> None:
        self.path, self.link, self.inner = path.resolve(), path.parent.resolve() / path.name, inner
        self.head = self.bytes_at(0)

    def bytes_at(self, offset: int) -> bytes:
        """Eight of them. A negative offset counts back from the end."""
        with self.path.open("rb") as file:
            file.seek(offset if offset >= 0 else max(0, self.path.stat().st_size + offset))
            return file.read(8)

    @cached_property
    def members(self) -> list[str] | None:
        """The files in it, if it is a zip."""
        if not self.head.startswith(b"PK\x03\x04"):
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile as error:
            raise BigridgeError(
                f"{self.path} is a damaged zip file ({error}). Restore it."
            ) from error
        return [name for name in names if not (name.endswith("/") or name.startswith("__MACOSX"))]

    @cached_property
    def samples(self) -> dict[Location, bytes]:
        """The start of what it holds once unpacked: of itself, or of the members that are named."""
        if self.members is None:
            names = [""]
        elif self.inner in self.members:
            names = [self.inner]
        elif self.inner:
            names = in_natural_order(fnmatch.filter(self.members, self.inner))
        else:
            names = self.members if len(self.members) == 1 else []
        return {Location(str(self.path), name): sample_of(self.path, name) for name in names}

    def holding(self, test: Callable[[bytes], object]) -> list[Location]:
        """The places of those samples, if they all pass."""
        if not all(map(test, self.samples.values())):
            return []
        return self.as_matrix() if self.members is None else list(self.samples)

    def as_container(self) -> list[Location]:
        return [Location(str(self.path), self.inner)]

    def as_matrix(self, path: Path | None = None) -> list[Location]:
        """The location of the one matrix in a file. A name inside the file is refused."""
        path = path or self.path
        if self.inner:
            raise BigridgeError(f"{path} holds a single matrix. Leave out '/{self.inner}'.")
        return [Location(str(path))]


@dataclass(frozen=True)
class Context(ABC):
    """What a format is told when it opens something, and its way to open what that holds.

    Attributes:
        label: Names data that has no path.
        n_rows, n_columns: What is expected, which settles how a list of equal parts stacks.
        names: Columns that will be asked for, which settles whether a text file has a header.
        spec: The caller's instructions for reading.
        hard_calls: Whether a panel that has both calls and dosages is to give its calls.
        keeps_rows: Whether a table in memory keeps its rows of statistics, as when each of its
            rows is owed a prediction.
        as_table: Whether text that could be read as a panel is wanted as the table that it is.
    """

    runtime: Runtime
    label: str
    n_rows: int | None = None
    n_columns: int | None = None
    names: Iterable[object] = ()
    spec: Table = NO_INSTRUCTIONS
    hard_calls: bool = False
    keeps_rows: bool = False
    as_table: bool = False

    @abstractmethod
    def open(self, data: object) -> AnnotatedTable: ...

    @abstractmethod
    def locate(self, path: PathLike) -> list[tuple[Format, Location]]: ...

    @abstractmethod
    def reopen(self, address: Address | Source) -> Source: ...


class Format:
    """A kind of file or object.

    The sources that it opens give the files that they depend on (`Source.paths`), and the address
    from which it reopens them (`Source.address`). A slow library is imported only when a format
    opens something, so that the others do not wait for it.
    """

    def in_file(self, file: LocalFile) -> list[Location]:
        """What the path names, if the file is of this format; else nothing."""
        return []

    def in_folder(self, folder: Path, inner: str) -> list[Location]:
        """The inputs at a path that leads to `folder`, and then on to `inner`, which is absent."""
        return []

    def in_url(self, url: str) -> list[Location]:
        return []

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        """Open what one of those three found. By default, `join` is given just that."""
        if opened := self.join([location], context):
            return opened
        raise NotImplementedError

    def holds(self, data: object) -> bool:
        """Whether this is one of its library's objects."""
        return False

    def wrap(self, data: Any, context: Context) -> AnnotatedTable:
        """Open an object that it `holds`."""
        raise NotImplementedError

    def join(self, parts: Sequence[Any], context: Context) -> AnnotatedTable | None:
        """Several of its locations or objects as one table; None to have them stacked."""
        return None

    def reopen(self, address: Record, context: Context) -> Source | None:
        """The source at an address, if it is one of this format's. A plain path needs no help."""
        return None


@contextmanager
def converting(data: object, label: str, remedy: str) -> Iterator[None]:
    """Explain a failure in the code of the caller's object, which may raise anything."""
    try:
        yield
    except (BigridgeError, MemoryError):
        raise
    except Exception as error:
        raise BigridgeError(
            f"Could not read {label}, of type {type(data).__name__} ({type(error).__name__}: "
            f"{error}). {remedy}"
        ) from error


def packages_of(data: object) -> set[str]:
    """Where an object's classes come from. Asking this spares importing each library."""
    return {base.__module__.partition(".")[0] for base in type(data).__mro__}


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorted, with the numbers in them compared as numbers."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
