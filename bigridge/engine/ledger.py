"""The running total of a pass, to which finished blocks are added exactly once."""

import math
import threading
from collections.abc import Sequence
from typing import Any, Generic, Protocol, Self, TypeVar


class Mergeable(Protocol):
    def absorb(self, other: Self) -> None:
        """Add in the statistics of other blocks, leaving `other` as it is."""


Sum = TypeVar("Sum", bound=Mergeable)


class Ledger(Generic[Sum]):
    def __init__(self) -> None:
        self.total: Sum | None = None
        self._lock = threading.Lock()

    @property
    def interval(self) -> float:
        """How many seconds a task should work before it hands in what it has."""
        return math.inf

    def commit(self, statistics: Sum, blocks: Sequence[Any], is_last: bool = True) -> None:
        """Take over the statistics of these blocks. Unless it `is_last`, more follow at once."""
        with self._lock:
            self._record(statistics, blocks)
            if is_last:
                self._save_if_due()

    def _save_if_due(self) -> None:
        """A total that is only in memory is never saved."""

    def _record(self, statistics: Sum, blocks: Sequence[Any]) -> None:
        if self.total is None:
            self.total = statistics
        else:
            self.total.absorb(statistics)
