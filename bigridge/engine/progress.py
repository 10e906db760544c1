"""A progress bar for long passes, in terminals and notebooks."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

_PATIENCE_SECONDS = 1.0

Advance: TypeAlias = Callable[[int], None]


@contextmanager
def progress_bar(title: str, total: int | None, show: bool | None) -> Iterator[Advance]:
    """Yield a thread-safe function that counts finished blocks.

    With `show=None` the bar appears only for a person, and only once the pass has proved long.
    """
    if not (_is_watched() if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    delay = 0 if show else _PATIENCE_SECONDS
    with tqdm(total=total, desc=title, unit="block", delay=delay, leave=bool(show)) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
