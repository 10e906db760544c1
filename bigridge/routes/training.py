"""A summary's way back to its training data, which a loaded one opens only when it must."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import ROWS, Address, Source
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.formats.opener import reopen
from bigridge.formats.rechunk import best_copy


class TrainingData:
    """The sources of a dataset by role ("x", "y", ...): open, at an address, or out of reach."""

    def __init__(
        self, sources: dict[str, Source | Address | None], shape: tuple[int, int], runtime: Runtime
    ) -> None:
        self._sources, self._shape, self._runtime = dict(sources), shape, runtime

    @classmethod
    def stacked(
        cls, parts: Sequence[TrainingData], axis: int, shape: tuple[int, int]
    ) -> TrainingData:
        """Of merged summaries. RoleColumns by side, they have all but X in common."""
        sources = dict(parts[0]._sources)
        for role in (
            dict.fromkeys(role for part in parts for role in part._sources)
            if axis == ROWS
            else ["x"]
        ):
            # Only weights can be absent from some parts and present in others.
            entries = [
                part._sources.get(role, ArraySource(np.broadcast_to(1.0, part._shape[0]), role))
                for part in parts
            ]
            sources[role] = (
                {"stack": entries, "axis": axis}
                if all(each is not None for each in entries)
                else None
            )
        return cls(sources, shape, parts[0]._runtime)

    def source(self, role: str) -> Source:
        name = "X" if role == "x" else role
        flag = " (--training-x)" if role == "x" else ""
        remedy = f"Say where it is with bigridge.load(path, {name}=...){flag}."
        found = self._sources[role]
        if found is None:
            raise BigridgeError(
                f"This needs the training {name}, which had no path to save. {remedy}"
            )
        if not isinstance(found, Source):
            try:
                found = self._sources[role] = reopen(found, self._runtime)
            except BigridgeError as error:
                raise BigridgeError(f"This needs the training {name}. {error} {remedy}") from error
        if found.shape[0] != self._shape[0] or (role == "x" and found.shape != self._shape):
            raise changed_source(f"{found.label} has shape {found.shape}, and X had {self._shape}")
        return best_copy(found)

    def dataset(self) -> Dataset:
        return Dataset(**{role: self.source(role) for role in self._sources})

    def forgotten(self) -> TrainingData:
        """Holding no data alive."""
        return TrainingData(dict.fromkeys(self._sources), self._shape, self._runtime)

    def with_sides(self, sides: dict[str, Source | None]) -> TrainingData:
        present = {role: source for role, source in sides.items() if source}
        return TrainingData({"x": self._sources["x"], **present}, self._shape, self._runtime)

    def entries(self) -> dict[str, Source | Address | None]:
        return dict(self._sources)

    def paths(self) -> Iterator[Path]:
        """The local inputs, so that no output replaces them."""
        return address_paths(list(self._sources.values()))


def address_paths(entry: Any) -> Iterator[Path]:
    if isinstance(entry, Source):
        yield from entry.paths()
    elif isinstance(entry, str) and Path(entry).is_absolute():
        yield Path(entry)
    elif isinstance(entry, dict | list | tuple):
        for inner in entry.values() if isinstance(entry, dict) else entry:
            if not isinstance(inner, int):
                yield from address_paths(inner)


def changed_source(difference: str) -> BigridgeError:
    return BigridgeError(
        f"The training data has changed since it was summarised: {difference}. Summarise it "
        "again, or point bigridge.load at the original."
    )
