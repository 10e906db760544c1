"""Refuse a file that changes after it is opened.

Text is parsed, and other formats' headers are read, well before the pass starts. So a file is
noted before its first byte is used, and not only when the pass starts.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from bigridge.blocks.identity import InputWatch

_reading: ContextVar[OpenedFiles | None] = ContextVar("reading", default=None)


class OpenedFiles:
    """Files as they are now, and any others as they are when opened during its `reading`."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._watches = dict.fromkeys([InputWatch(paths)])  # a set, in order

    def verify(self) -> None:
        for watch in self._watches:
            watch.verify()

    @contextmanager
    def reading(self) -> Iterator[OpenedFiles]:
        """Verify at the end; also after an error, since a change would be its true cause."""
        outer, token = _reading.get(), _reading.set(self)
        try:
            yield self
        except Exception:
            self.verify()
            raise
        finally:
            _reading.reset(token)
            if outer:
                outer._watches |= self._watches
        self.verify()
