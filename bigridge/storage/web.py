"""Fetch bytes over HTTP with obstore, which retries. Only a 404 means that they are absent."""

from __future__ import annotations

import base64
import gc
import io
import re
from collections.abc import Mapping
from datetime import timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from bigridge.errors import BigridgeError
from bigridge.storage.locations import joined, shown
from bigridge.thresholds import thresholds

_MOST_UNASKED_BYTES = 64 * 2**20  # from a server that answers a range with the whole file
_PAGES = 16


class Reply(NamedTuple):
    """`content` begins at byte `start` of a file of `size` bytes."""

    content: bytes
    start: int
    size: int

    def part(self, span: slice) -> bytes:
        start, stop, _ = span.indices(self.size)
        return self.content[start - self.start : stop - self.start]


class WebFolder:
    """The files at and below a URL. One whose size or ETag changes once it is seen is refused."""

    def __init__(self, url: str, headers: Mapping[str, str] | None = None) -> None:
        self.url, self._headers = url, tuple((headers or {}).items())
        self._versions: dict[str, tuple[int, str]] = {}

    def fetch(self, name: str = "", span: slice | None = None) -> Reply | None:
        """At least the bytes in `span`, or None after a 404. An empty span asks if it exists."""
        from obstore.exceptions import BaseError

        try:
            return self._fetch(name, span)
        except FileNotFoundError:
            return None
        except (BaseError, OSError) as error:  # its message has the whole URL, secrets and all
            status = re.search(r"status code: (\d+ [\w ]+)", str(error))
            problem = f"the server answered {status[1]}" if status else "the connection failed"
        raise BigridgeError(
            f"Could not fetch {shown(joined(self.url, name))}: {problem}. Check the URL, the "
            "network, your right to read it, and that any signature in it has not expired."
        )

    def version(self) -> str:
        """The size and the ETag of the file at the URL itself, once it has been seen."""
        return str(self._versions.get(""))

    def _fetch(self, name: str, span: slice | None, retries: int = 3) -> Reply:
        from obstore.exceptions import BaseError, NotSupportedError

        store, label = _store(self.url, self._headers), shown(joined(self.url, name))
        # Never HEAD, even to ask, since a signature may be good only for GET.
        try:
            result = store.get(name, options={"range": _as_range(span)} if span else {})
        except NotSupportedError:
            result = store.get(name)
            if span and span.stop != 0 and result.meta["size"] > _MOST_UNASKED_BYTES:
                raise BigridgeError(
                    f"The server of {label} does not send parts of files (it ignores Range), and "
                    "this one is large. Download it, and pass its path."
                ) from None
        (start, stop), size = result.range, result.meta["size"]
        version = size, (result.meta["e_tag"] or "").removeprefix("W/")
        if self._versions.setdefault(name, version) != version:
            raise BigridgeError(
                f"{label} was changed while it was being read, so the result would mix two "
                "versions of the data. Run again."
            )
        is_needless = span and span.stop == 0 and stop - start > 1
        try:
            return Reply(b"" if is_needless else bytes(result.bytes()), start, size)
        except BaseError:  # obstore resumes a reply that breaks off only if it has an ETag
            if not retries:
                raise
            return self._fetch(name, span, retries - 1)


@lru_cache(16)
def _store(url: str, headers: tuple[tuple[str, str], ...]) -> Any:
    """The client for a URL. It is kept, so that its connections are used again."""
    from obstore.store import HTTPStore

    parts, sent = urlsplit(url), dict(headers)
    if parts.username:
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        sent["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
    pause = timedelta(seconds=thresholds.first_retry_seconds)
    return HTTPStore(
        url,
        client_options={
            "allow_http": True,
            "default_headers": sent,
            "timeout": timedelta(minutes=5),
        },
        retry_config={
            "max_retries": 8,
            "backoff": {"init_backoff": pause, "max_backoff": 240 * pause},
        },
    )


def _as_range(span: slice) -> Any:
    if span.stop is not None:
        return span.start, max(span.stop, 1)
    return {"suffix": -span.start} if span.start < 0 else {"offset": span.start}


class WebFile(io.RawIOBase):
    """A file on a web server, for h5py. Small reads share pages.

    Attributes:
        failure: Why a read failed. It is not raised through HDF5, which cannot clean up after it.
    """

    def __init__(self, web: WebFolder) -> None:
        self._web, self._position = web, 0
        self.failure: BigridgeError | None = None
        self._pages: dict[int, Reply] = {}
        self._head = self._fetch(slice(0, thresholds.web_page_bytes))  # all, if Range is ignored

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._head.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target, content = memoryview(buffer).cast("B"), b""
        span = slice(self._position, min(self._position + len(target), self._head.size))
        try:
            if span.start < span.stop and not self.failure:
                content = self._holding(span).part(span)
        except BigridgeError as error:
            self.failure = error
        target[:] = content.ljust(len(target), b"\0")
        self._position += len(content)
        return len(content)

    def _holding(self, span: slice) -> Reply:
        size = thresholds.web_page_bytes
        if span.stop <= len(self._head.content):
            return self._head
        if span.stop > ((page := span.start // size) + 1) * size:
            return self._fetch(span)
        found = self._pages.pop(page, None) or self._fetch(slice(page * size, (page + 1) * size))
        self._pages = dict([*self._pages.items(), (page, found)][-_PAGES:])
        return found

    def _fetch(self, span: slice) -> Reply:
        # h5py holds its lock while it waits for this. A thread that the answer depends on, such as
        # a server's or a proxy's in this process, must not collect an h5py object and wait too.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            reply = self._web.fetch(span=span)
        finally:
            if was_collecting:
                gc.enable()
        if reply is None:
            raise BigridgeError(f"{shown(self._web.url)} does not exist (404). Check the URL.")
        return reply
