"""Read Dask's configuration. Dask is slow to load, so it is asked only if it may have an answer."""

import os
import re
import site
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any


def dask_setting(name: str) -> Any:
    """A top-level setting, or None."""
    if "dask" not in sys.modules and not _may_be_set(name):
        return None
    import dask.config

    return dask.config.get(name, None)


def _may_be_set(name: str) -> bool:
    if any(variable.startswith("DASK_") for variable in os.environ):
        return True
    spellings = re.sub("[-_]", "[-_]", name).encode()
    return any(re.search(spellings, content) for content in _configuration_files())


def _configuration_files() -> Iterator[bytes]:
    folders = [Path(prefix, "etc/dask") for prefix in ("/", sys.prefix, *site.PREFIXES)]
    for folder in (*folders, Path(os.path.expanduser("~/.config/dask"))):
        for file in folder.glob("*"):
            with suppress(OSError):
                yield file.read_bytes()
