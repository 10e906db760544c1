"""A pass on a `distributed` cluster whose workers may join and leave."""

from __future__ import annotations

import io
import pickle
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
from distributed import Client, Future, KilledWorker, wait

from bigridge.arrays import spans, split_evenly
from bigridge.blocks.source import Source
from bigridge.engine.copies import CallersFile, OtherFileError, callers_files
from bigridge.engine.on_worker import Run, Work, run_and_hold, run_job
from bigridge.engine.progress import Advance
from bigridge.engine.resources import Resources
from bigridge.engine.workers import WorkerWatch
from bigridge.errors import BigridgeError
from bigridge.files import Scratch

_RUNS_PER_THREAD = 2
_ATTEMPTS = 4
_POLL_SECONDS = 1.0
_INLINE_JOB_BYTES = 4 * 2**20

AnyFuture: TypeAlias = "Future[Any]"  # older Dask cannot subscript it


class RemotePass:
    """Sends a job to the workers once, and then runs of its blocks. A lost run is sent again.

    `tasks` run at once on each worker, in `peak` bytes.
    """

    def __init__(
        self, job: Callable[..., object], resources: Resources, tasks: int, peak: int = 0
    ) -> None:
        assert resources.client
        self.client: Client = resources.client
        size, files, scratch = _inspect(job)
        budget = resources.fixed_budget
        self.work = Work(job, files, scratch, resources.memory // tasks, peak, budget)
        self._is_large, self._watch = size > _INLINE_JOB_BYTES, WorkerWatch(self.client)
        self._flying: dict[AnyFuture, tuple[int, AnyFuture]] = {}  # its number, and its work
        self._tasks: dict[int, tuple[Any, ...]] = {}
        self._losses = Counter[int]()
        self._ship()

    @property
    def n_runs(self) -> int:
        """How many keep every worker busy."""
        return _RUNS_PER_THREAD * max(1, sum(self.client.nthreads().values()))

    @property
    def running(self) -> Collection[int]:
        """The numbers of the tasks that were started, and have not yet been `finished`."""
        return self._tasks.keys()

    def map(self, blocks: Sequence[object], advance: Advance) -> list[Any]:
        """Each run's result."""
        results: dict[int, Any] = {}
        try:
            for part in spans(len(blocks), 64 * self.n_runs):
                for number, run in enumerate(split_evenly(blocks[part], self.n_runs), len(results)):
                    self.start(number, run_job, Run(run))
                while self.running:
                    results.update(self.finished())
                advance(len(blocks[part]))
        finally:
            self.cancel()
        return [results[number] for number in sorted(results)]

    def hold(self, blocks: Sequence[object], size: int) -> list[AnyFuture]:
        """Leave each run's results, `size` bytes in all, on its worker, as another job's blocks."""
        runs = split_evenly(blocks, self.n_runs)
        return [self._submit(run_and_hold, Run(run), size // len(runs)) for run in runs]

    def start(self, number: int, function: Callable[..., object], *arguments: object) -> None:
        """Have some worker call `function` with the work and the arguments."""
        self._tasks[number] = function, *arguments
        self._flying[self._submit(function, *arguments)] = number, self._shipped

    def finished(self) -> Iterator[tuple[int, Any]]:
        """Yield the number and the result of each task that has ended, after a short wait."""
        with suppress(TimeoutError, CancelledError), self.client.as_current():
            wait(list(self._flying), timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
        if not (ended := [future for future in self._flying if future.done()]):
            self._watch.check()
        for future in ended:
            number, work = self._flying.pop(future)
            try:
                result = future.result(timeout=_POLL_SECONDS)
            except TimeoutError:  # it has just been lost, and Dask runs it again
                self._flying[future] = number, work
            except (KilledWorker, CancelledError, OtherFileError) as error:
                self._start_again(number, error, is_stale=work is not self._shipped)
            else:
                del self._tasks[number]
                future.release()  # or Dask would run it again if its worker were lost
                yield number, result

    def cancel(self) -> None:
        self.client.cancel(list(self._flying))

    def _start_again(self, number: int, error: BaseException, is_stale: bool) -> None:
        """`is_stale` says that the work has been sent anew since this task was given it."""
        self._losses[number] += 1
        if self._losses[number] == _ATTEMPTS or self.client.status != "running":
            raise BigridgeError(
                f"The cluster keeps losing this pass ({error}). If workers run out of memory, "
                "lower memory= (--memory); if out of time, raise the walltime. "
                f"{self._watch.where_to_look()}"
            ) from error
        if isinstance(error, OtherFileError) and not all(each.digest for each in self.work.files):
            for file in self.work.files:  # a worker that has copied one has likely copied all
                file.read_whole()
            is_stale = False
        if not is_stale:
            self._ship()
        self.start(number, *self._tasks[number])

    def _submit(self, function: Callable[..., object], *arguments: object) -> AnyFuture:
        return self.client.submit(function, self._shipped, *arguments, pure=False)

    def _ship(self) -> None:
        """Send the job once, not with each task: to the scheduler if small, else to the workers."""
        if self._is_large:
            self._watch.wait_for_one()
            self._shipped = self.client.scatter(self.work, broadcast=True, hash=False)
        else:
            self._shipped = self.client.submit(_itself, self.work, pure=False)


def _itself(work: Work) -> Work:
    return work


def _inspect(job: Callable[..., object]) -> tuple[int, list[CallersFile], list[Path]]:
    """The pickled size of a job; and the files, and the scratch folders, that it will read."""
    files: list[CallersFile] = []
    scratch: list[Path] = []
    buffers: list[pickle.PickleBuffer] = []

    class Inspector(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> object:
            if isinstance(value, Scratch):
                scratch.append(value.path)
            elif isinstance(value, Source):
                files.extend(callers_files(value))
            return super().reducer_override(value)

    header = io.BytesIO()
    Inspector(header, protocol=5, buffer_callback=buffers.append).dump(job)
    return header.tell() + sum(buffer.raw().nbytes for buffer in buffers), files, scratch
