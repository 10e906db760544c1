"""Start Dask workers: as batch jobs through dask-jobqueue, or as local processes."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security, SpecCluster

from bigridge.engine.cluster_settings import (
    NO_DASHBOARD,
    ClusterConfig,
    cluster_class_of,
    read_settings,
)
from bigridge.engine.resources import (
    DEFAULT_WORKER_TIMEOUT,
    WorkerWatch,
    core_allowance,
    memory_allowance,
)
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
        stack.enter_context(dask.config.set({"bigridge.worker-timeout": _checked_timeout(timeout)}))
        if config is None:
            cluster = _local_cluster(workers)
        else:
            cluster = _batch_cluster(*read_settings(config), stack)
        stack.enter_context(cluster)
        if config is not None or adaptive:
            cluster.adapt(minimum=1 if adaptive else workers, maximum=workers, wait_count=30)
        client = stack.enter_context(Client(cluster))
        WorkerWatch(client).wait_for_one()
        yield client


def job_script(config: ClusterConfig) -> str:
    """What `start_cluster` would submit for each job. Nothing is started or written."""
    kind, settings = read_settings(config)
    secure, logs = settings.pop("security"), settings.pop("log_directory")
    for name in ("scheduler_options", "shared_temp_directory"):
        settings.pop(name, None)
    if secure:
        settings["security"] = Security(
            tls_ca_file="CA_FILE", tls_worker_cert="CERTIFICATE", tls_worker_key="KEY"
        )
    protocol = "tls://" if secure else "tcp://"
    with tempfile.TemporaryDirectory() as stand_in, _explained(kind):  # a job makes its log folder
        settings |= {"protocol": protocol, "log_directory": stand_in}
        job = cluster_class_of(kind).job_cls(f"{protocol}SCHEDULER", name="NAME", **settings)
        return str(job.job_script()).replace(stand_in, logs)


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
    with client, dask.config.set({"bigridge.worker-timeout": _checked_timeout(timeout)}):
        yield client


def _local_cluster(workers: int) -> SpecCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, core_allowance() // workers),
        memory_limit=memory_allowance() // workers,
        host="127.0.0.1",
        security=True,
        dashboard_address=NO_DASHBOARD,
        worker_dashboard_address=NO_DASHBOARD,
        scheduler_kwargs={"dashboard": False},
    )


def _batch_cluster(kind: str, settings: dict[str, Any], stack: ExitStack) -> SpecCluster:
    cluster_class = cluster_class_of(kind)
    submit = cluster_class.job_cls.submit_command.split()[0]
    if not shutil.which(submit):
        raise BigridgeError(
            f"There is no {submit} here. Run this where {kind} jobs can be submitted, or try "
            "--dry-run."
        )
    with _explained(kind):
        # The credentials go in a folder that only their owner can open, where workers can see it.
        parent = Path(settings.get("shared_temp_directory") or settings["log_directory"])
        parent.mkdir(parents=True, exist_ok=True)
        settings["shared_temp_directory"] = stack.enter_context(
            tempfile.TemporaryDirectory(prefix=".keys-", dir=parent)
        )
        settings["security"] = settings["security"] or None
        cluster = cluster_class(**settings)
    for name, value in vars(cluster).items():
        if name.startswith("_job_") and hasattr(value, "close"):
            stack.callback(value.close)
    return cluster


def _checked_timeout(timeout: str | float) -> float:
    try:
        return float(dask.utils.parse_timedelta(timeout))
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise BigridgeError(
            f'timeout={timeout!r} is not a time. Write it like "30m" or "2h".'
        ) from error


@contextmanager
def _explained(kind: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OSError, RuntimeError) as error:
        raise BigridgeError(
            f"The {kind} settings were not accepted: {error}. Correct the configuration."
        ) from error
