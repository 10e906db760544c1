"""A summary's way back to its training data, which a loaded one opens only when it must."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from bigridge.arrays import Index, Record
from bigridge.blocks.dataset import Dataset, RowReader, RowValues
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import ROWS, Address, Source
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import Ids
from bigridge.formats.rechunk import best_copy
from bigridge.inputs.opener import Opener

Entry: TypeAlias = Source | Address | None
"""A source that is open, at an address, or out of reach."""

_USERS_TEXT = ("levels", "na", "delimiter")  # parts of an address in which "/" is no path


@dataclass
class TrainingData:
    """The sources of a dataset, and how to run passes over them.

    Attributes:
        entries: By role: "x", "y", and any of "covariates" and "weights".
        shape: Of X.
        held: All but X, once a route has asked for them whole. They are then never read again.
        ids: Of X's rows, or their record.
        index: Of X, if it was a frame.
    """

    entries: dict[str, Entry]
    shape: tuple[int, int]
    runtime: Runtime
    held: RowValues | None = None
    ids: Ids | Record | None = None
    index: Index | None = None

    @classmethod
    def stacked(cls, parts: Sequence[TrainingData], axis: int, shape: tuple[int, int]) -> Self:
        """Of merged summaries. Side by side, they have all but X in common."""
        first = parts[0]
        entries = dict(first.entries)
        roles = [role for part in parts for role in part.entries] if axis == ROWS else ["x"]
        for role in dict.fromkeys(roles):
            # Only weights can be absent from some parts and present in others.
            pieces = [
                part.entries.get(role, ArraySource(np.broadcast_to(1.0, part.shape[0]), role))
                for part in parts
            ]
            entries[role] = None if None in pieces else {"stack": pieces, "axis": axis}
        ids = first.ids
        if axis == ROWS:  # those that were saved as addresses are not worth reading for this
            ids = Ids.end_to_end(
                [each.ids if isinstance(each.ids, Ids) else None for each in parts]
            )
        return cls(entries, shape, first.runtime, first.held, ids)

    @property
    def is_open(self) -> bool:
        """Whether its rows can be read without opening anything."""
        return all(isinstance(entry, Source) for entry in self.entries.values())

    def source(self, role: str) -> Source:
        name = "X" if role == "x" else role
        flag = " (--training-x)" if role == "x" else ""
        remedy = f"Say where it is with bigridge.load(path, {name}=...){flag}."
        entry = self.entries[role]
        if entry is None:
            raise BigridgeError(
                f"This needs the training {name}, which had no path to save. {remedy}"
            )
        try:
            found = self.entries[role] = Opener(self.runtime, "X").reopen(entry)
        except BigridgeError as error:
            raise BigridgeError(f"This needs the training {name}. {error} {remedy}") from error
        if found.shape[0] != self.shape[0] or (role == "x" and found.shape != self.shape):
            raise changed_source(f"{found.label} has shape {found.shape}, and X had {self.shape}")
        return best_copy(found)

    def dataset(self) -> Dataset:
        return Dataset(**{role: self.source(role) for role in self.entries})

    def row_ids(self) -> Ids | None:
        if isinstance(self.ids, dict):
            self.ids = Opener(self.runtime, "X").reopen_ids(self.ids)
        return self.ids

    def row_values(self) -> RowValues:
        if self.held is None:
            self.held = RowReader(self.dataset()).read(slice(0, self.shape[0]))
        return self.held

    def row_sources(self, single_response: bool) -> dict[str, Source]:
        """y, and any covariates and weights: those that are held, or else the originals."""
        if self.held is None:
            return {role: self.source(role) for role in self.entries if role != "x"}
        responses, covariates, weights, _ = self.held
        arrays = {"y": responses[:, 0] if single_response else responses}
        if covariates.shape[1]:
            arrays["covariates"] = covariates
        if (weights != 1).any():
            arrays["weights"] = weights
        return {role: ArraySource(values, role) for role, values in arrays.items()}

    def forgotten(self) -> TrainingData:
        """Holding no source alive."""
        return replace(self, entries=dict.fromkeys(self.entries), ids=None, index=None)

    def paths(self) -> Iterator[Path]:
        """The local inputs, so that no output replaces them."""
        return _paths_in(self.entries)


def changed_source(difference: str) -> BigridgeError:
    return BigridgeError(
        f"The training data has changed since it was summarised: {difference}. Summarise it "
        "again, or point bigridge.load at the original."
    )


def _paths_in(entry: object) -> Iterator[Path]:
    if isinstance(entry, Source):
        yield from entry.paths
    elif isinstance(entry, str) and Path(entry).is_absolute():
        yield Path(entry)
    elif isinstance(entry, dict):
        yield from _paths_in([inner for key, inner in entry.items() if key not in _USERS_TEXT])
    elif isinstance(entry, list | tuple):
        for inner in entry:
            if not isinstance(inner, int):  # a selection may list a million indices
                yield from _paths_in(inner)
