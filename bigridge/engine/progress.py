"""Show how far a long pass has come: as a bar for a person, or else as lines in the log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from bigridge.thresholds import thresholds

_LONGEST_GAP = 600.0  # seconds between lines

Advance: TypeAlias = Callable[[int], None]

logger = logging.getLogger(__name__)


@contextmanager
def progress_bar(title: str, total: int | None, show: bool | None) -> Iterator[Advance]:
    """Yield a thread-safe function that counts finished blocks.

    With `show=None` the bar appears only for a person, and only once the pass has proved long.
    """
    is_drawn = _is_watched() if show is None else show
    with phase(title), _bar(title, total, show) if is_drawn else _lines(title, total) as update:
        lock = threading.Lock()

        def advance(count: int) -> None:
            with lock:
                update(count)

        yield advance


@contextmanager
def phase(title: str) -> Iterator[None]:
    """Log the start of a step, and its end if it took a while."""
    logger.info("%s", title)
    start = time.monotonic()
    yield
    if (seconds := time.monotonic() - start) >= thresholds.bar_patience_seconds:
        logger.info("%s: done in %s", title, format_seconds(seconds))


def format_seconds(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


@contextmanager
def _bar(title: str, total: int | None, show: bool | None) -> Iterator[Advance]:
    from tqdm import tqdm

    delay = 0 if show else thresholds.bar_patience_seconds
    with tqdm(total=total, desc=title, unit="block", delay=delay, leave=bool(show)) as bar:
        yield bar.update


@contextmanager
def _lines(title: str, total: int | None) -> Iterator[Advance]:
    start, done, next_line = time.monotonic(), 0, thresholds.least_log_gap_seconds

    def update(count: int) -> None:
        nonlocal done, next_line
        done, elapsed = done + count, time.monotonic() - start
        if elapsed < next_line or done == total:
            return
        next_line = elapsed + min(
            _LONGEST_GAP, max(thresholds.least_log_gap_seconds, thresholds.log_gap_share * elapsed)
        )
        if total is None:
            logger.info("%s: %s blocks so far", title, f"{done:,}")
        else:
            share = f"{100 * done // total}% ({done:,} of {total:,} blocks)"
            left = format_seconds(elapsed * (total - done) / done)
            logger.info("%s: %s, about %s left", title, share, left)

    yield update


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
