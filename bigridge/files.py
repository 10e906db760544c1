"""Tell paths apart, and hold scratch space."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias, TypeGuard

from bigridge.dask_settings import dask_setting
from bigridge.errors import BigridgeError
from bigridge.leftovers import abandoned_folders, owned_folder

PathLike: TypeAlias = str | os.PathLike[str]

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr_folder(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def check_apart(path: PathLike, inputs: Iterable[Path]) -> Path:
    """Return the absolute `path`, unless it is in an input or an input is in it."""
    target = Path(path).expanduser().resolve()
    for used in inputs:
        if used.is_relative_to(target) or target.is_relative_to(used):
            raise BigridgeError(f"Writing {path} would change the input {used}. Use another path.")
    return target


def scratch_root() -> Path:
    """Dask's `temporary-directory` setting, or else the system's."""
    return Path(dask_setting("temporary-directory") or tempfile.gettempdir())


def temporary_folder(parent: Path, prefix: str) -> Path:
    """A new folder, in place of any of its kind that killed runs have left."""
    for folder in abandoned_folders(parent, prefix):
        shutil.rmtree(folder, ignore_errors=True)
    return owned_folder(parent, prefix)


class Scratch:
    """A temporary folder that lasts as long as this object; pickled copies only borrow it.

    Making one also clears those that killed runs have left.
    """

    def __init__(self) -> None:
        try:
            self.path = temporary_folder(scratch_root(), "bigridge-").resolve()
        except OSError as error:
            raise BigridgeError(
                f"Cannot make a scratch folder: {error}. Set DASK_TEMPORARY_DIRECTORY to a folder "
                "that you can write to."
            ) from error
        weakref.finalize(self, _remove_scratch, self.path, os.getpid())

    def __deepcopy__(self, memo: dict[int, object]) -> Scratch:
        return self

    def require_room(self, n_bytes: int, subject: object) -> None:
        """Refuse to copy `subject` here, if the disk has not that much free."""
        if n_bytes > (free := shutil.disk_usage(self.path).free):
            raise BigridgeError(
                f"{subject} needs {n_bytes / 1e6:,.0f} MB of scratch space, and {self.path.parent} "
                f"has {free / 1e6:,.0f} MB free. Set DASK_TEMPORARY_DIRECTORY to a larger disk."
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield the folder, and explain a failure to write there."""
        try:
            yield self.path
        except OSError as error:
            raise BigridgeError(
                f"Could not write scratch data to {self.path}: {error.strerror or error}. Set "
                "DASK_TEMPORARY_DIRECTORY to a folder with room for a copy of the data."
            ) from error


def _remove_scratch(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child inherits the finalizer, not the folder
        shutil.rmtree(path, ignore_errors=True)


def is_path(data: object) -> TypeGuard[PathLike]:
    return isinstance(data, str | os.PathLike)
