"""Run a job over blocks on Dask: this process's threads, or a `distributed` cluster."""

from __future__ import annotations

import copy
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import dask.threaded

from bigridge.arrays import Floats, spans
from bigridge.reduce.blas import blas_threads
from bigridge.reduce.progress import progress_bar
from bigridge.reduce.resources import Resources

_RUNS_PER_THREAD = 4
_BLOCKS_PER_RUN = 64
_MAX_RUNS = 1024
_MERGE_FAN_IN = 4
_INLINE_JOB_BYTES = 4 * 2**20


class Mergeable(Protocol):
    def absorb(self, other: Self) -> None:
        """Add in the statistics of the blocks that follow."""


@dataclass
class Total:
    """The simplest statistics: an array that adds."""

    value: Floats

    def absorb(self, other: Total) -> None:
        self.value += other.value


Item = TypeVar("Item")
Result = TypeVar("Result")
Statistics = TypeVar("Statistics", bound=Mergeable)
Job = Callable[[Iterable[Item]], Result]
"""Works through a run of consecutive blocks. It must pickle, and read the blocks itself."""


@dataclass(frozen=True)
class Executor:
    """Runs at most `tasks` jobs at once in each process, with the remaining cores given to BLAS.

    Runs are fixed beforehand and merged in order, so the same call gives the same bits.
    """

    resources: Resources
    tasks: int
    title: str

    def fold(self, job: Job[Item, Statistics], blocks: Sequence[Item]) -> Statistics:
        """The merged statistics of all blocks."""
        with progress_bar(self.title, len(blocks), self.resources.progress) as advance:
            if self.resources.client:
                return self._fold_on_cluster(job, blocks, advance)
            return _merge(*self._run_on_threads(job, _split(blocks, self.tasks), advance))

    def stream(
        self, job: Job[Item, list[Result]], blocks: Sequence[Item], at_once: int | None = None
    ) -> Iterator[Result]:
        """Each block's result, in order, holding no more than `at_once` of them."""
        client = self.resources.client
        shipped = _ship(client, job) if client else None
        with progress_bar(self.title, len(blocks), self.resources.progress) as advance:
            for wave in spans(len(blocks), max(1, at_once or len(blocks))):
                if client:
                    parts = self._map_on_cluster(shipped, blocks[wave], advance)
                else:
                    parts = self._run_on_threads(job, _split(blocks[wave], self.tasks), advance)
                while parts:
                    yield from parts.pop(0)

    def _run_on_threads(
        self, job: Job[Item, Result], runs: list[Sequence[Item]], advance: Callable[[int], None]
    ) -> list[Result]:
        abandoned = threading.Event()

        def watched(run: Sequence[Item]) -> Iterator[Item]:
            for block in run:
                if abandoned.is_set():
                    raise CancelledError
                yield block
                advance(1)

        graph = {f"run-{index}": (partial(job, watched(run)),) for index, run in enumerate(runs)}
        threads = max(1, self.resources.threads // len(runs))
        with blas_threads(threads), ThreadPoolExecutor(len(runs)) as pool:
            try:
                return list(dask.threaded.get(graph, list(graph), pool=pool, chunksize=1))
            finally:
                abandoned.set()  # after an error or Ctrl-C, the other runs stop at their next block

    def _fold_on_cluster(
        self, job: Job[Item, Statistics], blocks: Sequence[Item], advance: Callable[[int], None]
    ) -> Statistics:
        parts, receipts = self._cluster_runs(_ship(self.resources.client, job), blocks)
        while len(parts) > 1:
            groups = spans(len(parts), _MERGE_FAN_IN)
            parts = [dask.delayed(_merge_copy)(*parts[group]) for group in groups]
        total: Statistics = self._compute(parts, receipts, advance)[0]
        return copy.deepcopy(total)  # it may be a read-only buffer, or a worker's own object

    def _map_on_cluster(
        self, job: Any, blocks: Sequence[Item], advance: Callable[[int], None]
    ) -> list[Any]:
        return self._compute(*self._cluster_runs(job, blocks), advance)

    def _cluster_runs(self, job: Any, blocks: Sequence[Item]) -> tuple[list[Any], list[Any]]:
        """Lazy results, and a small receipt for each, so that progress does not pin the results."""
        busy = _RUNS_PER_THREAD * self.resources.threads * self.resources.processes
        runs = _split(blocks, min(_MAX_RUNS, max(busy, len(blocks) // _BLOCKS_PER_RUN)))
        parts = [dask.delayed(_run_on_worker)(job, _Opaque(run)) for run in runs]
        return parts, [
            dask.delayed(_receipt)(*pair) for pair in zip(parts, map(len, runs), strict=True)
        ]

    def _compute(
        self, wanted: list[Any], receipts: list[Any], advance: Callable[[int], None]
    ) -> list[Any]:
        from distributed import as_completed

        client = self.resources.client
        futures = client.compute([*wanted, *receipts], optimize_graph=False)
        try:
            for receipt in as_completed(futures[len(wanted) :], loop=client.loop):
                advance(receipt.result())
            return list(client.gather(futures[: len(wanted)]))
        finally:
            client.cancel(futures)


def read_ahead(
    read: Callable[[Item], Result], blocks: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Yield each block with its data, while another thread reads the next one."""
    remaining = iter(blocks)
    with ThreadPoolExecutor(1) as reader:
        pending = [(block, reader.submit(read, block)) for block in itertools.islice(remaining, 1)]
        while pending:
            block, data = pending[0][0], pending.pop()[1].result()
            pending = [
                (ahead, reader.submit(read, ahead)) for ahead in itertools.islice(remaining, 1)
            ]
            yield block, data


class _Opaque:
    """Hides a value from Dask, which would search it for nested tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _split(blocks: Sequence[Item], count: int) -> list[Sequence[Item]]:
    count = min(count, len(blocks))
    edges = [len(blocks) * index // count for index in range(count + 1)]
    return [blocks[start:stop] for start, stop in itertools.pairwise(edges)]


def _ship(client: Any, job: Callable[..., Any]) -> Any:
    """Send the job once, not with each task: in the graph if small, else straight to workers."""
    import cloudpickle

    sizes: list[int] = []
    header = cloudpickle.dumps(
        job, protocol=5, buffer_callback=lambda data: sizes.append(data.raw().nbytes)
    )
    if len(header) + sum(sizes) <= _INLINE_JOB_BYTES:
        return dask.delayed(_Opaque(job), traverse=False)
    return client.scatter(_Opaque(job), broadcast=True, hash=False)


def _run_on_worker(job: _Opaque, run: _Opaque) -> Any:
    with blas_threads(1):
        return job.value(run.value)


def _receipt(_: object, count: int) -> int:
    return count


def _merge(total: Statistics, *others: Statistics) -> Statistics:
    for other in others:
        total.absorb(other)
    return total


def _merge_copy(first: Statistics, *others: Statistics) -> Statistics:
    # The scheduler may run a task again, so its inputs must stay as they are.
    return _merge(copy.deepcopy(first), *others)
