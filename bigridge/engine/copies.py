"""Show that a worker finds the caller's data at a path, and not another copy of it."""

from __future__ import annotations

import logging
import os
import threading
import uuid
import weakref
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from bigridge.blocks.identity import content_digest, stamp
from bigridge.blocks.source import Source
from bigridge.errors import BigridgeError

_SHARE_THEM = (
    "Keep the data, and the scratch folder (DASK_TEMPORARY_DIRECTORY), on a file system that all "
    "workers share."
)

logger = logging.getLogger(__name__)


class OtherFileError(BigridgeError):
    """A worker has another file than the caller's, and needs the caller's `digest` to judge it."""


class CallersFile:
    """A file or a store, as the caller saw it.

    Attributes:
        digest: That of its content. It costs a reading, so it is found only once a worker asks.
    """

    def __init__(self, path: Path, is_required: bool) -> None:
        self.path, self._is_required = path, is_required
        self._stamp, self._name = stamp([path]), uuid.uuid4().hex
        self.digest: str | None = None

    def read_whole(self) -> None:
        if self.digest is None:
            logger.info("Comparing %s with a worker's copy of it", self.path)
            self.digest = content_digest([self.path])

    def check(self, worker: str) -> None:
        """On a worker: refuse what is at the path, unless it is that file or an exact copy."""
        if not self._is_required and not os.path.exists(self.path):
            return
        require_visible([self.path], worker)
        with _lock:
            if _stamp_here(self.path, self._name) == self._stamp:
                return
            if self.digest is None:
                raise OtherFileError(str(self.path))
            if _digest_here(self.path, self._name) == self.digest:
                return
        raise BigridgeError(
            f"The worker at {worker} has other data at {self.path} than this process has: an older "
            f"copy, or one that has changed. {_SHARE_THEM}"
        )


_lock = threading.Lock()
_seen: weakref.WeakKeyDictionary[Source, list[CallersFile]] = weakref.WeakKeyDictionary()


def callers_files(source: Source) -> list[CallersFile]:
    """Those that reading `source` may open. All its passes share them, so each is checked once."""
    if not (source.reads_its_paths or source.is_computed):
        return []
    if source not in _seen:
        # An absent store must always be caught, since its absent chunks would read as zeros.
        _seen[source] = [
            CallersFile(path, source.reads_its_paths or path.is_dir()) for path in source.paths
        ]
    return _seen[source]


def require_visible(paths: Iterable[Path], worker: str) -> None:
    for path in paths:
        if not os.path.exists(path):
            raise BigridgeError(f"The worker at {worker} cannot see {path}. {_SHARE_THEM}")


@lru_cache(2**14)
def _stamp_here(path: Path, name: str) -> str:
    return stamp([path])


@lru_cache(2**14)
def _digest_here(path: Path, name: str) -> str:
    return content_digest([path])
