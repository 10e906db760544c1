"""Find one column by name, in a table that may have a million."""

import zlib
from collections.abc import Sequence

import numpy as np

from bigridge.blocks.names import NameIndex, folded


class NameLookup:
    """Answers as a `NameIndex` does, in 12 bytes a name where its dictionaries take 200."""

    def __init__(self, names: Sequence[str], label: str) -> None:
        self._names, self._label = names, label
        hashes = np.fromiter(map(_hash, names), np.uint32, len(names))
        self._order = np.argsort(hashes)
        self._hashes = hashes[self._order]

    def __contains__(self, name: str) -> bool:
        return bool(self._alike(name))

    def find(self, name: str) -> int:
        # If there is none, the error tells of all the names.
        places = self._alike(name) or range(len(self._names))
        (found,) = NameIndex([self._names[at] for at in places], self._label).find_all([name])
        return places[found]

    def _alike(self, name: str) -> list[int]:
        """The places of the names that differ from it at most in spaces and case."""
        code = np.uint32(_hash(name))
        run = slice(self._hashes.searchsorted(code), self._hashes.searchsorted(code, "right"))
        return [at for at in self._order[run].tolist() if folded(self._names[at]) == folded(name)]


def _hash(name: str) -> int:
    """Python's own differs from one process to the next."""
    return zlib.crc32(folded(name).encode(errors="replace"))
