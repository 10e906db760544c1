"""Find columns by name, forgiving stray spaces and letter case."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

from bigridge.errors import BigridgeError, did_you_mean, listing

_REPEATED = -1


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class NameIndex:
    """An exact match wins; otherwise one that differs only in spaces and case."""

    def __init__(self, names: Sequence[str], label: str) -> None:
        self._names, self._label = names, label
        self._exact = _positions(names)

    @cached_property
    def _loose(self) -> dict[str, int]:
        return _positions(map(folded, self._names))

    def __contains__(self, name: str) -> bool:
        return name in self._exact or folded(name) in self._loose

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


def _positions(names: Iterable[str]) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        positions[name] = _REPEATED if name in positions else position
    return positions
