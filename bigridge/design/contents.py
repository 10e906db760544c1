"""What went into a summary, so that none of it is added again."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Block, Floats, spans
from bigridge.formats.annotated import Ids
from bigridge.formats.ids import keys_of
from bigridge.inputs.recipe import Recipe

_IDS_AT_ONCE = 2**14


class Piece(NamedTuple):
    """The `length` rows, or columns, that one pass read, or that one merge joined.

    Attributes:
        signature: A few mixtures of their moments, which no format or chunking changes.
        paths: The files that they came from.
    """

    length: int
    signature: Floats
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Contents:
    """What a summary's statistics do not show of where they came from.

    Attributes:
        pieces: Those that were merged to make it, along the axis of its statistics.
        files: A digest of each file of X that it has all the rows of, taken with that of its y.
        file_names: One for each of those.
        id_digests: Sorted, of the ids that are no longer at hand; None if none is known.
    """

    pieces: list[Piece] = field(default_factory=list)
    files: tuple[str, ...] = ()
    file_names: tuple[str, ...] = ()
    id_digests: Block | None = None

    @classmethod
    def of(cls, recipe: Recipe) -> Contents:
        """Those of one pass. A store in a folder has no one time of change, and is not listed."""
        x, y = recipe.paths("x"), recipe.paths("y")
        if not recipe.takes_every_row or "y" not in recipe.described:
            return cls()
        groups = [[own, *(y[at : at + 1] if len(y) == len(x) else y)] for at, own in enumerate(x)]
        found = {_digest(each): each[0] for each in groups if all(map(_file_of, each))}
        return cls(files=tuple(found), file_names=tuple(found.values()))

    @classmethod
    def joined(cls, parts: Sequence[Contents]) -> Contents:
        digests = [part.id_digests for part in parts if part.id_digests is not None]
        return cls(
            [piece for part in parts for piece in part.pieces],
            tuple(digest for part in parts for digest in part.files),
            tuple(name for part in parts for name in part.file_names),
            np.sort(np.concatenate(digests)) if digests else None,
        )


def id_digests(ids: Ids) -> Block:
    """A 64-bit digest of each id that is not missing, in the order of the rows."""
    from pandas.util import hash_array

    keys = keys_of(ids).drop_null()

    def pieces() -> Iterator[Block]:
        yield np.empty(0, np.uint64)
        for span in spans(len(keys), _IDS_AT_ONCE):
            yield hash_array(np.array(keys[span].to_pylist(), object), categorize=False)

    return np.concatenate(list(pieces()))


def _file_of(place: str) -> os.stat_result | None:
    """The status of the file that is at this place, or that has an array of this name."""
    file = next((each for each in (Path(place), *Path(place).parents) if each.is_file()), None)
    return file.stat() if file else None


def _digest(places: Sequence[str]) -> str:
    times = [(each.st_size, each.st_mtime_ns) for each in filter(None, map(_file_of, places))]
    return hashlib.sha256(ascii([list(map(os.path.realpath, places)), times]).encode()).hexdigest()
