"""Where data lies: a path or a URL, and a name inside it, which on the web precedes the query."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from bigridge.errors import without_secrets


@dataclass(frozen=True)
class Location:
    container: str  # an absolute path, or a URL
    inner: str = ""  # an array or a member in it

    def __str__(self) -> str:
        return joined(self.container, self.inner)


def is_url(place: str) -> bool:
    return "://" in place


def is_web(place: str) -> bool:
    return place.lower().startswith(("http://", "https://"))


def split_query(place: str) -> tuple[str, str]:
    """What names the file, and the query with its "?". Elsewhere, "?" and "#" are plain letters."""
    if not is_web(place):
        return place, ""
    base, mark, query = place.partition("#")[0].partition("?")
    return base, mark + query


def joined(container: str, name: str) -> str:
    """The path or URL of `name` in `container`."""
    if not (name := name.strip("/")):
        return container
    base, query = split_query(container)
    return f"{base.rstrip('/')}/{quote(name) if is_web(base) else name}{query}"


def shown(place: str) -> str:
    """A path or URL for messages, without its password or its query, which may be secret."""
    return without_secrets(split_query(place)[0]) if is_url(place) else place


def split_at_suffix(url: str, suffixes: str) -> list[Location]:
    """The container whose name ends in one of `suffixes` ("a|b"), and the name in it; if any."""
    base, query = split_query(url)
    found = re.fullmatch(rf"(.*\.(?:{suffixes}))(?:/(.*))?", base, re.IGNORECASE)
    if not found or (is_web(url) and not urlsplit(found[1]).path):  # a host may end in .nc too
        return []
    inner = (found[2] or "").strip("/")
    return [Location(found[1] + query, unquote(inner) if is_web(url) else inner)]


def label_of(files: Sequence[object]) -> str:
    """A name, for messages, of files that are read as one table."""
    return str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
