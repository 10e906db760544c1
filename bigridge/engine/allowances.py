"""The cores and the memory that the system, cgroups, Slurm and ulimit allow this process."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import psutil

from bigridge.dask_settings import dask_setting
from bigridge.numerics.threads import blas_threads

if sys.platform != "win32":
    import resource

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def core_allowance() -> int:
    """Dask's `num_workers`; or else the cores under affinity, cgroups, Slurm and BLAS's limit."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    quotas = _system_limits(int(time.monotonic()))[1]
    least = min(cores, *quotas, _slurm_cores() or cores, blas_threads.allowed())
    return int(dask_setting("num_workers") or least)


def memory_allowance() -> int:
    """The least of the machine's memory and the limits on this job."""
    memory = _system_limits(int(time.monotonic()))[0]
    return int(min([memory, *_slurm_limits(), *_process_limits()]))


@lru_cache(1)
def _system_limits(second: int) -> tuple[int, list[int]]:
    """The least memory, and the quotas of cores. They take a dozen files, and every step asks."""
    return min([psutil.virtual_memory().total, *cgroup_limits()]), list(cgroup_cores())


def cgroup_limits(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> Iterator[int]:
    """Memory limits of this process's cgroup and of those above it, in versions 1 and 2.

    A process beyond `memory.high` is not killed, but is slowed to a crawl.
    """
    for folder in _cgroups("memory", membership, mount):
        for name in ("memory.limit_in_bytes", "memory.max", "memory.high"):
            with suppress(OSError, ValueError):  # no such level or version here, or "max"
                yield int((folder / name).read_text())


def cgroup_cores(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> Iterator[int]:
    """The same for their quotas of time, in whole cores."""
    for folder in _cgroups("cpu", membership, mount):
        for names in (["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _cgroups(controller: str, membership: Path, mount: Path) -> Iterator[Path]:
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, inner = mount / controller if controllers else mount, Path(group.lstrip("/"))
            yield from (root / folder for folder in (inner, *inner.parents))


def _slurm_cores() -> int:
    """Those that were granted; 0 outside a job."""
    return int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or 0)


def _slurm_limits() -> Iterator[int]:
    per_node = int(os.environ.get("SLURM_MEM_PER_NODE") or 0)
    per_cpu = int(os.environ.get("SLURM_MEM_PER_CPU") or 0)
    if megabytes := per_node or per_cpu * max(1, _slurm_cores()):
        yield megabytes * 2**20


def _process_limits() -> Iterator[int]:
    """ulimit's -v, -d and -m. Grid Engine and others limit a job's memory by the first."""
    if sys.platform != "win32":
        kinds = {"vms": resource.RLIMIT_AS, "data": resource.RLIMIT_DATA, "": resource.RLIMIT_RSS}
        for measure, kind in kinds.items():
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield max(1, limit - _taken_at_start(measure))


@cache
def _taken_at_start(measure: str) -> int:
    """Libraries map far more than they use. Measured once, so that all passes have one budget."""
    return int(getattr(psutil.Process().memory_info(), measure, 0))
