"""Work that keeps itself on disk, so that an interrupted job resumes where it stopped."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

from bigridge.arrays import Record
from bigridge.engine.checkpoint_files import CheckpointFiles
from bigridge.engine.ledger import Ledger, Mergeable
from bigridge.thresholds import thresholds

_ASSUMED_BYTES_PER_SECOND = 200e6  # until a save has been timed
_TRIFLING_SECONDS = 0.1

Kept = TypeVar("Kept", bound=Mergeable)


class Checkpoint(Ledger[Kept]):
    """Holds a pass's statistics with the spans that they cover, so any blocking can resume.

    Args:
        encode, restore: Make a record of statistics, and statistics of a record.
        size: About how many bytes the statistics take.
        writers: How many tasks hand in work on their own.
    """

    def __init__(
        self,
        files: CheckpointFiles,
        encode: Callable[[Kept], Record],
        restore: Callable[[Record], Kept],
        size: int,
        writers: int,
    ) -> None:
        super().__init__()
        self._files, self._encode, self._writers = files, encode, writers
        self._assumed_cost = size / _ASSUMED_BYTES_PER_SECOND
        self._done: list[tuple[int, int]] = []
        self._unsaved = False
        if saved := files.load():
            self.total = restore(saved["statistics"])
            self._done = [(first, stop) for first, stop in saved["done"]]

    @property
    def interval(self) -> float:
        return max(
            thresholds.least_save_seconds,
            thresholds.work_per_save * (self._files.cost or self._assumed_cost),
        )

    @property
    def n_done(self) -> int:
        """Rows, or columns."""
        return sum(stop - first for first, stop in self._done)

    def remaining(self, blocks: Sequence[slice]) -> list[slice]:
        """The parts of ascending `blocks` that are not yet counted."""
        left = []
        for block in blocks:
            start = block.start
            for first, stop in self._done:
                if first < block.stop and block.start < stop:
                    if start < first:
                        left.append(slice(start, first))
                    start = stop
            if start < block.stop:
                left.append(slice(start, block.stop))
        return left

    def active(self) -> AbstractContextManager[None]:
        """For the pass, which is saved however it ends."""
        return self._files.closing_with(self._save_the_rest)

    def _record(self, statistics: Kept, blocks: Sequence[slice]) -> None:
        self._unsaved = False  # an interrupt in the next two lines must not save half a merge
        super()._record(statistics, blocks)
        self._done = _joined([*self._done, *((block.start, block.stop) for block in blocks)])
        self._unsaved = True

    def _save_if_due(self) -> None:
        if self._files.age >= self.interval / self._writers:
            self._save()

    def _save_the_rest(self) -> None:
        with self._lock:
            if self._unsaved:
                self._save()

    def _save(self) -> None:
        assert self.total is not None
        record = {"done": self._done, "statistics": self._encode(self.total)}
        self._unsaved = not self._files.save(record)


class BetweenPasses:
    """Saves the state of a job of many passes after each, or as often as the overhead allows."""

    def __init__(self, files: CheckpointFiles, record: Callable[[], Record]) -> None:
        self._files, self._record, self._unsaved = files, record, False

    def active(self) -> AbstractContextManager[None]:
        """For the job, whose last whole pass is saved however it ends."""
        return self._files.closing_with(self._save)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """For each change of the state. One that is cut short is never saved."""
        self._unsaved = False
        yield
        self._unsaved, cost = True, self._files.cost or 0.0
        if cost < _TRIFLING_SECONDS or self._files.age >= thresholds.work_per_save * cost:
            self._save()

    def _save(self) -> None:
        if self._unsaved:
            self._unsaved = not self._files.save(self._record())


def _joined(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for first, stop in sorted(spans):
        if joined and joined[-1][1] == first:
            first = joined.pop()[0]
        joined.append((first, stop))
    return joined
