"""Where each role's training data is: open, at an address, or out of reach."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

from bigridge.arrays import Record
from bigridge.blocks.source import Address, Source
from bigridge.blocks.views import Stack
from bigridge.storage.locations import is_url, shown

Entry: TypeAlias = Source | Address | None
"""A source that is open, at an address, or out of reach."""

URL = "url"
"""The key of an address that only says where data was on the network. It is never opened."""

_USERS_TEXT = ("levels", "na", "delimiter")  # parts of an address in which "/" is no path


def lasting(entry: Entry, copied: Callable[[Source], Entry] | None, even_lazy: bool) -> Entry:
    """What outlives this process: an address, or else what `copied` makes of values in memory.

    With `even_lazy`, all that has no address is copied, whatever it costs to compute.
    """
    if isinstance(entry, Stack) and entry.address() is None and not (copied and even_lazy):
        entry = {"stack": entry.parts, "axis": entry.axis}
    if isinstance(entry, dict) and "stack" in entry:
        parts = [lasting(part, copied, even_lazy) for part in entry["stack"]]
        return {**entry, "stack": parts} if all(parts) else None
    if not isinstance(entry, Source):
        return entry
    if copied and (entry.saved_by_copy or (even_lazy and entry.address() is None)):
        return copied(entry)
    return None if entry.saved_by_copy else without_urls(entry.address())


def without_urls(entry: Entry) -> Entry:
    """The entry; or, if it has a URL, only the name of that, with no password or signature."""
    url = next((text for text in _texts_in(entry) if is_url(text)), None)
    return {URL: shown(url)} if url else entry


def without_remote_ids(record: Record | None) -> Record | None:
    """A record of ids, unless it says that they are at a URL."""
    address = json.loads(record["address"]) if record and "address" in record else {}
    return record if is_within_reach(address) else None


def is_within_reach(entry: Entry) -> bool:
    """Whether it is open, or has an address that may be opened unasked."""
    return entry is not None and without_urls(entry) is entry


def paths_in(entry: object) -> Iterator[Path]:
    """Yield the local files and folders that entries depend on."""
    for leaf in _leaves(entry):
        if isinstance(leaf, Source):
            yield from leaf.paths
        elif Path(leaf).is_absolute():
            yield Path(leaf)


def _texts_in(entry: object) -> Iterator[str]:
    return (leaf for leaf in _leaves(entry) if isinstance(leaf, str))


def _leaves(entry: object) -> Iterator[Source | str]:
    if isinstance(entry, Source | str):
        yield entry
    elif isinstance(entry, dict):
        yield from _leaves([inner for key, inner in entry.items() if key not in _USERS_TEXT])
    elif isinstance(entry, list | tuple):
        for inner in entry:
            if not isinstance(inner, int):  # a selection may list a million indices
                yield from _leaves(inner)
