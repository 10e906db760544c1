"""Tell, without a pass, whether an input is still what it was: in an earlier run, or in this."""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bigridge.blocks.source import Source
from bigridge.blocks.views import stored_parts
from bigridge.errors import BigridgeError, without_secrets
from bigridge.thresholds import thresholds

Buffer: TypeAlias = bytes | memoryview

_PIECE_CELLS = 2**20
_SAMPLES, _SAMPLE_BYTES = 16, 2**14
_WRITTEN = ("st_size", "st_mtime_ns")


def identity(source: Source) -> str:
    """A digest of the address and the content, which any machine would find for the same data.

    Files and lazy arrays that are large give only samples, with their times or their `version`.
    """
    address, paths = source.address(), sorted(set(source.paths))
    places = [without_secrets(text) for text in json.dumps(address).split('"')]
    digest = hashlib.sha256(repr([source.shape, source.dtype.str, places]).encode())
    is_stored = address and paths
    evidence: Iterable[Buffer]
    if is_stored and _are_small(paths):
        evidence = [content_digest(paths).encode()]
    elif not is_stored and (source.saved_by_copy or _is_small(source)):
        evidence = _values(source, list)
    else:
        versions = sorted(part.version() for part in stored_parts(source))
        digest.update(repr([versions, stamp(paths, _WRITTEN)]).encode())
        evidence = _some_bytes(paths) if is_stored else _values(source, _a_few)
    for piece in evidence:
        digest.update(piece)
    return digest.hexdigest()


def content_digest(paths: Iterable[Path]) -> str:
    """A digest of the name and all the bytes of each file, also in folders."""
    digest = hashlib.sha256()
    for name in _files_in(paths):
        with suppress(FileNotFoundError), open(name, "rb") as file:
            digest.update(os.fsencode(name) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def change_times(sources: Iterable[Source]) -> str:
    """A digest of what shows an edit that kept a large file's size and time. A copy has others."""
    paths = {path for each in sources if not _are_small(each.paths) for path in each.paths}
    return stamp(sorted(paths), ["st_ctime_ns"])


def stamp(paths: Iterable[Path], fields: Sequence[str] = (*_WRITTEN, "st_ctime_ns")) -> str:
    """A digest of the name and these fields of the status of each file, also in folders."""
    digest = hashlib.sha256()
    for file in _files_in(paths):
        with suppress(FileNotFoundError):
            status = os.stat(file)
            digest.update(ascii([file, *(getattr(status, name) for name in fields)]).encode())
    return digest.hexdigest()


def _files_in(paths: Iterable[Path | str]) -> Iterator[str]:
    """Yield each file, and those in each folder. There is no list: a store may have millions."""
    for path in paths:
        yield from _files(str(path)) if os.path.isdir(path) else [str(path)]


def _are_small(paths: Iterable[Path]) -> bool:
    sizes = (os.path.getsize(name) for name in _files_in(paths) if os.path.exists(name))
    return all(total <= thresholds.compared_bytes for total in itertools.accumulate(sizes))


def _is_small(source: Source) -> bool:
    def size(each: Source) -> int:
        cells = math.prod(each.shape)
        return each.sparse_bytes(*each.shape) if each.is_sparse else cells * each.dtype.itemsize

    return max(size(source), sum(map(size, stored_parts(source)))) <= thresholds.compared_bytes


def _values(source: Source, choose: Callable[[list[slice]], list[slice]]) -> Iterator[Buffer]:
    if not source.is_sparse:
        axis = source.long_axis
        for piece in choose(source.cut(axis, _PIECE_CELLS // max(1, source.shape[1 - axis]) + 1)):
            yield np.ascontiguousarray(source.read_along(axis, piece).swapaxes(0, axis)).data
        return
    axis = source.compressed_axis
    yield bytes([axis])  # or a square matrix would pass for its transpose
    for piece in choose(source.cut_sparse(axis, _PIECE_CELLS)):
        block = source.read_sparse_along(axis, piece)
        yield from (np.ascontiguousarray(each).data for each in (block.indptr, block.indices))
        yield np.ascontiguousarray(block.data).data


def _some_bytes(paths: Sequence[Path]) -> Iterator[Buffer]:
    """Pieces from all over a file, or of files from all over a store."""
    step = max(1, sum(1 for _ in _files_in(paths)) // _SAMPLES)
    for name in itertools.islice(_files_in(paths), 0, None, step):
        with suppress(OSError), open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            for start in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
                file.seek(start)
                yield file.read(_SAMPLE_BYTES)


def _a_few(pieces: list[slice]) -> list[slice]:
    return pieces if len(pieces) < 3 else [pieces[0], pieces[len(pieces) // 2], pieces[-1]]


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


def _state(path: Path) -> str:
    # Another file may be moved here, with the same size and time.
    return stamp([path], _WRITTEN) + str(path.stat().st_ino if path.exists() else "")


def _files(folder: str) -> Iterator[str]:
    """In the order of their paths, with no list of them all: a store may have millions."""
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            if entry.is_dir(follow_symlinks=False):
                yield from _files(entry.path)
            elif entry.is_file():
                yield entry.path
