"""From a path, a URL or a glob to the format and the place of what it names."""

import glob
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from bigridge.errors import BigridgeError, listing
from bigridge.formats.format import Format, LocalFile, in_natural_order
from bigridge.inputs import registry
from bigridge.storage.locations import Location, is_url, shown

_FILE_URL = re.compile(r"file:(?://localhost(?=/)|//|(?=/))(?:/(?=[a-z]:/))?(.*)", re.IGNORECASE)


def locate(text: str) -> list[tuple[Format, Location]]:
    """What a path, a URL or a glob names, each with the format that reads it."""
    if file_url := _FILE_URL.fullmatch(text):
        return _in_file_url(file_url[1])
    if not is_url(text):
        return _in_path(text)
    if found := _recognised(lambda each: each.in_url(text)):
        return found
    raise BigridgeError(
        f"{shown(text)} cannot be read from a URL, as only Zarr and HDF5 can. Download it, and "
        "pass its path."
    )


def _in_file_url(spelled: str) -> list[tuple[Format, Location]]:
    try:
        return _in_path(unquote(re.split("[?#]", spelled)[0]))
    except BigridgeError:
        with suppress(BigridgeError):  # "file://" may have been put before a path as it was
            return _in_path(spelled)
        raise


def _in_path(text: str) -> list[tuple[Format, Location]]:
    path = Path(text).expanduser().absolute()
    existing = next(part for part in (path, *path.parents) if os.path.exists(part))
    inner = "" if existing == path else path.relative_to(existing).as_posix()
    try:
        if existing.is_file():
            file = LocalFile(existing, inner)
            return _recognised(lambda each: each.in_file(file))
        if glob.has_magic(inner) and (matches := _glob(existing, inner)):
            return [found for match in matches for found in _in_path(match)]
        folder = existing.resolve()
        if found := _recognised(lambda each: each.in_folder(folder, inner)):
            return found
        children = listing(sorted(child.name for child in folder.iterdir()))
    except OSError as error:
        raise BigridgeError(f"Cannot read {text}: {error}. Check its permissions.") from error
    problem = "does not exist" if inner else "is a folder, but holds neither Zarr nor Parquet"
    raise BigridgeError(f"{text} {problem}. {folder} holds {children}. Check the path.")


def _recognised(find: Callable[[Format], list[Location]]) -> list[tuple[Format, Location]]:
    for each in registry.FORMATS:
        if locations := find(each):
            return [(each, location) for location in locations]
    return []


def _glob(folder: Path, pattern: str) -> list[str]:
    """Matches of the pattern; its last parts may name an array inside each of them."""
    parts = pattern.split("/")
    last_magic = max(index for index, part in enumerate(parts) if glob.has_magic(part))
    for stop in range(len(parts), last_magic, -1):
        matches = glob.glob("/".join(parts[:stop]), root_dir=folder, recursive=True)
        if matches:
            return [str(folder.joinpath(each, *parts[stop:])) for each in in_natural_order(matches)]
    return []
