"""Start Dask workers: as batch jobs through dask-jobqueue, or as local processes."""

from __future__ import annotations

import math
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
import yaml
from distributed import Client, LocalCluster, Security

from bigridge.errors import BigridgeError, listing, require_count
from bigridge.files import PathLike
from bigridge.reduce.resources import DEFAULT_WORKER_TIMEOUT, WorkerWatch

_KINDS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
_LIFETIME_SHARE, _STAGGER_SHARE = 0.85, 0.05
_NO_DASHBOARD = "127.0.0.1:0"  # Dask serves HTTP even without a dashboard, by default to everyone
# These go into the job script unquoted. Prologues and extra directives are shell text on purpose.
_WORDS = (
    "job_name",
    "queue",
    "account",
    "project",
    "interface",
    "log_directory",
    "local_directory",
    "shared_temp_directory",
    "walltime",
    "resource_spec",
)
_PLAIN_WORD = re.compile(r"(?:[\w@%+=:,./~-]|\$\w+|\$\{\w+\})+")


@contextmanager
def start_cluster(
    config: PathLike | Mapping[str, Any] | None = None,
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
        cluster = (
            _local_cluster(workers) if config is None else _batch_cluster(*_settings(config), stack)
        )
        stack.enter_context(cluster)
        if config is not None or adaptive:
            cluster.adapt(minimum=1 if adaptive else workers, maximum=workers, wait_count=30)
        client = stack.enter_context(Client(cluster))
        WorkerWatch(client).wait_for_one()
        yield client


def job_script(config: PathLike | Mapping[str, Any]) -> str:
    """What `start_cluster` would submit for each job. Nothing is started or written."""
    kind, settings = _settings(config)
    secure, logs = settings.pop("security"), settings.pop("log_directory")
    for name in ("scheduler_options", "shared_temp_directory", "protocol"):
        settings.pop(name, None)
    if secure:
        settings["security"] = Security(
            tls_ca_file="CA_FILE", tls_worker_cert="CERTIFICATE", tls_worker_key="KEY"
        )
    protocol = "tls://" if secure else "tcp://"
    with tempfile.TemporaryDirectory() as stand_in, _explained(kind):  # a job makes its log folder
        job = _cluster_class(kind).job_cls(
            f"{protocol}SCHEDULER",
            name="NAME",
            protocol=protocol,
            log_directory=stand_in,
            **settings,
        )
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


def walltime_seconds(kind: str, walltime: object) -> int:
    """Read a walltime as that batch system does."""
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))
    if not found:
        raise BigridgeError(f'walltime={walltime!r} is not a time. Write it like "02:00:00".')
    parts = [int(part) for part in found[2].split(":")]
    if found[1] or len(parts) == 3:
        units: tuple[int, ...] = (3600, 60, 1)
    elif kind == "lsf":
        units = (3600, 60)[-len(parts) :]
    else:
        units = (60, 1) if kind == "slurm" or len(parts) == 2 else (1,)
    return 86_400 * int(found[1] or 0) + sum(
        part * unit for part, unit in zip(parts, units, strict=False)
    )


def _local_cluster(workers: int) -> LocalCluster:
    from bigridge.reduce.resources import core_allowance, memory_allowance

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, core_allowance() // workers),
        memory_limit=memory_allowance() // workers,
        host="127.0.0.1",
        security=True,
        dashboard_address=_NO_DASHBOARD,
        worker_dashboard_address=_NO_DASHBOARD,
        scheduler_kwargs={"dashboard": False},
    )


def _batch_cluster(kind: str, settings: dict[str, Any], stack: ExitStack) -> Any:
    cluster_class = _cluster_class(kind)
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


def _settings(config: PathLike | Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The batch system, and its cluster's arguments with our defaults."""
    sections = _read(config)
    sections = sections.get("jobqueue", sections) if isinstance(sections, Mapping) else {}
    if (
        not isinstance(sections, Mapping)
        or len(sections) != 1
        or not isinstance(sections.get(kind := next(iter(sections))), Mapping)
        or kind not in _KINDS
    ):
        raise BigridgeError(
            "A cluster's configuration must have one section of settings, named one of "
            f"{listing(_KINDS)}."
        )
    _cluster_class(kind)  # loads its defaults
    settings = {
        "processes": 1,
        "security": True,
        "job_name": "bigridge",
        "log_directory": "bigridge-logs",
    }
    settings |= {
        str(name).replace("-", "_"): value
        for name, value in sections[kind].items()
        if value is not None
    }
    for name in ("log_directory", "shared_temp_directory"):
        if name in settings:
            settings[name] = os.path.abspath(
                os.path.expandvars(os.path.expanduser(str(settings[name])))
            )
    for name in _WORDS:
        if name in settings and not _PLAIN_WORD.fullmatch(str(settings[name])):
            raise BigridgeError(
                f"{name}={settings[name]!r} would be read as shell code in the job script. Use a "
                "value without spaces or punctuation."
            )
    return kind, _with_worker_arguments(kind, settings)


def _with_worker_arguments(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    settings.setdefault("python", shlex.quote(sys.executable))
    arguments = [
        *map(str, settings.get("worker_extra_args", ())),
        "--no-dashboard",
        "--dashboard-address",
        _NO_DASHBOARD,
    ]
    if not any(argument.startswith("--lifetime") for argument in arguments):
        # A worker that retires hands over its results; one that the walltime kills loses them.
        seconds = walltime_seconds(
            kind, settings.get("walltime") or dask.config.get(f"jobqueue.{kind}.walltime")
        )
        arguments += [
            "--lifetime",
            f"{math.floor(seconds * _LIFETIME_SHARE)}s",
            "--lifetime-stagger",
            f"{math.floor(seconds * _STAGGER_SHARE)}s",
        ]
    scheduler = {
        str(name).replace("-", "_"): value
        for name, value in settings.get("scheduler_options", {}).items()
    }
    quiet = (
        {}
        if "dashboard_address" in scheduler
        else {"dashboard": False, "dashboard_address": _NO_DASHBOARD}
    )
    return settings | {"worker_extra_args": arguments, "scheduler_options": quiet | scheduler}


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Keeps 12:00:00 as text, which YAML 1.1 would read as a number in base 60."""


_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda loader, node: node.value if ":" in node.value else loader.construct_yaml_int(node),
)


def _read(config: PathLike | Mapping[str, Any]) -> Any:
    if isinstance(config, Mapping):
        return config
    try:
        return yaml.load(Path(config).expanduser().read_bytes(), _Loader)
    except (OSError, yaml.YAMLError) as error:
        raise BigridgeError(f"Cannot read the cluster configuration {config}: {error}") from error


def _cluster_class(kind: str) -> Any:
    try:
        import dask_jobqueue
    except ImportError as error:
        raise BigridgeError(
            "Batch clusters need dask-jobqueue. Install bigridge's `hpc` extra."
        ) from error
    return getattr(dask_jobqueue, _KINDS[kind])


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
