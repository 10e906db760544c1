"""Run a job over blocks on Dask: this process's threads, or a `distributed` cluster."""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from bigridge.arrays import Floats, Item, spans, split_evenly
from bigridge.engine.budget import projecting
from bigridge.engine.ledger import Ledger, Sum
from bigridge.engine.progress import Advance, progress_bar
from bigridge.engine.resources import Resources
from bigridge.numerics.threads import blas_threads

Result = TypeVar("Result")
Job = Callable[[Iterable[Item]], Result]
"""Works through a run of consecutive blocks. It must pickle, and read the blocks itself."""


@dataclass
class Total:
    """The simplest statistics: an array that adds."""

    value: Floats

    def absorb(self, other: Total) -> None:
        self.value += other.value


@dataclass(frozen=True)
class Executor:
    """Runs at most `tasks` jobs at once in each process, with the remaining cores given to BLAS.

    On threads, runs are fixed beforehand and merged in order, so that without a checkpoint the
    same call gives the same bits. Handing out blocks as threads come free would give that up, for
    about a tenth of a tall pass. `peak` is the pass's working memory in each process.
    """

    resources: Resources
    tasks: int
    title: str
    peak: int = 0

    def fold(
        self, job: Job[Item, Sum], blocks: Sequence[Item], ledger: Ledger[Sum] | None = None
    ) -> Sum:
        """The statistics of all blocks, merged with what the ledger already has."""
        ledger = ledger or Ledger()
        with self._running(blocks) as advance:
            if blocks and self.resources.client:
                from bigridge.engine.remote import RemotePass  # distributed is slow to import
                from bigridge.engine.remote_sums import RemoteSum

                remote = RemotePass(job, self.resources, self.tasks, self.peak)
                RemoteSum(remote, blocks, ledger, advance).add_to_ledger()
            elif math.isfinite(ledger.interval):
                self._on_threads(partial(_commit_as_you_go, job, ledger), blocks, advance)
            else:
                for part in self._on_threads(job, blocks, advance):
                    ledger.commit(part, ())
        return job([]) if ledger.total is None else ledger.total

    def stream(
        self, job: Job[Item, list[Result]], blocks: Sequence[Item], at_once: int | None = None
    ) -> Iterator[Result]:
        """The results in order, holding those of no more than `at_once` blocks."""
        with self._running(blocks) as advance:
            run: Callable[..., list[list[Result]]] = partial(self._on_threads, job)
            if self.resources.client:
                from bigridge.engine.remote import RemotePass

                run = RemotePass(job, self.resources, self.tasks).map
            for wave in spans(len(blocks), max(1, at_once or len(blocks))):
                parts = run(blocks[wave], advance)
                while parts:
                    yield from parts.pop(0)

    @contextmanager
    def _running(self, blocks: Sequence[Item]) -> Iterator[Advance]:
        with (
            projecting(self.title, self.peak, self.resources, is_pass=True),
            progress_bar(self.title, len(blocks), self.resources.progress) as advance,
        ):
            yield advance

    def _on_threads(
        self, job: Job[Item, Result], blocks: Sequence[Item], advance: Advance
    ) -> list[Result]:
        runs, abandoned = split_evenly(blocks, self.tasks), threading.Event()
        if not runs:
            return []

        def watched(run: Sequence[Item]) -> Iterator[Item]:
            for block in itertools.takewhile(lambda _: not abandoned.is_set(), run):
                yield block
                advance(1)

        tasks = [partial(job, watched(run)) for run in runs]
        threads = max(1, self.resources.threads // len(runs))
        with blas_threads(threads), ThreadPoolExecutor(len(runs)) as pool:
            try:
                return _compute(tasks, pool)
            finally:
                abandoned.set()  # after an error or Ctrl-C, the other runs stop at their next block


def _compute(tasks: Sequence[Callable[[], Result]], pool: ThreadPoolExecutor) -> list[Result]:
    if len(tasks) == 1:  # a small job is done before Dask would have loaded
        return [pool.submit(tasks[0]).result()]
    import dask.threaded

    graph = {f"run-{index}": (task,) for index, task in enumerate(tasks)}
    return list(dask.threaded.get(graph, list(graph), pool=pool, chunksize=1))


def _commit_as_you_go(job: Job[Item, Sum], ledger: Ledger[Sum], blocks: Iterable[Item]) -> None:
    """One task hands in its work at intervals while the others go on, so that none waits."""
    remaining = iter(blocks)

    def for_an_interval(taken: list[Item]) -> Iterator[Item]:
        deadline = time.monotonic() + ledger.interval
        yield taken[0]
        while time.monotonic() < deadline and (block := next(remaining, None)) is not None:
            taken.append(block)
            yield block

    for first in remaining:
        taken = [first]
        ledger.commit(job(for_an_interval(taken)), taken)
