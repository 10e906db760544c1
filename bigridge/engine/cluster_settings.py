"""A batch cluster's configuration, checked and completed with our defaults."""

import math
import os
import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import dask.config
import yaml

from bigridge.errors import BigridgeError, listing, needing_extra
from bigridge.files import PathLike

ClusterConfig: TypeAlias = PathLike | Mapping[str, object]

_KINDS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
_LIFETIME_SHARE, _STAGGER_SHARE = 0.85, 0.05
NO_DASHBOARD = "127.0.0.1:0"  # Dask serves HTTP even without a dashboard, by default to everyone
# These go into the job script unquoted. Prologues and extra directives are shell text on purpose.
_WORDS = (
    "job_name", "queue", "account", "project", "interface", "walltime", "resource_spec",
    "local_directory",
)  # fmt: skip
_PLAIN_WORD = re.compile(r"(?:[\w@%+=:,./~-]|\$\w+|\$\{\w+\})+")


def read_settings(config: ClusterConfig) -> tuple[str, dict[str, Any]]:
    """The batch system, and its cluster's arguments with our defaults."""
    kind, section = _only_section(_read(config))
    cluster_class_of(kind)  # loads its defaults
    settings = {
        "processes": 1,
        "security": True,
        "job_name": "bigridge",
        "log_directory": "bigridge-logs",
    }
    settings |= {name: value for name, value in _as_arguments(section).items() if value is not None}
    for name in ("log_directory", "shared_temp_directory"):
        if name in settings:
            expanded = os.path.expandvars(os.path.expanduser(str(settings[name])))
            settings[name] = os.path.abspath(expanded)
            if not str(settings[name]).isprintable():  # no quoting helps in a job's directives
                raise BigridgeError(
                    f"{name}={settings[name]!r} would be read as shell code in the job script. "
                    "Use a folder with a plainer name."
                )
    for name in _WORDS:
        if name in settings and not _PLAIN_WORD.fullmatch(str(settings[name])):
            raise BigridgeError(
                f"{name}={settings[name]!r} would be read as shell code in the job script. Use a "
                "value without spaces or punctuation."
            )
    return kind, _with_worker_arguments(kind, settings)


def _only_section(config: object) -> tuple[str, Mapping[str, object]]:
    sections = config.get("jobqueue", config) if isinstance(config, Mapping) else None
    if isinstance(sections, Mapping) and len(sections) == 1:
        ((kind, section),) = sections.items()
        if kind in _KINDS and isinstance(section, Mapping):
            return kind, section
    raise BigridgeError(
        "A cluster's configuration must have one section of settings, named one of "
        f"{listing(_KINDS)}."
    )


def _as_arguments(section: Mapping[str, object]) -> dict[str, object]:
    return {str(name).replace("-", "_"): value for name, value in section.items()}


def _with_worker_arguments(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    settings.setdefault("python", shlex.quote(sys.executable))
    arguments = [str(argument) for argument in settings.get("worker_extra_args", ())]
    arguments += ["--no-dashboard", "--dashboard-address", NO_DASHBOARD]
    if not any(argument.startswith("--lifetime") for argument in arguments):
        # A worker that retires hands over its results; one that the walltime kills loses them.
        walltime = settings.get("walltime") or dask.config.get(f"jobqueue.{kind}.walltime")
        seconds = walltime_seconds(kind, walltime)
        arguments += ["--lifetime", f"{math.floor(seconds * _LIFETIME_SHARE)}s"]
        arguments += ["--lifetime-stagger", f"{math.floor(seconds * _STAGGER_SHARE)}s"]
    scheduler = _as_arguments(settings.get("scheduler_options", {}))
    if "dashboard_address" not in scheduler:
        scheduler = {"dashboard": False, "dashboard_address": NO_DASHBOARD} | scheduler
    return settings | {"worker_extra_args": arguments, "scheduler_options": scheduler}


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Keeps 12:00:00 as text, which YAML 1.1 would read as a number in base 60."""


_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda loader, node: node.value if ":" in node.value else loader.construct_yaml_int(node),
)


def _read(config: ClusterConfig) -> object:
    if isinstance(config, Mapping):
        return config
    try:
        return yaml.load(Path(config).expanduser().read_bytes(), _Loader)
    except (OSError, yaml.YAMLError) as error:
        raise BigridgeError(f"Cannot read the cluster configuration {config}: {error}") from error


def cluster_class_of(kind: str) -> Any:
    with needing_extra("hpc", "Batch clusters need dask-jobqueue"):
        import dask_jobqueue
    return getattr(dask_jobqueue, _KINDS[kind])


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
    days = int(found[1] or 0)
    return 86_400 * days + sum(part * unit for part, unit in zip(parts, units, strict=False))
