"""Workers as batch jobs: dask-jobqueue's, with their paths quoted and their refusals heard."""

import asyncio
import logging
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Security, SpecCluster
from distributed.deploy import ProcessInterface

from bigridge.engine import slurm
from bigridge.engine.cluster_settings import ClusterConfig, cluster_class_of, read_settings
from bigridge.errors import BigridgeError
from bigridge.files import temporary_folder

_ATTEMPTS = 3
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 1.0, 60.0
_LOG_LINES = 10

logger = logging.getLogger(__name__)


def check_batch_cluster(config: ClusterConfig) -> None:
    """Refuse a configuration from which no job could be submitted here."""
    kind, _ = read_settings(config)
    job_script(config)
    submit = cluster_class_of(kind).job_cls.submit_command.split()[0]
    if not shutil.which(submit):
        raise BigridgeError(
            f"There is no {submit} here. Run this where {kind} jobs can be submitted, or try "
            "--dry-run."
        )


@contextmanager
def batch_cluster(config: ClusterConfig) -> Iterator[SpecCluster]:
    """With no jobs yet. Once one is refused, its `failure` says why."""
    check_batch_cluster(config)
    kind, settings = read_settings(config)

    def on_refusal(message: str) -> None:
        failure = f"The {kind} job was refused: {message} Correct the cluster's configuration."
        if not hasattr(cluster, "failure"):
            # Workers that are already running may well finish the pass.
            is_fatal = not cluster.observed
            logger.log(logging.INFO if is_fatal else logging.WARNING, "%s", failure)
        cluster.failure = failure

    with ExitStack() as stack:
        with _explained(kind):
            # The keys go in a folder that only their owner can open, where workers can see it.
            parent = Path(settings.get("shared_temp_directory") or settings["log_directory"])
            parent.mkdir(parents=True, exist_ok=True)
            keys = temporary_folder(parent, ".keys-")
            stack.callback(shutil.rmtree, keys, ignore_errors=True)
            settings |= {
                "shared_temp_directory": str(keys),
                "security": settings["security"] or None,
            }
            cluster = cluster_class_of(kind)(job_cls=_job_class(kind, on_refusal), **settings)
        for name, value in vars(cluster).items():
            if name.startswith("_job_") and hasattr(value, "close"):
                stack.callback(value.close)
        stack.enter_context(cluster)
        if kind == "slurm":
            watch = _replace_failed_jobs(cluster, Path(settings["log_directory"]))
            watching = asyncio.run_coroutine_threadsafe(watch, cluster.loop.asyncio_loop)
            stack.callback(watching.cancel)
        yield cluster


def job_script(config: ClusterConfig) -> str:
    """What would be submitted for each job. Nothing is started or written."""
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
        job = _job_class(kind, logger.info)(f"{protocol}SCHEDULER", name="NAME", **settings)
        job.job_header, job.log_directory = job.job_header.replace(stand_in, logs), logs
        return str(job.job_script())


async def _replace_failed_jobs(cluster: Any, logs: Path) -> None:
    """Replace each job that ends before its worker connects, which Dask would wait for forever."""
    have_connected: set[str] = set()
    failures, pause = 0, _FIRST_POLL_SECONDS
    while failures < _ATTEMPTS:
        await asyncio.sleep(pause)
        # The workers of a job with several processes have its name, and a number.
        present = {*cluster.observed, *(str(name).rpartition("-")[0] for name in cluster.observed)}
        names = {job.job_id: name for name, job in cluster.workers.items() if job.job_id}
        if connected := {job for job in names if names[job] in present} - have_connected:
            have_connected, failures = have_connected | connected, 0
        waiting = names.keys() - have_connected
        ended = await asyncio.to_thread(slurm.final_states, waiting) if waiting else {}
        is_queued = waiting and not ended
        pause = min(_LONGEST_POLL_SECONDS, 1.5 * pause) if is_queued else _FIRST_POLL_SECONDS
        for job, state in ended.items():
            problem = f"Job {job} ended as {state} before its worker connected.{_log_of(job, logs)}"
            logger.info("%s", problem)
            cluster.workers.pop(names[job], None)
        failures += bool(ended)
        if ended and failures < _ATTEMPTS:
            with suppress(Exception):  # Dask has logged it
                await cluster  # submits those that are planned and absent
    cluster.failure = (
        f"Jobs keep failing, so none was submitted after {_ATTEMPTS} attempts. Correct the "
        f"cluster's configuration. {problem}"
    )
    if cluster.observed:  # they may well finish the pass
        logger.warning("%s", cluster.failure)


def _log_of(job: str, logs: Path) -> str:
    """The end of a job's log, for a message."""
    for path in sorted(logs.glob(f"*-{job}.*")):
        if lines := path.read_text(errors="replace").splitlines()[-_LOG_LINES:]:
            return "\n".join([f" Its log, {path}, ends:", *lines])
    return f" It left no log in {logs}, which its node may not see."


def _job_class(kind: str, on_refusal: Callable[[str], None]) -> Any:
    base: Any = cluster_class_of(kind).job_cls

    class Job(base):  # type: ignore[misc]
        def __init__(self, *arguments: object, **options: Any) -> None:
            security = options.get("security")
            keys = security.get_tls_config_for_role("worker").values() if security else ()
            self._key_files = {key for key in keys if key and os.path.isfile(key)}
            super().__init__(*arguments, **options)  # some kinds write their script in this

        def job_script(self) -> str:
            lines = super().job_script().split("\n")
            return "\n".join(map(self._with_quoted_paths, lines))

        def _with_quoted_paths(self, line: str) -> str:
            directive, folder, rest = line.partition(f" {self.log_directory}/")
            if line.startswith("#") and folder and directive.endswith((" -o", " -e")):
                folder = folder.replace("%", "%%") if kind == "slurm" else folder
                return f"{directive} {shlex.quote(folder[1:] + rest)}"
            for file in self._key_files:
                line = line.replace(f" {file}", f" {shlex.quote(file)}")
            return line

        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, ValueError, OSError) as error:
                # Raised from here, it would only be logged by Dask's event loop.
                on_refusal(str(error).rpartition("stderr:")[2].strip().rstrip(".") + ".")
                await ProcessInterface.start(self)

    return Job


@contextmanager
def _explained(kind: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OSError, RuntimeError) as error:
        raise BigridgeError(
            f"The {kind} settings were not accepted: {error}. Correct the configuration."
        ) from error
