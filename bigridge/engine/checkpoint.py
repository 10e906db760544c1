"""A ledger that keeps itself on disk, so that an interrupted pass resumes where it stopped."""

import json
import os
import tempfile
import time
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bigridge.arrays import Record
from bigridge.engine.ledger import Ledger, Recordable
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.files import PathLike
from bigridge.signals import exit_on_sigterm

_VERSION = 1
_WORK_PER_SAVE = 40  # seconds of work for each second spent saving: an overhead of 2.5%
_LEAST_INTERVAL = 0.25
_ASSUMED_BYTES_PER_SECOND = 200e6  # until a save has been timed
_LATEST, _PREVIOUS = "latest.npz", "previous.npz"


Kept = TypeVar("Kept", bound=Recordable)


class Checkpoint(Ledger[Kept]):
    """Holds the statistics together with the spans that they cover, so any blocking can resume.

    Args:
        identity: JSON that describes the input and the options. Another one's files are refused.
        restore: Makes statistics of their record.
        size: About how many bytes the statistics take.
        writers: How many tasks hand in work on their own.
        verify: Raises if the input has changed, so that nothing read since then is saved.
    """

    def __init__(
        self,
        folder: PathLike,
        identity: Record,
        restore: Callable[[Record], Kept],
        size: int,
        writers: int,
        verify: Callable[[], None],
    ) -> None:
        super().__init__()
        self._folder = Path(folder).expanduser()
        self._identity = json.loads(json.dumps(identity))
        self._done: list[tuple[int, int]] = []
        self._cost, self._writers = size / _ASSUMED_BYTES_PER_SECOND, writers
        self._saved_at, self._unsaved = time.monotonic(), False
        self._failures: list[str] = []
        self._verify = verify
        self._resume(restore)

    @property
    def interval(self) -> float:
        return max(_LEAST_INTERVAL, _WORK_PER_SAVE * self._cost)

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

    @contextmanager
    def active(self) -> Iterator[None]:
        """Save on the way out, whether the pass finished, failed, or met Ctrl-C or SIGTERM."""
        with exit_on_sigterm():
            try:
                yield
            finally:
                with self._lock, suppress(BigridgeError):  # the caller verifies too
                    if self._unsaved:
                        self._save()
        if self._failures:
            warnings.warn(
                f"{len(self._failures)} checkpoints could not be written to {self._folder} "
                f"({self._failures[-1]}). The result is not affected. Free some space there.",
                DataWarning,
                stacklevel=3,
            )

    def _record(self, statistics: Kept, blocks: Sequence[slice]) -> None:
        self._unsaved = False  # an interrupt in the next two lines must not save half a merge
        super()._record(statistics, blocks)
        self._done = _joined([*self._done, *((block.start, block.stop) for block in blocks)])
        self._unsaved = True
        if time.monotonic() - self._saved_at >= self.interval / self._writers:
            self._save()

    def _save(self) -> None:
        start, draft = time.monotonic(), self._folder / f".draft-{uuid.uuid4().hex}"
        assert self.total is not None
        self._verify()
        arrays: Record = {}
        header = {"version": _VERSION, "identity": self._identity, "done": self._done}
        header["statistics"] = _extract_arrays(self.total.record(), arrays)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        try:
            with draft.open("wb") as file:
                np.savez(file, **arrays)
            if (self._folder / _LATEST).is_file():
                os.replace(self._folder / _LATEST, self._folder / _PREVIOUS)
            os.replace(draft, self._folder / _LATEST)
            self._unsaved = False
        except OSError as error:
            self._failures.append(error.strerror or str(error))
        finally:
            draft.unlink(missing_ok=True)
        self._saved_at = time.monotonic()
        self._cost = self._saved_at - start

    def _resume(self, restore: Callable[[Record], Kept]) -> None:
        for draft in self._folder.glob(".draft-" + "[0-9a-f]" * 32):  # a kill left it
            draft.unlink(missing_ok=True)
        for path in (self._folder / _LATEST, self._folder / _PREVIOUS):
            if not path.is_file():
                continue
            try:
                with path.open("rb") as file, np.load(file) as archive:
                    arrays = dict(archive)  # reading checks each member's CRC
                header = json.loads(arrays["header"].tobytes())
            except Exception as error:  # damage can surface from zip, NumPy or JSON
                warnings.warn(
                    f"Ignoring the damaged checkpoint {path} ({error}); its work is redone.",
                    DataWarning,
                    stacklevel=2,
                )
                continue
            self._require_same(header)
            self.total = restore(_restore_arrays(header["statistics"], arrays))
            self._done = [(first, stop) for first, stop in header["done"]]
            return

    def _require_same(self, header: Record) -> None:
        theirs = header["identity"] | {"format": header["version"]}
        if changed := differences(self._identity | {"format": _VERSION}, theirs):
            raise BigridgeError(
                f"The checkpoint in {self._folder} is from a run with a different or changed "
                f"{listing(changed)}. Repeat that run exactly, or use an empty folder."
            )


def prepare_folder(folder: PathLike) -> None:
    """Make it, and refuse it if it takes no files or has others' under our names."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise BigridgeError(
            f"Cannot keep checkpoints in {folder}: {error.strerror}. Use another folder."
        ) from error
    for file in (path / _LATEST, path / _PREVIOUS):
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
            if "header.npy" not in archive.namelist():
                raise BigridgeError(
                    f"{file} is no checkpoint, and one would replace it. Use an empty folder."
                )


def differences(first: Record, second: Record) -> list[str]:
    return [name for name in {**first, **second} if first.get(name) != second.get(name)]


def _joined(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for first, stop in sorted(spans):
        if joined and joined[-1][1] == first:
            first = joined.pop()[0]
        joined.append((first, stop))
    return joined


def _extract_arrays(value: object, arrays: Record) -> object:
    """The record as JSON: each array moves to `arrays`, and leaves its name there in a list."""
    if isinstance(value, dict):
        return {key: _extract_arrays(item, arrays) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return [name]
    return value


def _restore_arrays(value: object, arrays: Record) -> Any:
    if isinstance(value, dict):
        return {key: _restore_arrays(item, arrays) for key, item in value.items()}
    return arrays[value[0]] if isinstance(value, list) else value
