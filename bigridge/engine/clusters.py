"""Start Dask workers: as batch jobs through dask-jobqueue, or as local processes."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask.config
import dask.utils
from distributed import Client

from bigridge.engine.batch_cluster import batch_cluster
from bigridge.engine.cluster_settings import ClusterConfig
from bigridge.engine.local_cluster import local_cluster
from bigridge.engine.progress import phase
from bigridge.engine.workers import DEFAULT_WORKER_TIMEOUT, IDLE_SECONDS, WorkerWatch
from bigridge.errors import BigridgeError, require_count


@contextmanager
def start_cluster(
    config: ClusterConfig | None = None,
    *,
    workers: int = 1,
    adaptive: bool = False,
    timeout: str | float = DEFAULT_WORKER_TIMEOUT,
) -> Iterator[Client]:
    """Start workers, yield a client for them that passes then use, and stop them afterwards.

    Connections use TLS with credentials made for the occasion, since whoever reaches a scheduler
    can run code as its owner.

    Args:
        config: A YAML file or a mapping like {"slurm": {"cores": 8, "memory": "32GB"}}, with the
            arguments of dask-jobqueue's cluster for "slurm", "pbs", "sge" or "lsf". None starts
            processes on this machine, on loopback.
        workers: How many worker processes. Jobs that end are replaced.
        adaptive: Take `workers` as the most, and follow the load.
        timeout: How long to wait while there are no workers at all.
    """
    workers = require_count("workers", workers, 1)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"bigridge.worker-timeout": checked_timeout(timeout)}))
        starting = local_cluster(workers) if config is None else batch_cluster(config)
        with phase(f"Starting workers: {workers:,}"):
            cluster = stack.enter_context(starting)
        if config is not None or adaptive:
            cluster.adapt(
                minimum=1 if adaptive else workers, maximum=workers, wait_count=IDLE_SECONDS
            )
        client = stack.enter_context(Client(cluster))
        WorkerWatch(client).wait_for_one()
        yield client


@contextmanager
def connect(address: str, timeout: str | float = DEFAULT_WORKER_TIMEOUT) -> Iterator[Client]:
    """A client for a scheduler that is already running, named by its address or its file."""
    try:
        client = Client(scheduler_file=address) if os.path.isfile(address) else Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise BigridgeError(
            f"Cannot reach the scheduler {address} ({error}). Check the address, and Dask's TLS "
            "settings."
        ) from error
    with client, dask.config.set({"bigridge.worker-timeout": checked_timeout(timeout)}):
        yield client


def checked_timeout(timeout: str | float) -> float:
    try:
        return float(dask.utils.parse_timedelta(timeout))
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise BigridgeError(
            f'timeout={timeout!r} is not a time. Write it like "30m" or "2h".'
        ) from error
