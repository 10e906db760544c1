"""A pass on a `distributed` cluster whose workers may join and leave.

The blocks go out in batches, two at a time. Each is a small graph that ends in a tree of merges,
so the scheduler never holds much, and a lost worker costs part of one batch.
"""

from __future__ import annotations

import copy
import io
import math
import os
import pickle
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker, get_worker, wait

from bigridge.arrays import spans, split_evenly
from bigridge.blocks.source import Source
from bigridge.engine.ledger import Ledger, Sum
from bigridge.engine.progress import Advance
from bigridge.engine.resources import DEFAULT_SHARE, Resources
from bigridge.engine.workers import WorkerWatch
from bigridge.errors import BigridgeError
from bigridge.files import Scratch
from bigridge.numerics.threads import blas_threads

_BATCH_SECONDS = 20.0
_RUNS_PER_THREAD = 2
_BATCH_GROWTH = 4
_MERGE_FAN_IN = 4
_ATTEMPTS = 4
_POLL_SECONDS = 2.0
_INLINE_JOB_BYTES = 4 * 2**20


Futures: TypeAlias = "list[Future[object]]"  # older Dask cannot subscript it


class RemotePass:
    def __init__(
        self, client: Client, job: Callable[..., object], resources: Resources, tasks: int
    ) -> None:
        self._client = client
        size, paths = _inspect(job)
        self._work = _Work(job, paths, resources.memory // tasks, resources.fixed_budget)
        self._is_large = size > _INLINE_JOB_BYTES
        self._watch = WorkerWatch(self._client)
        self._ship()

    def fold(self, blocks: Sequence[object], ledger: Ledger[Sum], advance: Advance) -> None:
        flying: deque[tuple[Sequence[object], Futures]] = deque()
        sent, per_run, last = 0, 1, time.monotonic()
        try:
            while flying or sent < len(blocks):
                while len(flying) < 2 and sent < len(blocks):
                    # Batches shrink towards the end, so that the workers finish together.
                    runs = self._n_runs()
                    size = max(runs, min(runs * per_run, (len(blocks) - sent) // 2))
                    batch = blocks[sent : sent + size]
                    flying.append((batch, self._submit(batch, merge=True, priority=-sent)))
                    sent += len(batch)
                batch, futures = flying.popleft()
                # It may be a read-only buffer, or a worker's own object.
                ledger.commit(copy.deepcopy(self._gather(batch, futures, merge=True)[0]), batch)
                advance(len(batch))
                seconds, last = time.monotonic() - last, time.monotonic()
                wanted = ledger.interval if math.isfinite(ledger.interval) else _BATCH_SECONDS
                growth = min(_BATCH_GROWTH, wanted / max(seconds, 1e-3))
                per_run = max(1, int(len(batch) / runs * growth))
        finally:
            self._client.cancel([future for _, futures in flying for future in futures])

    def map(self, blocks: Sequence[object], advance: Advance) -> list[Any]:
        """Each run's result."""
        results = []
        for part in spans(len(blocks), 64 * self._n_runs()):
            futures = self._submit(blocks[part], merge=False)
            results += self._gather(blocks[part], futures, merge=False)
            advance(len(blocks[part]))
        return results

    def hold(self, blocks: Sequence[object], size: int) -> Futures:
        """Leave each run's results, `size` bytes in all, on its worker, as another job's blocks."""
        runs = split_evenly(blocks, self._n_runs())
        parts = [dask.delayed(_hold)(self._shipped, _Run(run), size // len(runs)) for run in runs]
        return list(self._client.compute(parts, optimize_graph=False))

    def _n_runs(self) -> int:
        return _RUNS_PER_THREAD * max(1, sum(self._client.nthreads().values()))

    def _ship(self) -> None:
        """Send the job once, not with each task: in the graph if small, else to the workers."""
        if not self._is_large:
            self._shipped = dask.delayed(self._work, traverse=False)
            return
        self._watch.wait_for_one()
        self._shipped = self._client.scatter(self._work, broadcast=True, hash=False)

    def _submit(self, blocks: Sequence[object], merge: bool, priority: int = 0) -> Futures:
        are_held = isinstance(blocks[0], Future)
        runs = blocks if are_held else map(_Run, split_evenly(blocks, self._n_runs()))
        parts = [dask.delayed(_run)(self._shipped, run) for run in runs]
        while merge and len(parts) > 1:
            groups = spans(len(parts), _MERGE_FAN_IN)
            parts = [dask.delayed(_merge)(*parts[group]) for group in groups]
        return list(self._client.compute(parts, optimize_graph=False, priority=priority))

    def _gather(self, blocks: Sequence[object], futures: Futures, merge: bool) -> list[Any]:
        """The results. A batch that dies with its workers is sent again whole, and counted once."""
        for attempt in range(_ATTEMPTS):
            try:
                if attempt:
                    self._ship()
                    futures = self._submit(blocks, merge)
                return self._wait(futures)
            except (KilledWorker, CancelledError) as error:
                lost = error
                if self._client.status != "running":
                    break
        raise BigridgeError(
            f"The cluster keeps losing this pass ({lost}). If workers run out of memory, lower "
            "memory= (--memory); if out of time, raise the walltime. "
            f"{self._watch.where_to_look()}"
        ) from lost

    def _wait(self, futures: Futures) -> list[Any]:
        while True:
            try:
                with self._client.as_current():
                    wait(futures, timeout=_POLL_SECONDS)
            except TimeoutError:
                self._watch.check()
            else:
                return list(self._client.gather(futures))


class _Run:
    """Hides a list of blocks from Dask, which would search it for nested tasks."""

    def __init__(self, blocks: Sequence[object], size: int = 0) -> None:
        self.blocks, self._size = blocks, size

    def __sizeof__(self) -> int:
        """Dask sends a task to its data only if it knows the data to be large."""
        return self._size


class _Work:
    """A job, with what a worker must check before it starts."""

    def __init__(
        self, job: Callable[..., object], paths: set[Path], task_bytes: int, budget: int | None
    ) -> None:
        self.job, self.paths, self.task_bytes, self.budget = job, paths, task_bytes, budget
        self.name = uuid.uuid4().hex


_gates: weakref.WeakValueDictionary[tuple[str, str], threading.Semaphore] = (
    weakref.WeakValueDictionary()
)
_gates_lock = threading.Lock()


def _run(work: _Work, run: _Run) -> Any:
    worker = get_worker()
    # An absent Zarr chunk reads as zeros, so an absent store must be caught before any read.
    for path in work.paths:
        if not os.path.exists(path):
            raise BigridgeError(
                f"The worker at {worker.address} cannot see {path}. Keep the data, and the "
                "scratch folder (DASK_TEMPORARY_DIRECTORY), on a file system that all workers "
                "share."
            )
    threads, limit = worker.state.nthreads, worker.memory_manager.memory_limit
    memory = work.budget or (int(limit * DEFAULT_SHARE) if limit else threads * work.task_bytes)
    slots = min(threads, max(1, memory // work.task_bytes))
    with _gates_lock:
        gate = _gates.setdefault((work.name, worker.address), threading.Semaphore(slots))
    with gate, blas_threads(threads // slots, on_worker=True):
        return work.job(run.blocks)


def _hold(work: _Work, run: _Run, size: int) -> _Run:
    return _Run(_run(work, run), size)


def _merge(first: Sum, *others: Sum) -> Sum:
    total = copy.deepcopy(first)  # the scheduler may run a task again, so its inputs must stay
    for other in others:
        total.absorb(other)
    return total


def _inspect(job: Callable[..., object]) -> tuple[int, set[Path]]:
    """The pickled size of a job, and the paths that it will read."""
    paths: set[Path] = set()
    buffers: list[pickle.PickleBuffer] = []

    class Inspector(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> object:
            if isinstance(value, Scratch):
                paths.add(value.path)
            elif isinstance(value, Source) and value.reads_its_paths:
                paths.update(value.paths)
            return super().reducer_override(value)

    header = io.BytesIO()
    Inspector(header, protocol=5, buffer_callback=buffers.append).dump(job)
    return header.tell() + sum(buffer.raw().nbytes for buffer in buffers), paths
