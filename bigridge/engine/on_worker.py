"""What a worker does in a pass: check its data, run tasks, and keep their sum until it is asked."""

from __future__ import annotations

import asyncio
import math
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from distributed import Worker, get_worker

from bigridge.arrays import Block, bytes_in
from bigridge.engine.copies import CallersFile, require_visible
from bigridge.engine.ledger import Ledger
from bigridge.engine.parcels import packed
from bigridge.engine.resources import DEFAULT_SHARE
from bigridge.numerics.threads import blas_threads

_KEEPING_SHARE = 0.6  # of a worker's limit. From there on, Dask spills what it can and then pauses
_ABANDONED_SECONDS = 24 * 3600


class Run:
    """Hides a list of blocks from Dask, which would search it for nested tasks."""

    def __init__(self, blocks: Sequence[object], size: int = 0) -> None:
        self.blocks, self._size = blocks, size

    def __sizeof__(self) -> int:
        """Dask sends a task to its data only if it knows the data to be large."""
        return self._size


@dataclass(eq=False, repr=False)
class Work:
    """A job, with what a worker must know to run it.

    Attributes:
        files, scratch: What the job reads.
        task_bytes: One task's share of the budget.
        peak: What all of a worker's running tasks take.
        budget: The caller's, if any; otherwise each worker goes by its own limit.
    """

    job: Callable[..., Any]
    files: Sequence[CallersFile]
    scratch: Sequence[Path]
    task_bytes: int
    peak: int
    budget: int | None
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


class Parcel(NamedTuple):
    """The `packed` sum of the `runs` with these numbers."""

    runs: set[int]
    content: Block


class Receipt(NamedTuple):
    """Says that a `worker` has done a run in so many `seconds`.

    Attributes:
        seconds_left: Until that worker retires.
        parcel: The run's sums, if the worker has no room to keep them.
    """

    worker: str
    seconds: float
    seconds_left: float
    parcel: Parcel | None


class _Unsent:
    """One worker's sum of the runs of one pass. Dask may repeat a task, so runs have numbers."""

    def __init__(self) -> None:
        self._ledger, self._runs = Ledger[Any](), set[int]()
        self._lock, self._is_closed = threading.Lock(), False
        self.touched = time.monotonic()

    def add(self, number: int, sums: Any) -> None:
        with self._lock:
            self.touched = time.monotonic()
            if not self._is_closed and number not in self._runs:
                self._ledger.commit(sums, ())
                self._runs.add(number)

    def take(self, is_last: bool) -> tuple[set[int], Any]:
        """Return the runs and their sum, and start again; or, with `is_last`, take no more."""
        with self._lock:
            taken = self._runs, self._ledger.total
            self._ledger, self._runs, self._is_closed = Ledger(), set(), is_last
        return taken


# Both are by the work's name and the worker's address, since workers may share a process.
_gates: weakref.WeakValueDictionary[tuple[str, str], threading.Semaphore] = (
    weakref.WeakValueDictionary()
)
_unsent: dict[tuple[str, str], _Unsent] = {}
_lock = threading.Lock()


def run_job(work: Work, run: Run) -> Any:
    worker = get_worker()
    require_visible(work.scratch, worker.address)
    for file in work.files:
        file.check(worker.address)
    threads, limit = worker.state.nthreads, worker.memory_manager.memory_limit
    memory = work.budget or (int(limit * DEFAULT_SHARE) if limit else threads * work.task_bytes)
    slots = min(threads, max(1, memory // work.task_bytes))
    with _lock:
        gate = _gates.setdefault((work.name, worker.address), threading.Semaphore(slots))
    with gate, blas_threads(threads // slots, on_worker=True):
        return work.job(run.blocks)


def run_and_hold(work: Work, run: Run, size: int) -> Run:
    """Run a job whose results, of `size` bytes, are to be another's blocks."""
    return Run(run_job(work, run), size)


def run_and_add(work: Work, run: Run, number: int) -> Receipt:
    """Run a job, and add its sums to those that this worker has not yet sent."""
    worker, start, parcel = get_worker(), time.monotonic(), None
    sums, limit = run_job(work, run), worker.memory_manager.memory_limit
    if limit and work.peak + bytes_in(sums) > _KEEPING_SHARE * limit:
        parcel = Parcel({number}, packed(sums))
    else:
        _unsent_of(work.name, worker).add(number, sums)
    left = (worker.lifetime or math.inf) - (time.time() - psutil.Process().create_time())
    return Receipt(worker.address, time.monotonic() - start, left, parcel)


async def send_sums(name: str, dask_worker: Worker) -> Parcel:
    """Give up what this worker has kept of the work of that name."""

    def take() -> Parcel:
        runs, total = _unsent_of(name, dask_worker).take(is_last=False)
        return Parcel(runs, packed(total))

    return await asyncio.to_thread(take)  # so that the worker's heartbeat goes on


async def drop_sums(name: str, dask_worker: Worker) -> None:
    """Forget what this worker has kept of a pass that was cut short, or has yet to add to it."""
    await asyncio.to_thread(_unsent_of(name, dask_worker).take, is_last=True)


def _unsent_of(name: str, worker: Worker) -> _Unsent:
    with _lock:
        oldest = time.monotonic() - _ABANDONED_SECONDS  # a caller that is killed clears nothing
        for key in [key for key, each in _unsent.items() if each.touched < oldest]:
            del _unsent[key]
        return _unsent.setdefault((name, worker.address), _Unsent())
