"""The memory and cores that this job may use, and who does the work."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dask.config
import dask.system
import dask.utils
import psutil

from bigridge.errors import BigridgeError
from bigridge.files import PathLike

if TYPE_CHECKING:
    from distributed import Client

DEFAULT_SHARE = 0.5
DEFAULT_WORKER_TIMEOUT = "6h"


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
        held: How much of `memory` the results of earlier passes already take.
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
        """What a pass should keep to. Half is always left to it, since tiny blocks crawl."""
        return max(self.memory - self.held, self.memory // 2)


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
        memory = self._budget(memory_allowance())
        return Resources(memory, core_allowance(), progress=self.progress, held=held)

    def for_pass(self, portable: bool, held: int = 0) -> Resources:
        """The cluster's share if there is one that can read the data, else this process's."""
        client = self.active_client()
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


class WorkerWatch:
    """Gives up when a cluster has had no workers for Dask's `bigridge.worker-timeout` setting."""

    def __init__(self, client: Client) -> None:
        self._client, self._last_seen = client, time.monotonic()

    def check(self) -> bool:
        """Whether there is a worker now."""
        if self._client.nthreads():
            self._last_seen = time.monotonic()
            return True
        timeout = dask.config.get("bigridge.worker-timeout", DEFAULT_WORKER_TIMEOUT)
        patience = dask.utils.parse_timedelta(timeout)
        if time.monotonic() - self._last_seen > patience:
            raise BigridgeError(
                f"No worker has connected for {patience:g} s. The jobs may be queued (raise "
                "--worker-timeout), failing, or unable to reach this machine (set `interface`, or "
                f"use --shard and merge). {self.where_to_look()}"
            )
        return False

    def wait_for_one(self) -> None:
        while not self.check():
            time.sleep(0.1)

    def where_to_look(self) -> str:
        logs = getattr(getattr(self._client, "cluster", None), "new_spec", None) or {}
        folder = logs.get("options", {}).get("log_directory")
        return f"The workers' logs are in {folder}." if folder else "See the workers' logs."


def parse_memory(memory: int | str) -> int:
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


def core_allowance() -> int:
    """Cores under affinity, cgroups and Slurm, or Dask's `num_workers` setting."""
    cores = dask.system.cpu_count()
    granted = int(os.environ.get("SLURM_CPUS_PER_TASK") or cores)
    return int(dask.config.get("num_workers", None) or min(cores, granted))


def memory_allowance() -> int:
    """The least of the machine's memory and the limits that cgroups and Slurm put on this job."""
    return int(min([psutil.virtual_memory().total, *cgroup_limits(), *_slurm_limits()]))


def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Memory limits of this process's cgroup and of those above it, in versions 1 and 2."""
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root = mount / "memory" if controllers else mount
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with suppress(OSError, ValueError):  # no such level here, or "max"
                yield int((root / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    per_node = int(os.environ.get("SLURM_MEM_PER_NODE") or 0)
    per_cpu = int(os.environ.get("SLURM_MEM_PER_CPU") or 0)
    if megabytes := per_node or per_cpu * core_allowance():
        yield megabytes * 2**20


def _is_running(client: object) -> bool:
    return hasattr(client, "submit") and getattr(client, "status", None) == "running"
