"""Check that a path can be written and may be replaced; then write it whole or not at all."""

import ctypes
import logging
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bigridge.errors import BigridgeError
from bigridge.files import PathLike, check_apart
from bigridge.leftovers import abandoned_folders, owned_folder
from bigridge.saving.ownership import foreign_content

_STAGING = ".bigridge-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2

logger = logging.getLogger(__name__)


def check_target(path: PathLike, *, overwrite: bool, inputs: Iterable[Path] = ()) -> Path:
    """Return the absolute `path`, if it can be written and that destroys nothing of the user's."""
    with _staged(path, overwrite, inputs) as (target, draft):
        draft.write_bytes(b"\0")  # only trying shows a read-only mount, a quota or a full disk
    return target


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` once the block succeeds."""
    with _staged(path, overwrite, inputs) as (target, draft):
        yield draft
        _require_replaceable(path, target, overwrite)  # hours may have passed
        if target.exists():
            _take_permissions(draft, target)
        _replace(target, draft)
    logger.info("Wrote %s", path)


@contextmanager
def _staged(path: PathLike, overwrite: bool, inputs: Iterable[Path]) -> Iterator[tuple[Path, Path]]:
    """Yield the target, and its draft: STAGING/new/NAME. What it replaces may go to STAGING/old."""
    if "://" in str(path):
        raise BigridgeError(f"Cannot write to the URL {path}. Write locally, then copy.")
    try:
        target = check_apart(path, inputs)
        if not target.parent.is_dir():
            raise BigridgeError(
                f"Cannot write {path}: there is no folder {target.parent}. Create it."
            )
        for folder in abandoned_folders(target.parent, _STAGING):
            _clear(folder)
        _require_replaceable(path, target, overwrite)
        staging = owned_folder(target.parent, _STAGING)
        try:
            (staging / "new").mkdir()
            yield target, staging / "new" / target.name
        finally:
            _clear(staging)
    except OSError as error:
        raise BigridgeError(
            f"Could not write {path}: {error.strerror or error}. Nothing was changed. Check the "
            "free space and the permissions there."
        ) from error


def _require_replaceable(path: PathLike, target: Path, overwrite: bool) -> None:
    if not target.exists():
        return
    if not overwrite:
        raise BigridgeError(
            f"{path} already exists. Use another path, or overwrite=True (--overwrite)."
        )
    foreign = foreign_content(target)
    if foreign:
        raise BigridgeError(
            f"{path} holds {foreign}, which bigridge did not write there and never replaces. Move "
            "that out, or use another path."
        )
    if foreign is not None:
        raise BigridgeError(
            f"{path} is a folder, a store or a device that bigridge did not write, and so never "
            "replaces. Use another path, or delete it yourself."
        )


def _take_permissions(draft: Path, target: Path) -> None:
    """Let nobody read the draft who could not read the target."""
    status = target.stat()
    mode = stat.S_IMODE(status.st_mode)
    if draft.is_dir() != target.is_dir():  # only a folder is entered
        mode = mode & 0o666 | ((mode & 0o444) >> 2) * draft.is_dir()
    if draft.stat().st_gid != status.st_gid:
        try:
            os.chown(draft, -1, status.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(mode | stat.S_IRWXU * draft.is_dir())


def _replace(target: Path, draft: Path) -> None:
    # A rename replaces a file in one step, but never a folder.
    if not (target.is_dir() or (target.exists() and draft.is_dir())):
        draft.replace(target)
    elif not _exchange(target, draft):
        aside = draft.parent.with_name("old")
        aside.mkdir()
        target.rename(aside / target.name)
        draft.rename(target)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, as Linux can on most local file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    arguments = (_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE)
    return rename is not None and rename(*arguments) == 0


def _clear(staging: Path) -> None:
    """Remove it. If its run stopped between two renames, what it set aside first goes back."""
    with suppress(OSError):  # then it stays for a later run
        for old in staging.glob("old/*"):
            target = staging.parent / old.name
            if (staging / "new" / old.name).exists() and not target.exists():
                old.rename(target)
        shutil.rmtree(staging)
