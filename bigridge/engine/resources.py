"""The memory and cores that a pass may use, and who does the work."""

from __future__ import annotations

import math
import sys
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bigridge.engine.allowances import core_allowance, memory_allowance
from bigridge.engine.workers import WorkerWatch, promised_workers
from bigridge.errors import BigridgeError
from bigridge.files import PathLike

if TYPE_CHECKING:
    from distributed import Client

DEFAULT_SHARE = 0.5
UNLIMITED = 2**60

TRIFLE_BYTES = 16 * 10**6

reserved_bytes: ContextVar[int] = ContextVar("reserved_bytes", default=0)
"""What the operations in progress have set aside in this process."""


@dataclass(frozen=True)
class Resources:
    """What one pass can count on.

    Attributes:
        memory: Bytes of working memory in each process that runs tasks.
        threads: Threads in each such process.
        processes: How many such processes there are now.
        client: The `distributed.Client` that runs the tasks; None for this process's threads.
        progress: Whether to draw a progress bar; None to draw one only for a person.
        fixed_budget: The caller's budget, if any; otherwise each worker goes by its own limit.
        held: How much of `memory` is taken by the results of earlier passes, or reserved.
    """

    memory: int
    threads: int
    processes: int = 1
    client: Client | None = None
    progress: bool | None = None
    fixed_budget: int | None = None
    held: int = 0

    @property
    def free(self) -> int:
        return max(0, self.memory - self.held)

    @property
    def limit(self) -> int:
        """What a step may take before it is refused. No summary is left useless for a trifle."""
        return max(self.free, TRIFLE_BYTES) if self.held else self.free

    @property
    def for_passes(self) -> Resources:
        """Passes do not crawl for the sake of a budget that is a trifle, or is already spent."""
        if self.memory <= TRIFLE_BYTES:
            return replace(self, held=min(self.held, self.memory // 2))
        return replace(self, held=0) if self.held >= self.memory else self


@dataclass(frozen=True)
class Runtime:
    """How the caller wants passes run. It is resolved at each pass, since clients come and go."""

    memory: int | str | None = None
    client: Client | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        if self.memory is not None:
            parse_memory(self.memory)
        if self.client is not None and not _is_running(self.client):
            raise BigridgeError(
                f"client={self.client!r} is not a running distributed.Client. Pass one, or None "
                "to use threads."
            )

    def local(self, held: int = 0) -> Resources:
        """This process's share."""
        memory, held = self._budget(memory_allowance()), held + reserved_bytes.get()
        return Resources(memory, core_allowance(), progress=self.progress, held=held)

    def for_pass(self, portable: bool, held: int = 0) -> Resources:
        """The cluster's share if there is one that can read the data, else this process's."""
        client, start = self.active_client(), promised_workers.get()
        if client is None and portable and start:
            client = start()
        if client is None or not portable:
            return self.local(held)
        # An adaptive cluster asks for no worker until it has work.
        if not getattr(getattr(client, "cluster", None), "_adaptive", None):
            WorkerWatch(client).wait_for_one()
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        return Resources(
            self._budget(min(limits, default=memory_allowance())),
            threads=max((worker["nthreads"] for worker in workers), default=1),
            processes=max(1, len(workers)),
            client=client,
            progress=self.progress,
            fixed_budget=None if self.memory is None else parse_memory(self.memory),
        )

    def before_workers(self) -> Runtime:
        """For a first plan, which neither starts workers nor waits for any."""
        has_workers = self.active_client() or promised_workers.get()
        return _BeforeWorkers(self.memory) if has_workers else self

    def active_client(self) -> Client | None:
        if _is_running(self.client):
            return self.client
        if "distributed" not in sys.modules:
            return None
        try:
            return sys.modules["distributed"].default_client()
        except ValueError:
            return None

    def _budget(self, allowance: int) -> int:
        return int(allowance * DEFAULT_SHARE) if self.memory is None else parse_memory(self.memory)

    def __reduce__(self) -> tuple[object, ...]:
        return Runtime, (self.memory, None, self.progress)  # a client belongs to its process


class _BeforeWorkers(Runtime):
    """Plans as if the workers, which nobody has seen yet, had all the memory that they may."""

    def for_pass(self, portable: bool, held: int = 0) -> Resources:
        return Resources(self._budget(UNLIMITED), threads=1) if portable else self.local(held)


def parse_memory(memory: int | str) -> int:
    import dask.utils

    try:
        size = dask.utils.parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size <= 0:
        raise BigridgeError(f'memory={memory!r} is not a size. Write it like "400MB" or "2GB".')
    return size


def format_bytes(size: float) -> str:
    """Three significant digits, rounded up so that the text is enough as a budget."""
    unit = min(4, max(0, int(math.log10(max(size, 1))) // 3))
    value = size / 1000**unit
    digits = 2 - int(math.log10(max(value, 1)))
    rounded = math.ceil(round(value * 10**digits, 9)) / 10**digits
    return f"{rounded:g}{('B', 'kB', 'MB', 'GB', 'TB')[unit]}"


def _is_running(client: object) -> bool:
    return hasattr(client, "submit") and getattr(client, "status", None) == "running"
