"""Many passes over the same blocks, which stay in memory or on the workers if there is room."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

from bigridge.engine.budget import comfortable
from bigridge.engine.executor import Job
from bigridge.engine.ledger import Sum
from bigridge.engine.schedule import Schedule
from bigridge.engine.tiles import read_ahead
from bigridge.errors import BigridgeError

_UNEVENNESS = 1.5  # Dask gives some workers more than their share


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Loaded = TypeVar("Loaded", bound=Sized)

Loader: TypeAlias = Callable[[], Callable[[slice], Loaded]]
"""Gives each run of blocks the function that reads them. It must pickle."""


def kept_bytes(schedule: Schedule, size: int) -> int:
    """How much each process keeps of blocks that take `size` in all. Workers keep all or none."""
    resources = schedule.resources
    room = max(0, comfortable(resources.free, resources) - schedule.peak)
    if not resources.client:
        return min(size, room)
    share = min(size, int(_UNEVENNESS * size / resources.processes))
    return share if share <= room else 0


class RepeatedPass(Generic[Loaded]):
    """`size` is about that of all the blocks once loaded, or 0 if none is worth keeping."""

    def __init__(
        self, loader: Loader[Loaded], blocks: Sequence[slice], schedule: Schedule, size: int
    ) -> None:
        self._loader, self._blocks, self._size = loader, blocks, size
        self.form, self._room = schedule.form, kept_bytes(schedule, size)
        self._schedule = replace(schedule, peak=schedule.peak + self._room)
        self._kept: dict[int, Loaded] = {}
        self._lock = threading.Lock()
        self._on_workers: list[Any] = []

    def take_over(self, earlier: Self) -> None:
        """Keep what another plan of the same pass kept, as far as its blocks and the room allow."""
        if earlier._blocks != self._blocks:
            return
        if self._schedule.resources.client and self._room:
            self._on_workers = earlier._on_workers
        for start, loaded in earlier._kept.items():
            self._keep(start, loaded)

    def fold(self, job: Job[Loaded, Sum], title: str) -> Sum:
        executor, resources = self._schedule.executor(title), self._schedule.resources
        if not resources.client:
            return executor.fold(partial(_on_loaded, job, self._remembering), self._blocks)
        if self._room:
            try:
                return executor.fold(job, self._held())
            except BigridgeError:
                if not self._is_lost():
                    raise
        return executor.fold(partial(_on_loaded, job, self._loader), self._blocks)

    def _remembering(self) -> Callable[[slice], Loaded]:
        read = self._loader()

        def remembered(block: slice) -> Loaded:
            if block.start in self._kept:
                return self._kept[block.start]
            loaded = read(block)
            self._keep(block.start, loaded)
            return loaded

        return remembered

    def _keep(self, start: int, loaded: Loaded) -> None:
        with self._lock:
            if loaded.nbytes <= self._room:
                self._kept[start], self._room = loaded, self._room - loaded.nbytes

    def _held(self) -> list[Any]:
        """The loaded runs, as futures. Dask reads again those of a worker that has gone."""
        from bigridge.engine.remote import RemotePass  # distributed is slow to import

        if not self._on_workers or self._is_lost():
            resources, job = self._schedule.resources, partial(_on_loaded, list, self._loader)
            remote = RemotePass(job, resources, self._schedule.tasks)
            self._on_workers = remote.hold(self._blocks, self._size)
        return self._on_workers

    def _is_lost(self) -> bool:
        """As they are when the last worker that had an array from memory has gone."""
        return any(future.status in ("cancelled", "error") for future in self._on_workers)


def _on_loaded(
    job: Callable[[Iterator[Loaded]], Any], loader: Loader[Loaded], blocks: Iterable[slice]
) -> Any:
    return job(loaded for _, loaded in read_ahead(loader(), blocks))
