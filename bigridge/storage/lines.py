"""A text file as blocks of whole lines in UTF-8, whatever its compression and encoding."""

import codecs
from collections.abc import Generator, Iterable, Iterator
from typing import IO

from bigridge.engine.progress import Advance
from bigridge.errors import BigridgeError
from bigridge.limits import Limit
from bigridge.storage.locations import Location
from bigridge.storage.unpacking import unpacked_and_stored


def encoding_of(content: bytes) -> str:
    """The encoding that a byte-order mark gives; else UTF-8 if it fits, and else Windows'."""
    from bs4.dammit import UnicodeDammit

    found = UnicodeDammit(content, user_encodings=["utf-8", "cp1252", "latin-1"])
    return str(found.original_encoding)


def as_utf8(sample: bytes) -> bytes:
    """The start of a file, for matching against patterns. It may end inside a character."""
    if sample.isascii():
        return sample
    return sample.decode(encoding_of(sample), "replace").encode().removeprefix(codecs.BOM_UTF8)


class TextFile:
    """`encoding` is the one that was named, or is settled by the first bytes beyond ASCII."""

    def __init__(self, location: Location, encoding: str | None = None) -> None:
        self.location, self.encoding = location, encoding

    def blocks(self, size: int, advance: Advance | None = None) -> Generator[bytes, None, None]:
        """Yield about `size` bytes at a time, ending in a newline that is outside quotes.

        `advance` is told how many more of the stored bytes have been read.
        """
        held, has_newlines, has_bare_returns = bytearray(), False, False
        for index, piece in enumerate(self._pieces(size, advance)):
            if index == 0:
                piece = self._checked_start(piece)
            has_newlines = has_newlines or b"\n" in piece
            has_bare_returns = has_bare_returns or (not has_newlines and b"\r" in piece[:-1])
            piece = piece.replace(b"\r", b"\n") if has_bare_returns else piece
            if (stop := piece.rfind(b"\n") + 1) == 0:
                held += piece
                Limit.LINE.check(len(held), self.location)
                continue
            block = b"".join((held, memoryview(piece)[:stop]))
            end = _outside_quotes(block)
            held = bytearray(block[end:] + piece[stop:])
            yield block[:end]
        if held := held.rstrip(b"\x1a\0"):  # DOS's end-of-file mark
            yield bytes(held if held.endswith(b"\n") else held + b"\n")

    def lines(self) -> Iterator[str]:
        for block in self.blocks(2**16):
            yield from (line.decode() for line in block.splitlines())

    def _checked_start(self, piece: bytes) -> bytes:
        if b"\0" in piece[:4096].rstrip(b"\0"):
            raise BigridgeError(
                f"{self.location} is in no format that bigridge reads. Use delimited text, "
                "Parquet, Zarr, HDF5, .npy, .npz, PLINK, VCF, BGEN or AnnData; or, if it is text "
                "such as utf-16-le, name its --encoding."
            )
        return piece.removeprefix(codecs.BOM_UTF8)

    def _pieces(self, size: int, advance: Advance | None) -> Iterator[bytes]:
        decoder, told = None, 0
        with unpacked_and_stored(self.location.container, self.location.inner) as (file, stored):
            try:
                while piece := file.read(size):
                    if self.encoding is None and not piece.isascii():
                        if not piece[-1:].isascii() and b"\0" not in piece:
                            piece += file.readline(size)  # so as not to end inside a character
                        self.encoding = encoding_of(piece)
                    if self.encoding:
                        decoder = decoder or codecs.getincrementaldecoder(self.encoding)()
                    yield decoder.decode(piece).encode() if decoder else piece
                    if advance:
                        advance(stored.tell() - told)
                        told = stored.tell()
            except (LookupError, UnicodeError) as error:
                raise BigridgeError(
                    f"Cannot read {self.location} as {self.encoding} ({error}). Save it as UTF-8, "
                    "or name its --encoding."
                ) from error


def after_lines(blocks: Iterable[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *skipped, block = block.split(b"\n", count)
            count -= len(skipped)
        if block:
            yield block


def _outside_quotes(block: bytes) -> int:
    """The last line end with an even number of quotes before it, or else the block's end."""
    stop, quotes = len(block), block.count(b'"') if b'"' in block else 0
    while quotes % 2 and stop:
        start = block.rfind(b"\n", 0, stop - 1) + 1
        quotes -= block.count(b'"', start, stop)
        stop = start
    return stop or len(block)


def whole_lines(file: IO[bytes], size: int, location: Location) -> bytes:
    """The next `size` bytes, and the rest of the line that they end in."""
    start, rest = file.read(size), file.readline(Limit.LINE.most + 1)
    Limit.LINE.check(len(rest), location)
    return start + rest
