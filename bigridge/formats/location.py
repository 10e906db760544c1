"""Where stored data is, and what a format may look at to tell whether a file is its own."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bigridge.errors import BigridgeError


@dataclass(frozen=True)
class Location:
    container: str  # an absolute path, or a URL
    inner: str = ""  # an array or a member in it

    def __str__(self) -> str:
        return f"{self.container}/{self.inner}" if self.inner else self.container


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
        with self.path.open("rb") as file:
            file.seek(offset)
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

    def as_container(self) -> list[Location]:
        return [Location(str(self.path), self.inner)]

    def as_matrix(self, path: Path | None = None) -> list[Location]:
        """For a format that holds only one."""
        path = path or self.path
        if self.inner:
            raise BigridgeError(f"{path} holds a single matrix. Leave out '/{self.inner}'.")
        return [Location(str(path))]


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorted, with the numbers in them compared as numbers."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
