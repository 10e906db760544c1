"""Open HDF5 files, and find the other files that they name."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePath
from typing import NamedTuple

import h5py

from bigridge.errors import BigridgeError
from bigridge.formats.urls import is_url, is_web, shown
from bigridge.formats.web import WebFile

_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # 524: NFS's ENOTSUPP


@contextmanager
def open_file(file: str, *, ignore_writer: bool = False) -> Iterator[h5py.File]:
    """Open read-only, without locks only where the file system has none."""
    with ExitStack() as stack:
        try:
            if is_web(file):
                opened = h5py.File(stack.enter_context(_web_file(file)), "r")
            elif is_url(file):
                import fsspec

                opened = h5py.File(stack.enter_context(fsspec.open(file, "rb")), "r")
            else:
                opened = _open_local(file, ignore_writer)
        except BigridgeError:
            raise
        except Exception as error:  # each remote file system has exceptions of its own
            remedy = "Check that the path is right and the file is complete."
            if getattr(error, "errno", None) == errno.EAGAIN:
                remedy = "Close the program that is writing it."
            elif is_url(file):
                remedy += " If it is in another format, such as classic NetCDF, download it."
            problem = f"Could not open {shown(file)} as HDF5 ({error})"
            raise BigridgeError(f"{problem}. {remedy}") from error
        yield stack.enter_context(opened)


@contextmanager
def _web_file(url: str) -> Iterator[WebFile]:
    with WebFile(url) as file:
        try:
            yield file
        finally:
            if file.failure:
                raise file.failure


def _open_local(file: str, ignore_writer: bool) -> h5py.File:
    try:
        return h5py.File(file, "r")
    except OSError as error:
        if error.errno in _LOCKS_UNSUPPORTED or (ignore_writer and error.errno == errno.EAGAIN):
            return h5py.File(file, "r", locking=False)
        raise


class Located(NamedTuple):
    """The path of each name; and the working folder, if that is where they were found."""

    paths: dict[str, str]
    working_folder: str | None
    notes: list[str]


def locate_named(names: Sequence[str], file: str, label: str, variable: str) -> Located:
    """Find the files that the local `file` names, in the order in which HDF5 looks for them.

    That is at an absolute path, in the folders of an environment `variable`, and beside `file`.
    The working folder serves only if it holds every one of those with relative names.
    """
    here = os.path.dirname(file)
    listed = os.environ.get(variable, "").replace("${ORIGIN}", here).split(os.pathsep)
    folders = [*filter(None, listed), here, os.path.dirname(os.path.realpath(file))]
    paths = {}
    for name in names:
        # An absolute path that leads nowhere may mean that the files were moved together.
        last, first = (PurePath(name).name, [name]) if os.path.isabs(name) else (name, [])
        candidates = [*first, *(os.path.join(folder, last) for folder in folders)]
        if found := next(filter(os.path.isfile, candidates), None):
            paths[name] = str(Path(found).absolute())
    lost = [name for name in names if name not in paths]
    if not lost:
        return Located(paths, None, [])
    if set(lost) == {name for name in names if not os.path.isabs(name)}:
        if all(map(os.path.isfile, lost)):
            paths |= {name: str(Path(name).absolute()) for name in lost}
            note = (
                f"{label} needs {lost[0]}, which is not in {here}, so {paths[lost[0]]} was read. "
                f"If that is the right file, set {variable} to {os.getcwd()}, or move it."
            )
            return Located(paths, os.getcwd(), [note])
        lost = [name for name in lost if not os.path.isfile(name)]
    more = f" (nor are {len(lost) - 1:,} more)" if len(lost) > 1 else ""
    raise BigridgeError(
        f"{label} needs the file {lost[0]}, which is not at {os.path.join(here, lost[0])}{more}. "
        f"Put it there, or set {variable} to the folder to look in."
    )
