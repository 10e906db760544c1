"""A summary's way back to its training data, which a loaded one opens only when it must."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from bigridge.arrays import Index, Record
from bigridge.blocks.dataset import Dataset, RowReader, RowValues
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import ROWS, Address, Source
from bigridge.blocks.views import Stack
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import Ids
from bigridge.formats.rechunk import best_copy
from bigridge.inputs.opener import Opener

Entry: TypeAlias = Source | Address | None
"""A source that is open, at an address, or out of reach."""

_USERS_TEXT = ("levels", "na", "delimiter")  # parts of an address in which "/" is no path

logger = logging.getLogger(__name__)


@dataclass
class TrainingData:
    """The sources of a dataset, and how to run passes over them.

    Attributes:
        entries: By role: "x", "y", and any of "covariates" and "weights".
        shape: Of X.
        held: All but X, once a route has asked for them whole. They are then never read again.
        ids: Of X's rows, or their record.
        index: Of X, if it was a standard.
        protected: The files that sources depended on when they were last open.
        is_needed: Whether results read X for more than its rows, as standard errors by solves do.
    """

    entries: dict[str, Entry]
    shape: tuple[int, int]
    runtime: Runtime
    held: RowValues | None = None
    ids: Ids | Record | None = None
    index: Index | None = None
    protected: tuple[Path, ...] = ()
    is_needed: bool = False

    @classmethod
    def stacked(cls, parts: Sequence[TrainingData], axis: int, shape: tuple[int, int]) -> Self:
        """The training data of merged summaries. Parts side by side have all but X in common."""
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
        protected = tuple(path for part in parts for path in part.protected)
        return cls(entries, shape, first.runtime, first.held, ids, protected=protected)

    @property
    def is_open(self) -> bool:
        """Whether its rows can be read without opening anything."""
        return all(isinstance(entry, Source) for entry in self.entries.values())

    @property
    def has_addresses(self) -> bool:
        """Whether X can be found again from another process."""
        return self.lasting(lambda _: None).entries["x"] is not None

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
        yield from self.protected
        yield from _paths_in(self.entries)

    def lasting(self, copied: Callable[[Source], Entry]) -> TrainingData:
        """What outlives this process: addresses, and copies of what is needed and has none."""

        def kept(entry: Entry, is_needed: bool, even_lazy: bool = False) -> Entry:
            if isinstance(entry, Stack) and entry.address() is None and not even_lazy:
                entry = {"stack": entry.parts, "axis": entry.axis}
            if isinstance(entry, dict) and "stack" in entry:
                parts = [kept(part, is_needed, even_lazy) for part in entry["stack"]]
                return {**entry, "stack": parts} if all(parts) else None
            if not isinstance(entry, Source):
                return entry
            if is_needed and (entry.saved_by_copy or (even_lazy and entry.address() is None)):
                return copied(entry)
            return None if entry.saved_by_copy else entry.address()

        # A summary that holds the rest needs only X, and is of little use without it.
        # Any other needs all or nothing.
        needs_only_x = self.held is not None
        entries = {"x": kept(self.entries["x"], needs_only_x or self.is_needed)}
        needs_others = bool(entries["x"]) and not needs_only_x
        for role, entry in self.entries.items():
            if role != "x":
                entries[role] = kept(entry, needs_others, even_lazy=True)
        ids = self.ids if needs_only_x or entries["x"] else None  # of use only with their rows
        record, paths = ids.record() if isinstance(ids, Ids) else ids, dict.fromkeys(self.paths())
        return replace(self, entries=entries, ids=record, index=None, protected=tuple(paths))

    def __getstate__(self) -> Record:
        """A pickle holds what a saved file does: no scratch copy, and no rows that it can spare."""
        return vars(self.lasting(self._in_memory))

    def __deepcopy__(self, memo: dict[int, object]) -> TrainingData:
        return replace(self, entries=dict(self.entries))  # sources are never written to

    def _in_memory(self, source: Source) -> Source:
        whole = tuple(slice(0, length) for length in source.shape)
        if source.density < 1:
            return Opener(self.runtime, source.label).open(source.read_sparse(*whole)).matrix()
        return ArraySource(source.read().reshape(source.stored_shape), source.label)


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


def changed_source(difference: str) -> BigridgeError:
    return BigridgeError(
        f"The training data has changed since it was summarised: {difference}. Summarise it "
        "again, or point bigridge.load at the original."
    )


def warn_of_rows(subject: str) -> None:
    """Say that what is being written is as personal as the data."""
    logger.warning(
        "%s holds the data of individual rows. Share it only as you would the data; a fit holds "
        "none by default.",
        subject,
    )
