"""Ask things of Slurm, through its own commands."""

from __future__ import annotations

import getpass
import os
import re
import subprocess
from collections.abc import Collection, Sequence
from contextlib import suppress

from bigridge.errors import BigridgeError

# Slurm exports these from a job that submits another, and may leave them unchanged in the new one.
_GRANTS = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
_FINAL_STATES = (
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
    "PREEMPTED", "TIMEOUT",
)  # fmt: skip
_PATIENCE_SECONDS = 60


def submit(flags: Sequence[str], command: Sequence[str]) -> str:
    """Submit a script with its arguments, and return the job's id."""
    environment = {name: value for name, value in os.environ.items() if name not in _GRANTS}
    line = ["sbatch", "--parsable", *flags, *command]
    ended = subprocess.run(line, capture_output=True, text=True, check=False, env=environment)
    if ended.returncode:
        raise BigridgeError(
            f"The job was refused: {ended.stderr.strip().rstrip('.')}. Correct --sbatch, or "
            "SBATCH_OPTIONS."
        )
    return ended.stdout.strip()


def cancel(jobs: Sequence[str]) -> None:
    """Cancel jobs, by the ids that `submit` returned. One may name its cluster after a ";"."""
    for job, _, cluster in (each.partition(";") for each in jobs):
        _output_of("scancel", *([f"--clusters={cluster}"] if cluster else []), job)


def largest_array() -> int | None:
    """How many tasks one array may have, counting from 0; None if Slurm does not say."""
    settings = _output_of("scontrol", "show", "config")
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", settings)
    if (size := min(map(int, limits), default=None)) == 0:
        raise BigridgeError(
            "This Slurm takes no array jobs (MaxArraySize is 0). Submit `bigridge summarize "
            "--shard` for each part, and then `bigridge merge`."
        )
    return size


def final_states(jobs: Collection[str]) -> dict[str, str]:
    """The state of each of this user's `jobs` that is known to have ended."""
    options = "--noheader", "--states=all", f"--user={getpass.getuser()}", "--format=%i %T"
    states = dict(re.findall(r"(\S+) (\S+)", _output_of("squeue", *options)))
    for job in set(jobs) - states.keys():  # the queue soon forgets one that has ended
        options = "--noheader", "--allocations", f"--jobs={job}", "--format=State%20"
        states[job] = next(iter(_output_of("sacct", *options).split()), "")
    return {job: states[job] for job in jobs if states[job] in _FINAL_STATES}


def _output_of(*command: str) -> str:
    """What the command prints; nothing if it is absent, fails or hangs."""
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(
            command, stderr=subprocess.DEVNULL, text=True, timeout=_PATIENCE_SECONDS
        )
    return ""
