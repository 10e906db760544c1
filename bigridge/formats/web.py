"""Fetch bytes over HTTP, patiently. Only a 404 means that they are absent.

fsspec supplies the session, and so the user's settings for it. Its own methods are not used, since
they report many a failure as a missing file.
"""

import gc
import io
import random
import re
import time
from collections import OrderedDict
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property
from typing import Any
from urllib.parse import quote

from bigridge.arrays import Record
from bigridge.errors import BigridgeError
from bigridge.formats.urls import shown
from bigridge.thresholds import thresholds

_ATTEMPTS = 7
_PATIENCE = 120  # seconds of pauses for one request, however long the server asks for
_MAX_UNASKED_BYTES = 64 * 2**20  # from a server that answers a range with the whole file
_PAGES = 16


@dataclass(frozen=True)
class Reply:
    """`content` begins at byte `start` of a file of `size` bytes."""

    content: bytes
    start: int
    size: int

    def part(self, span: slice) -> bytes:
        start, stop, _ = span.indices(self.size)
        return self.content[start - self.start : stop - self.start]


class _TransientError(Exception):
    def __init__(self, problem: str, pause: float = 0) -> None:
        super().__init__(problem)
        self.pause = pause


def fetch(url: str, span: slice | None = None, options: Record | None = None) -> Reply | None:
    """At least the bytes in `span`, or None after a 404. An empty span only asks if it exists.

    `options` are those of fsspec's HTTP file system.
    """
    try:
        import aiohttp
        import fsspec.asyn
    except ImportError as error:
        raise BigridgeError(
            f"Reading {shown(url)} needs aiohttp. Install it with: pip install aiohttp"
        ) from error
    system, waited = fsspec.filesystem("http", **(options or {})), 0.0
    for attempt in range(1, _ATTEMPTS + 1):
        pause = thresholds.first_retry_seconds * 2 ** (attempt - 1) * random.uniform(0.75, 1.25)
        try:
            return fsspec.asyn.sync(system.loop, _request, system, url, span)
        except _TransientError as error:
            problem, pause = str(error), max(pause, error.pause)
        except (aiohttp.ClientSSLError, aiohttp.InvalidURL, aiohttp.TooManyRedirects) as error:
            raise BigridgeError(
                f"Could not fetch {shown(url)} ({type(error).__name__}). Check the URL, and the "
                "server's certificate."
            ) from None
        except (aiohttp.ClientError, OSError) as error:
            problem = f"the connection failed: {type(error).__name__}"
        waited += pause
        if attempt == _ATTEMPTS or waited > _PATIENCE:
            break
        time.sleep(pause)
    raise BigridgeError(
        f"Could not fetch {shown(url)} ({problem}; attempts: {attempt}). Check the URL and the "
        "network, then try again later, or download the data."
    )


async def _request(system: Any, url: str, span: slice | None) -> Reply | None:
    import aiohttp
    import yarl

    settings = {"timeout": aiohttp.ClientTimeout(sock_connect=30, sock_read=120), **system.kwargs}
    only_asking = span is not None and span.stop == 0
    if span is not None:  # not HEAD, even to ask, since a signature may be good only for GET
        last = "" if span.stop is None else max(0, span.stop - 1)
        wanted = str(span.start) if span.start < 0 else f"{span.start}-{last}"
        ranged = {"Range": f"bytes={wanted}", "Accept-Encoding": "identity"}
        settings["headers"] = {**settings.get("headers", {}), **ranged}
    # A signature covers the URL as it is spelled, so escapes in it must be left alone.
    spelled = yarl.URL(quote(url, safe="%/:?@!$&'()*+,;=[]"), encoded=True)
    async with (await system.set_session()).get(spelled, **settings) as response:
        status, headers = response.status, response.headers
        answer = f"the server answered {status} {response.reason}"
        if status == 404:
            return None
        if status in (408, 429) or status >= 500:
            pause = _seconds(headers.get("Retry-After", ""))
            raise _TransientError(answer + (f", and to wait {pause:.0f} s" if pause else ""), pause)
        if span is not None and (status == 416 or (only_asking and status in (200, 206))):
            if status == 206:
                await response.read()  # or else the connection is not used again
            return Reply(b"", 0, 0)
        if status != 200 and (status != 206 or span is None):
            raise BigridgeError(
                f"Could not fetch {shown(url)}: {answer}. Check the URL, your right to read it, "
                "and that any signature in it has not expired."
            )
        if span is not None and status == 206:
            return _checked(await response.read(), headers.get("Content-Range", ""), span)
        content = bytearray()
        async for piece in response.content.iter_any():
            content += piece
            if span is not None and len(content) > _MAX_UNASKED_BYTES:
                raise BigridgeError(
                    f"The server of {shown(url)} does not send parts of files (it ignores Range), "
                    "and this one is large. Download it, and pass its path."
                )
        return Reply(bytes(content), 0, len(content))


def _checked(content: bytes, content_range: str, span: slice) -> Reply:
    if found := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", content_range.strip()):
        reply = Reply(content, int(found[1]), int(found[2]))
        start, stop, _ = span.indices(reply.size)
        if reply.start <= start and stop <= reply.start + len(content):
            return reply
    raise _TransientError(f"the server sent other bytes than were asked for, {content_range!r}")


def _seconds(retry_after: str) -> float:
    """The header gives a count of seconds, or a date."""
    if re.fullmatch(r"\s*\d+(\.\d*)?\s*", retry_after):
        return float(retry_after)
    date = parsedate_tz(retry_after)
    return max(0, mktime_tz(date) - time.time()) if date else 0


class WebFile(io.RawIOBase):
    """A file on a web server, for h5py. Small reads share pages.

    Attributes:
        failure: Why a read failed. h5py may take that for an absent member, so check it after.
    """

    def __init__(self, url: str) -> None:
        self._url, self._position = url, 0
        self.failure: BigridgeError | None = None
        self._pages: OrderedDict[int, Reply] = OrderedDict()

    @cached_property
    def _head(self) -> Reply:
        """The first page; or all, from a server that ignores Range."""
        return self._fetch(slice(0, thresholds.web_page_bytes))

    @property
    def _size(self) -> int:
        return self._head.size

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        span = slice(self._position, min(self._position + len(target), self._size))
        content = self._holding(span).part(span) if span.start < span.stop else b""
        target[: len(content)] = content
        self._position += len(content)
        return len(content)

    def _holding(self, span: slice) -> Reply:
        page = span.start // thresholds.web_page_bytes
        if span.stop <= len(self._head.content):
            return self._head
        if span.stop > (page + 1) * thresholds.web_page_bytes:
            return self._fetch(span, self._size)
        if page not in self._pages:
            whole_page = slice(
                page * thresholds.web_page_bytes, (page + 1) * thresholds.web_page_bytes
            )
            self._pages[page] = self._fetch(whole_page, self._size)
        self._pages.move_to_end(page)
        if len(self._pages) > _PAGES:
            self._pages.popitem(last=False)
        return self._pages[page]

    def _fetch(self, span: slice, size: int | None = None) -> Reply:
        if self.failure:
            raise self.failure
        # h5py holds its lock while it waits for this. If the thread that does the fetching were to
        # collect an h5py object, it would wait for that lock for ever.
        collecting = gc.isenabled()
        gc.disable()
        try:
            reply = fetch(self._url, span)
            if reply is None or size not in (None, reply.size):
                problem = "does not exist (404)" if reply is None else "changed while it was read"
                raise BigridgeError(f"{shown(self._url)} {problem}. Check the URL.")
        except BigridgeError as error:
            self.failure = error
            raise
        finally:
            if collecting:
                gc.enable()
        return reply
