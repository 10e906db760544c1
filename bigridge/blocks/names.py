"""Names of columns: made on demand, and found in spite of stray spaces and letter case."""

import operator
import unicodedata
import zlib
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from bigridge.errors import BigridgeError, did_you_mean, listing

_REPEATED = -1
_NAME_BYTES = 72  # a string's header and padding, and the pointer to it
_SAMPLED_NAMES = 100


class LazyNames(Sequence[str]):
    """Names that follow a rule. As strings, they would take more room than their columns' sums."""

    @abstractmethod
    def between(self, start: int, stop: int) -> Iterator[str]: ...

    @overload
    def __getitem__(self, key: int) -> str: ...

    @overload
    def __getitem__(self, key: slice) -> tuple[str, ...]: ...

    def __getitem__(self, key: int | slice) -> str | tuple[str, ...]:
        if not isinstance(key, slice):
            position = range(len(self))[key]
            return next(self.between(position, position + 1))
        start, stop, step = key.indices(len(self))
        if step == 1:
            return tuple(self.between(start, max(start, stop)))
        return tuple(self[position] for position in range(start, stop, step))

    def __iter__(self) -> Iterator[str]:
        return self.between(0, len(self))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple | LazyNames):
            return NotImplemented
        return len(self) == len(other) and all(map(operator.eq, self, other))

    def __hash__(self) -> int:
        return hash(tuple(self))


class NumberedNames(LazyNames):
    """x0, x1 and so on."""

    def __init__(self, count: int) -> None:
        self._count = count

    def __len__(self) -> int:
        return self._count

    def between(self, start: int, stop: int) -> Iterator[str]:
        return (f"x{position}" for position in range(start, stop))


def listed(names: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(names)


def held_name_bytes(names: Sequence[str] | None) -> int:
    """About what they take as Python strings, if that is what they are."""
    if not names or isinstance(names, LazyNames):
        return 0
    sample = _sample(names)
    return len(names) * (_NAME_BYTES + sum(map(len, sample)) // len(sample))


def name_index(names: Sequence[str], compact: bool = False) -> Any:
    """As a pandas index. A `compact` one is held by Arrow, as all are from pandas 3 on."""
    import pandas as pd
    import pyarrow as pa

    if not compact:
        return pd.Index(list(names), name="name")
    # Name by name, so that they are never all Python's strings at once.
    text, edges = bytearray(), np.zeros(len(names) + 1, np.int64)
    for end, name in enumerate(names, 1):
        text += name.encode()
        edges[end] = len(text)
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(text)]
    array = pa.Array.from_buffers(pa.large_string(), len(names), buffers)
    return pd.Index(pd.arrays.ArrowStringArray(pa.chunked_array([array])), name="name")


def name_index_bytes(names: Sequence[str], compact: bool = False) -> int:
    sample = _sample(names)
    each = name_index(sample, compact).memory_usage(deep=True) / len(sample)
    # Python's strings are padded, and their pointers are copied from a list.
    return int(len(names) * (each if compact else each + 16))


def _sample(names: Sequence[str]) -> Sequence[str]:
    return names[:: max(1, len(names) // _SAMPLED_NAMES)]


def folded(name: str) -> str:
    """A name as it is compared everywhere: without regard to case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def shared_names(first: Sequence[str] | None, second: Sequence[str] | None) -> set[str]:
    """The folded names that both have. It makes no set of the longer, which may be a million."""
    shorter, longer = sorted((first or (), second or ()), key=len)
    return set(map(folded, shorter)).intersection(map(folded, longer)) if shorter else set()


def are_same_names(first: Sequence[str] | None, second: Sequence[str] | None) -> bool:
    """Whether two tables have the same named columns, in any order and letter case."""
    if not (first and second) or len(first) != len(second):
        return False
    return first == second or sorted(map(folded, first)) == sorted(map(folded, second))


def have_other_columns(first: Sequence[str] | None, second: Sequence[str] | None) -> bool:
    """Whether two tables differ in most of their names, and so cannot go one below the other."""
    if not (first and second) or first == second:
        return False
    return 2 * len(shared_names(first, second)) <= min(len(first), len(second))


class NameIndex:
    """An exact match wins; otherwise one that differs only in spaces and case.

    Given the `only` names that will be asked for, it keeps no entry for the others.
    """

    def __init__(self, names: Sequence[str], label: str, only: Iterable[str] | None = None) -> None:
        self._names, self._label = names, label
        self._only = None if only is None else set(only)
        self._exact = _positions(names, self._only)

    @cached_property
    def _loose(self) -> dict[str, int]:
        only = None if self._only is None else set(map(folded, self._only))
        return _positions(map(folded, self._names), only)

    def __contains__(self, name: object) -> bool:
        return name in self._exact or folded(str(name)) in self._loose

    def find_all(self, wanted: Sequence[str], noun: str = "columns") -> list[int]:
        if absent := [name for name in wanted if name not in self]:
            hint = did_you_mean(absent[0], self._names[:10_000]) or "Add or rename them."
            raise BigridgeError(
                f"{self._label} lacks the {noun} {listing(absent)}. It has "
                f"{listing(self._names)}. {hint}"
            )
        found = [
            self._exact[name] if name in self._exact else self._loose[folded(name)]
            for name in wanted
        ]
        counts = Counter(found)
        pairs = zip(wanted, found, strict=True)
        if unclear := [name for name, at in pairs if at == _REPEATED or counts[at] > 1]:
            raise BigridgeError(
                f"Cannot match the {noun} of {self._label} by name, since "
                f"{listing(dict.fromkeys(unclear))} would name more than one. Give them distinct "
                "names."
            )
        return found


def _positions(names: Iterable[str], only: set[str] | None) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        if only is None or name in only:
            positions[name] = _REPEATED if name in positions else position
    return positions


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
