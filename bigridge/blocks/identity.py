"""Tell, without a pass, whether a source is still the one that an earlier run read."""

import hashlib
import json
from pathlib import Path

import numpy as np

from bigridge.blocks.source import Source

_PIECE_CELLS = 2**20


def identity(source: Source) -> str:
    """A digest of the files' sizes and times; of all values in memory; else of a few blocks."""
    address = source.address()
    digest = hashlib.sha256(json.dumps([source.shape, source.dtype.str, address]).encode())
    paths = sorted(set(source.paths))
    if address and paths:
        for file in (file for path in paths for file in _files(path)):
            status = file.stat()
            digest.update(f"{file} {status.st_size} {status.st_mtime_ns}".encode(errors="replace"))
        return digest.hexdigest()
    axis = source.long_axis
    pieces = source.cut(axis, max(1, _PIECE_CELLS // max(1, source.shape[1 - axis])))
    if pieces and not source.saved_by_copy:
        pieces = [pieces[at] for at in sorted({0, len(pieces) // 2, len(pieces) - 1})]
    for piece in pieces:
        digest.update(np.ascontiguousarray(source.read_along(axis, piece)).data)
    return digest.hexdigest()


def _files(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
