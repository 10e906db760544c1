"""Records in a checkpoint's folder: written whole or not at all, and read only by their own job."""

import json
import os
import tempfile
import time
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from bigridge.arrays import Record
from bigridge.errors import BigridgeError, DataWarning, listing
from bigridge.files import PathLike
from bigridge.signals import exit_on_sigterm

_VERSION = 2
_ARRAY = "array in the archive"
_LATEST, _PREVIOUS = "latest.npz", "previous.npz"
_STAGE = "stage-"


class CheckpointFiles:
    """The latest record of one stage of a job, and the one before it.

    Args:
        identity: JSON that describes the input and the options. Another one's files are refused.
        verify: Raises if the input has changed, so that nothing read since then is saved.

    Attributes:
        cost: The seconds that the last save took; None before the first.
    """

    def __init__(
        self, folder: PathLike, identity: Record, verify: Callable[[], None], prefix: str = ""
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._identity, self._verify = json.loads(json.dumps(identity)), verify
        self._latest, self._previous = (self.folder / (prefix + n) for n in (_LATEST, _PREVIOUS))
        self._saved_at = time.monotonic()
        self._failures: list[str] = []
        self.cost: float | None = None

    def stage(self, index: int) -> Self:
        """Those of a later stage of the same job."""
        return type(self)(self.folder, self._identity, self._verify, f"{_STAGE}{index}-")

    @property
    def age(self) -> float:
        """Seconds since the last save."""
        return time.monotonic() - self._saved_at

    def save(self, record: Record) -> bool:
        """Whether it could be written."""
        start, draft = time.monotonic(), self.folder / f".draft-{uuid.uuid4().hex}"
        self._verify()
        arrays: Record = {}
        header = {"version": _VERSION, "identity": self._identity}
        header |= _extract_arrays(record, arrays)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        try:
            with draft.open("wb") as file:
                np.savez(file, **arrays)
            if self._latest.is_file():
                os.replace(self._latest, self._previous)
            os.replace(draft, self._latest)
        except OSError as error:
            self._failures.append(error.strerror or str(error))
            return False
        finally:
            draft.unlink(missing_ok=True)
            self._saved_at = time.monotonic()
            self.cost = self._saved_at - start
        return True

    def load(self) -> Record | None:
        """The latest that is whole, if there is one."""
        for draft in self.folder.glob(".draft-" + "[0-9a-f]" * 32):  # a kill left it
            draft.unlink(missing_ok=True)
        for path in filter(Path.is_file, (self._latest, self._previous)):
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
            self._require_same(header.pop("identity") | {"format": header.pop("version")})
            return _restore_arrays(header, arrays)
        return None

    @contextmanager
    def closing_with(self, save: Callable[[], None]) -> Iterator[None]:
        """`save` on the way out, whether the work finished, failed, or met Ctrl-C or SIGTERM."""
        with exit_on_sigterm():
            try:
                yield
            finally:
                with suppress(BigridgeError):  # the caller verifies too
                    save()
        if self._failures:
            warnings.warn(
                f"{len(self._failures)} checkpoints could not be written to {self.folder} "
                f"({self._failures[-1]}). The result is not affected. Free some space there.",
                DataWarning,
                stacklevel=3,
            )

    def _require_same(self, saved: Record) -> None:
        if changed := differences(self._identity | {"format": _VERSION}, saved):
            raise BigridgeError(
                f"The checkpoint in {self.folder} is from a run with a different or changed "
                f"{listing(changed)}. Repeat that run exactly, or use an empty folder."
            )


def saved_identity(folder: PathLike) -> Record:
    """That of the job whose checkpoint is in this folder; empty if none can be read."""
    for name in (_LATEST, _PREVIOUS):
        path = Path(folder).expanduser() / name
        with suppress(Exception), path.open("rb") as file, np.load(file) as archive:
            return json.loads(archive["header"].tobytes())["identity"]
    return {}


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
    for file in (path / _LATEST, path / _PREVIOUS, *path.glob(f"{_STAGE}*.npz")):
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
            if "header.npy" not in archive.namelist():
                raise BigridgeError(
                    f"{file} is no checkpoint, and one would replace it. Use an empty folder."
                )


def differences(first: Record, second: Record) -> list[str]:
    return [name for name in {**first, **second} if first.get(name) != second.get(name)]


def _extract_arrays(value: object, arrays: Record) -> Any:
    """The record as JSON: each array moves to `arrays`, and leaves its name in its place."""
    if isinstance(value, dict):
        return {key: _extract_arrays(item, arrays) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}
    if isinstance(value, list):
        return [_extract_arrays(item, arrays) for item in value]
    return value


def _restore_arrays(value: Any, arrays: Record) -> Any:
    if isinstance(value, list):
        return [_restore_arrays(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if _ARRAY in value:
        return arrays[value[_ARRAY]]
    return {key: _restore_arrays(item, arrays) for key, item in value.items()}
