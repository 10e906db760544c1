"""Tell, without a pass, whether an input is still what it was: in an earlier run, or in this."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from bigridge.arrays import Block
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError

_PIECE_CELLS = 2**20


def identity(source: Source) -> str:
    """A digest of the files' sizes and times; of all values in memory; else of a few blocks."""
    address = source.address()
    digest = hashlib.sha256(json.dumps([source.shape, source.dtype.str, address]).encode())
    paths = sorted(set(source.paths))
    for stamp in (stamp for path in paths for stamp in _stamps(path)):
        digest.update(stamp)
    if address and paths:
        return digest.hexdigest()
    for values in _sparse_values(source) if source.is_sparse else _dense_values(source):
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _dense_values(source: Source) -> Iterator[Block]:
    axis = source.long_axis
    pieces = source.cut(axis, max(1, _PIECE_CELLS // max(1, source.shape[1 - axis])))
    return (source.read_along(axis, piece) for piece in _sampled(source, pieces))


def _sparse_values(source: Source) -> Iterator[Block]:
    axis = source.compressed_axis
    yield np.array([axis])  # or a square matrix would pass for its transpose
    for piece in _sampled(source, source.cut_sparse(axis, _PIECE_CELLS)):
        block = source.read_sparse_along(axis, piece)
        yield from (block.indptr, block.indices, block.data)


def _sampled(source: Source, pieces: list[slice]) -> list[slice]:
    if not pieces or source.saved_by_copy:
        return pieces
    return [pieces[at] for at in sorted({0, len(pieces) // 2, len(pieces) - 1})]


class InputWatch:
    """Remembers files and folders as they are now, to show later that they stayed so."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._states = {path: _state(path) for path in dict.fromkeys(paths)}

    def verify(self) -> None:
        for path, before in self._states.items():
            if _state(path) != before:
                raise BigridgeError(
                    f"{path} was changed, replaced or removed while it was being read, so the "
                    "result would mix two versions of the data. Restore it, and run again."
                )


def _state(path: Path) -> bytes:
    digest = hashlib.sha256()
    with suppress(OSError):  # another file may have been moved here, with the same size and time
        digest.update(str(path.stat().st_ino).encode())
    for stamp in _stamps(path):
        digest.update(stamp)
    return digest.digest()


def _stamps(path: Path) -> Iterator[bytes]:
    """The name, size and time of the file, or of each one in the folder."""
    for file in _files(str(path)) if path.is_dir() else [str(path)]:
        with suppress(FileNotFoundError):
            status = os.stat(file)
            yield f"{file} {status.st_size} {status.st_mtime_ns}".encode(errors="replace")


def _files(folder: str) -> Iterator[str]:
    """In the order of their paths, with no list of them all: a store may have millions."""
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            if entry.is_dir(follow_symlinks=False):
                yield from _files(entry.path)
            elif entry.is_file():
                yield entry.path
