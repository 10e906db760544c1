"""Run commands that each replace one output, while something goes wrong. Print what happened.

    python failing.py FAILURE '{"name of the output": ["command", "argument", ...], ...}'

Each is run on a copy, in out/, of what earlier/ holds. The disk failures need a mount namespace.
"""

import hashlib
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

# Loaded once, for all the children.
import h5py  # noqa: F401
import pandas  # noqa: F401
import pyarrow.parquet  # noqa: F401
import zarr  # noqa: F401

import bigridge.api
import bigridge.models
import bigridge.plot  # noqa: F401
from bigridge.cli import main

OUT, PAGE = Path("out"), 4096


def files_of(path):
    return sorted(each for each in [path, *path.rglob("*")] if each.is_file())


def digest(path):
    return {
        str(file.relative_to(path)): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in files_of(path)
    }


def mount(*options):
    subprocess.run(["mount", *options, OUT], check=True)


def leave_room_for_half_of(path):
    pages = sum(-(-file.stat().st_size // PAGE) for file in files_of(path))
    free = shutil.disk_usage(OUT).free
    (OUT / "ballast").write_bytes(bytes(free - pages // 2 * PAGE))


def die_in_the_first_write():
    """The kernel ends the process as it writes, and as with kill -9 no code of its own runs."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))


def run(command, is_killed):
    read, write = os.pipe()
    if not (child := os.fork()):
        os.dup2(write, 1)
        os.dup2(write, 2)
        if is_killed:
            die_in_the_first_write()
        main(command)  # exits as a program does, with its libraries' handlers
    os.close(write)
    with open(read) as pipe:
        printed = pipe.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), printed


def attempt(failure, name, command):
    if failure != "kill":
        mount("-t", "tmpfs", "-o", "size=8m", "tmpfs")
    earlier = Path("earlier", name)
    (shutil.copytree if earlier.is_dir() else shutil.copyfile)(earlier, OUT / name)
    if failure == "full disk":
        leave_room_for_half_of(OUT / name)
    elif failure == "read-only folder":
        mount("-o", "remount,ro")
    code, printed = run(command, failure == "kill")
    with suppress(OSError):
        (OUT / "ballast").unlink()
    return {
        "code": code,
        "printed": printed,
        "is_intact": digest(OUT / name) == digest(earlier),
        "hidden": [path.name for path in OUT.glob(".*")],
    }


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    commands = json.loads(sys.argv[2]).items()
    print(json.dumps({name: attempt(sys.argv[1], name, command) for name, command in commands}))
