"""The bytes of a file or of a zip's member, whatever their compression."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from bigridge.errors import BigridgeError
from bigridge.files import PathLike

SAMPLE_BYTES = 2**16
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def _open_zstd(file: IO[bytes]) -> IO[bytes]:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(file, "zstd"))


_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


@contextmanager
def unpacked(path: PathLike, member: str = "") -> Iterator[IO[bytes]]:
    with unpacked_and_stored(path, member) as (file, _):
        yield file


@contextmanager
def unpacked_and_stored(path: PathLike, member: str = "") -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield the unpacked file, and the stored one, whose `tell` runs up to `stored_size`."""
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(open(path, "rb"))
            if member:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(member))
            stored, head = file, file.peek(10)
            for mark, decompress in _DECOMPRESSORS.items():
                if re.match(mark, head):
                    file = stack.enter_context(decompress(file))
            yield file, stored
    except _DAMAGE as error:
        where = f"{path}/{member}" if member else path
        raise BigridgeError(f"Cannot read {where} ({error}). Check that it is complete.") from error


def stored_size(path: PathLike, member: str = "") -> int:
    if not member:
        return os.path.getsize(path)
    with zipfile.ZipFile(path) as archive:
        return archive.getinfo(member).file_size


def sample_of(path: PathLike, member: str = "") -> bytes:
    with unpacked(path, member) as file:
        return file.read(SAMPLE_BYTES)
