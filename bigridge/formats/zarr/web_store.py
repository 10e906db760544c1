"""A Zarr store on a web server."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import NoReturn

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from bigridge.storage.locations import shown
from bigridge.storage.web import WebFolder


class WebStore(Store):
    """Read-only. Unlike Zarr's own, it retries, and sends the URL's query with every request."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, url: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(read_only=True)
        self.url, self._web = url, WebFolder(url, headers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WebStore) and other.url == self.url

    def __str__(self) -> str:
        return shown(self.url)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        span = None if byte_range is None else _as_span(byte_range)
        reply = await asyncio.to_thread(self._web.fetch, key, span)
        return prototype.buffer.from_bytes(reply.part(span or slice(None))) if reply else None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._web.fetch, key, slice(0, 0)) is not None

    async def set(self, key: str, value: Buffer) -> NoReturn:
        raise NotImplementedError

    async def delete(self, key: str) -> NoReturn:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError


def _as_span(request: ByteRequest) -> slice:
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    return slice(
        request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None
    )
