"""Save what a pass gave when a later step fails, and say how to go on from it."""

from __future__ import annotations

import itertools
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

from bigridge.errors import BigridgeError

if TYPE_CHECKING:
    from bigridge.models.loading import AnyFit, Saved


@contextmanager
def kept_on_failure(result: Saved, kind: str, next_step: str, out: str | None) -> Iterator[None]:
    """`next_step` is a command with {} for the path; `kind` is what to call the result."""
    try:
        yield
    except BrokenPipeError:  # the reader has seen enough
        raise
    except Exception as error:
        path = _saved_somewhere(result, kind, out)
        if path is None:
            raise
        command = next_step.format(shlex.quote(str(path)))
        advice = f"The pass is not lost: the {kind} is saved as {path}. Go on with: {command}"
        if isinstance(error, BigridgeError):
            raise BigridgeError(f"{error}\n{advice}") from error
        error.add_note(advice)
        raise


def _saved_somewhere(result: Saved, kind: str, out: str | None) -> Path | None:
    """Beside --out, or here, or in scratch: the failure may be that one of them is full."""
    from bigridge.files import scratch_root

    # Without its rows, a wide model would have to make its pass again.
    is_wide_model = kind == "model" and cast("AnyFit", result)._reduction.route.side == "wide"
    folders = [Path(out or "").expanduser().parent, Path(), scratch_root()]
    for folder in dict.fromkeys(folders):
        names = (folder / f"bigridge-{kind}-{number}" for number in itertools.count(1))
        with suppress(BigridgeError, MemoryError, OSError):
            path = next(name for name in names if not name.exists())
            with _privately():
                result.save(path, keep_rows=is_wide_model)
            return path
    return None


@contextmanager
def _privately() -> Iterator[None]:
    """Make new files readable by their owner alone: nobody asked for them, or chose their place."""
    earlier = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(earlier)
