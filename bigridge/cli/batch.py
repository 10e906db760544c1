"""The commands for batch systems: write a cluster's configuration, and submit an array job."""

from __future__ import annotations

import itertools
import json
import shlex
import shutil
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

import bigridge
from bigridge.cli import options, report
from bigridge.cli.command import Command
from bigridge.cli.commands import summarize
from bigridge.cli.inputs import take_inputs
from bigridge.engine import slurm
from bigridge.errors import BigridgeError, listing

if TYPE_CHECKING:
    from bigridge.arrays import Record

_RECORD = "job.json"
_NOT_FOR_TASKS = ("shard", "checkpoint", "out", "add_to", "dry_run")


@click.command(cls=Command)
@click.argument("system", type=click.Choice(["slurm", "pbs", "sge", "lsf"]))
@options.out("Where to write it. Default: standard output.")
@options.overwrite
def cluster_template(system: str, out: str | None, overwrite: bool) -> None:
    """Write a commented configuration for --cluster."""
    from bigridge.saving.targets import atomic_path

    template = _shipped(f"{system}.yaml")
    if out is None:
        report.echo(template.read_text().rstrip("\n"))
        return
    with atomic_path(out, overwrite=overwrite) as draft:
        shutil.copyfile(template, draft)


@click.command(cls=Command, context_settings={"ignore_unknown_options": True})
@click.argument("shards", type=click.IntRange(1))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("arguments", metavar="X [Y] [OPTION]...", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "--sbatch",
    metavar="OPTIONS",
    envvar="SBATCH_OPTIONS",
    default="",
    help='For each job, like "--partition=long --mem=32G". Default: $SBATCH_OPTIONS.',
)
def array_job(shards: int, folder: Path, arguments: tuple[str, ...], sbatch: str) -> None:
    """Summarise as a Slurm array job, then merge.

    The OPTIONs are those of `summarize`. The summary appears as FOLDER/summary, and the merge job's
    id is printed. If tasks run out of time, run the same command again: finished shards are kept,
    and the others resume. No process connects to any other.
    """
    from bigridge.saving.targets import atomic_path

    if not shutil.which("sbatch"):
        raise BigridgeError("There is no sbatch here. Run this where Slurm jobs can be submitted.")
    try:
        resources = shlex.split(sbatch)
    except ValueError as error:
        raise BigridgeError(f"Cannot read --sbatch {sbatch!r}: {error}. Correct it.") from error
    folder = folder.expanduser().resolve()
    job = _describe_job(arguments, folder) | {"shard count": shards}
    _check_folder(folder, job)
    logs, submitted = f"{str(folder).replace('%', '%%')}/logs", []
    left = [index for index in range(shards) if not (folder / f"shard-{index}").exists()]
    try:
        for first, indices in _as_arrays(left):
            log = f"shard-{first}+%a.log" if first else "shard-%a.log"
            flags = [f"--array={_as_ranges(indices)}", f"--output={logs}/{log}", *resources]
            where = str(shards), str(first), str(folder)
            submitted.append(slurm.submit(flags, _command("shard.sbatch", *where, *arguments)))
        # The merge runs however the shards end, so that its log names any that are missing.
        after = ":".join(each.partition(";")[0] for each in submitted)
        flags = [f"--dependency=afterany:{after}"] if after else []
        flags += [f"--output={logs}/merge.log", *resources]
        submitted.append(slurm.submit(flags, _command("merge.sbatch", str(shards), str(folder))))
        with atomic_path(folder / _RECORD, overwrite=True) as draft:
            draft.write_text(json.dumps({"bigridge array job": job}, indent=2))
    except BaseException:  # so that the folder is free for another try
        slurm.cancel(submitted)
        raise
    report.echo(submitted[-1])


ALL = (cluster_template, array_job)


def _describe_job(arguments: tuple[str, ...], folder: Path) -> Record:
    """Check all that a task would before its pass, and return what its shard will record."""
    from bigridge.engine.resources import UNLIMITED
    from bigridge.files import check_apart
    from bigridge.reducing.arguments import prepare, take_keywords
    from bigridge.reducing.preflight import describe_job, preflight

    with summarize.make_context("bigridge array-job", ["--out", "", *arguments]) as context:
        settings = dict(context.params)
        for name in _NOT_FOR_TASKS:
            if settings[name] and context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
                flag = name.replace("_", "-")
                raise BigridgeError(f"An array job cannot take --{flag}. Leave it out.")
    given = take_inputs(settings["x"], settings["y"], settings)
    inputs, chosen, runtime = prepare(
        given.pop("X"), given.pop("y"), given | take_keywords(settings)
    )
    # A task has its own job's memory, of which this machine's says nothing.
    runtime = replace(runtime, memory=runtime.memory or UNLIMITED)
    planned = preflight(inputs, chosen, runtime, is_shard=True)
    check_apart(folder, planned.dataset.paths())
    return describe_job(planned.plan.costs)


def _check_folder(folder: Path, job: Record) -> None:
    """Make the folder, and refuse it if it is another job's."""
    from bigridge.engine.checkpoint_files import differences
    from bigridge.saving.folder import check_saveable

    earlier = _earlier_job(folder)
    if earlier and (changed := differences(job, earlier)):
        raise BigridgeError(
            f"{folder} holds an array job with a different or changed {listing(changed)}. Repeat "
            "that job exactly, or use an empty folder."
        )
    try:
        (folder / "logs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BigridgeError(f"Cannot make {folder}: {error.strerror}. Use another path.") from error
    if not earlier and (folder / "summary").exists():
        raise BigridgeError(f"{folder} holds a summary of some other job. Use an empty folder.")
    check_saveable(folder / "summary", overwrite=True, inputs=())


def _earlier_job(folder: Path) -> Record | None:
    """The job of any finished shard, or else of the last submission."""
    from bigridge.saving.folder import saved_job

    if shard := next(folder.glob("shard-*"), None):
        return saved_job(shard)
    if not (folder / _RECORD).exists():
        return None
    try:
        return dict(json.loads((folder / _RECORD).read_text())["bigridge array job"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BigridgeError(
            f"{folder / _RECORD} is no record of an array job. Use an empty folder."
        ) from error


def _command(script: str, *arguments: str) -> list[str]:
    return [str(_shipped(script)), sys.executable, *arguments]


def _as_arrays(shards: list[int]) -> Iterator[tuple[int, list[int]]]:
    """Yield the first shard of each array that Slurm allows, and its indices counted from that."""
    size = slurm.largest_array() or 1 + max(shards, default=0)
    for place, own in itertools.groupby(shards, lambda index: index // size):
        yield place * size, [index % size for index in own]


def _as_ranges(indices: list[int]) -> str:
    """Like 0-3,7-7: Slurm limits the length of the list."""
    chosen = set(indices)
    firsts = [index for index in indices if index - 1 not in chosen]
    lasts = [index for index in indices if index + 1 not in chosen]
    return ",".join(f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True))


def _shipped(name: str) -> Path:
    """A file of `cluster/`, which is inside an installed package and beside a checked-out one."""
    package = Path(bigridge.__file__).parent
    inside = package / "cluster" / name
    return inside if inside.exists() else package.parent / "cluster" / name
