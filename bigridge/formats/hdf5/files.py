"""Open HDF5 files, and follow their links."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import h5py

from bigridge.errors import BigridgeError
from bigridge.storage.locations import is_url, is_web, joined, shown
from bigridge.storage.web import WebFile, WebFolder

_MOST_LINKS = 16  # as in HDF5
_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # 524: NFS's ENOTSUPP


@contextmanager
def open_file(
    file: str, web: WebFolder | None = None, *, ignore_writer: bool = False
) -> Iterator[h5py.File]:
    """Open read-only, without locks only where the file system has none.

    `web` is the file's, if it is on the web and must still be as that has seen it.
    """
    with ExitStack() as stack:
        try:
            if is_web(file):
                opened = h5py.File(stack.enter_context(_web_file(web or WebFolder(file))), "r")
            elif is_url(file):
                import fsspec

                opened = h5py.File(stack.enter_context(fsspec.open(file, "rb")), "r")
            else:
                opened = _open_local(file, ignore_writer)
        except BigridgeError:
            raise
        except Exception as error:  # each remote file system has exceptions of its own
            # Its frames hold HDF5's driver, which would crash if it were freed only at exit.
            traceback.clear_frames(error.__traceback__)
            remedy = "Check that the path is right and the file is complete."
            if getattr(error, "errno", None) == errno.EAGAIN:
                remedy = "Close the program that is writing it."
            elif is_url(file):
                remedy += " If it is in another format, such as classic NetCDF, download it."
            problem = f"Could not open {shown(file)} as HDF5 ({error})"
            raise BigridgeError(f"{problem}. {remedy}") from error
        yield stack.enter_context(opened)


@contextmanager
def _web_file(web: WebFolder) -> Iterator[WebFile]:
    with WebFile(web) as file:
        try:
            yield file
        finally:
            if file.failure:
                raise file.failure


def _open_local(file: str, ignore_writer: bool) -> h5py.File:
    try:
        return h5py.File(file, "r")
    except OSError as error:
        is_open_unlocked = "locking flag" in str(error)  # by this process, which must agree
        is_locked = ignore_writer and error.errno == errno.EAGAIN
        if is_open_unlocked or is_locked or error.errno in _LOCKS_UNSUPPORTED:
            return h5py.File(file, "r", locking=False)
        raise


def follow(group: h5py.Group, name: str, file: str, depth: int = 0) -> h5py.HLObject | None:
    """What `name` leads to, or None. HDF5 follows links, but takes a broken one for no member."""
    node = group.file if name.startswith("/") else group
    for part in (part for part in name.split("/") if part not in ("", ".")):
        label = shown(joined(file, f"{node.name}/{part}"))
        try:
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if is_url(file) and isinstance(link, h5py.ExternalLink):
                raise spread_over_files(label, link.filename)
            if is_url(file) and isinstance(link, h5py.SoftLink) and depth < _MOST_LINKS:
                follow(node, link.path, file, depth + 1)  # it may lead to an external one
            node = node[part]
        except (KeyError, OSError, RuntimeError) as error:
            raise BigridgeError(
                f"{label} {_fault_of(node, part)} ({error}). Restore it, or mend the link."
            ) from error
    return node


def _fault_of(group: h5py.Group, name: str) -> str:
    with suppress(KeyError, OSError, RuntimeError):
        link = group.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink):
            place = f"{link.path} in {getattr(link, 'filename', 'the same file')}"
            return f"is a link to {place}, which cannot be opened"
    return "is corrupt"


def spread_over_files(label: str, other: str) -> BigridgeError:
    return BigridgeError(
        f"{label} keeps its values in other files, such as {other}, which cannot be read from a "
        "URL. Download them all into one folder, and pass the path."
    )
