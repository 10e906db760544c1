"""A summary's way back to its training data, which a loaded one opens only when it must."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from bigridge.errors import BigridgeError
from bigridge.inputs.opening import reopen
from bigridge.reduce.rechunk import best_copy
from bigridge.reduce.resources import Runtime
from bigridge.sources.base import Address, Source
from bigridge.sources.dataset import Dataset


class Training:
    """The sources of a dataset by role ("x", "y", ...): open, at an address, or out of reach."""

    def __init__(
        self, sources: dict[str, Source | Address | None], shape: tuple[int, int], runtime: Runtime
    ) -> None:
        self._sources, self._shape, self._runtime = dict(sources), shape, runtime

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

    def entries(self) -> dict[str, Source | Address | None]:
        return dict(self._sources)

    def paths(self) -> Iterator[Path]:
        """The local inputs, so that no output replaces them."""
        for entry in self._sources.values():
            if isinstance(entry, Source):
                yield from entry.paths()
            elif entry is not None:
                yield from address_paths(entry)


def address_paths(address: Address) -> Iterator[Path]:
    if isinstance(address, str):
        if Path(address).is_absolute():
            yield Path(address)
        return
    for value in address.values():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, str | dict):
                yield from address_paths(inner)


def changed_source(difference: str) -> BigridgeError:
    return BigridgeError(
        f"The training data has changed since it was summarised: {difference}. "
        "Summarise it again, or point bigridge.load at the original."
    )
