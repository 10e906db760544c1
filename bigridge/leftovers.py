"""Temporary folders that are named for their process, so that a later one can clear them."""

import hashlib
import os
import platform
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil


def owned_folder(parent: Path, prefix: str) -> Path:
    """A new folder that only this user can open."""
    return Path(tempfile.mkdtemp(prefix=f"{prefix}{_machine()}-{os.getpid()}-", dir=parent))


def abandoned_folders(parent: Path, prefix: str) -> Iterator[Path]:
    """Those of this user whose process is surely dead. Of another machine's, nothing is sure."""
    pattern = re.compile(rf"{re.escape(prefix)}{_machine()}-(\d{{1,9}})-\w{{8}}")
    with suppress(OSError):  # a folder that can be written need not be listable
        for found in filter(None, map(pattern.fullmatch, os.listdir(parent))):
            folder, pid = parent / found[0], int(found[1])
            if pid != os.getpid() and not psutil.pid_exists(pid) and _is_this_users(folder):
                yield folder


def _is_this_users(folder: Path) -> bool:
    with suppress(OSError):  # another run has just cleared it
        return not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid()
    return False


@cache
def _machine() -> str:
    """Stands for the processes whose ids this one can see. A container has ids of its own."""
    facts = [platform.node()]
    with suppress(OSError):
        facts.append(os.readlink("/proc/self/ns/pid"))
    with suppress(OSError):
        facts.append(Path("/etc/machine-id").read_text())
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
