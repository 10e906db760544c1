"""The library's log on standard error, once a command has proved long."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bigridge.thresholds import thresholds


class _PatientHandler(logging.Handler):
    """Holds lines back at first. If the command goes on they all appear, with their own times."""

    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        self._held: list[logging.LogRecord] | None = []
        self._timer = threading.Timer(thresholds.log_patience_seconds, self._speak_up)
        self._timer.daemon = True

    def emit(self, record: logging.LogRecord) -> None:
        if self._held is None or record.levelno >= logging.WARNING:
            self._write(record)
            return
        self._held.append(record)
        if len(self._held) == 1:  # not sooner: loading the libraries is slow on shared disks
            self._timer.start()

    def close(self) -> None:
        self._timer.cancel()
        super().close()

    def _speak_up(self) -> None:
        self.acquire()
        try:
            held, self._held = self._held or [], None
            for record in held:
                self._write(record)
        finally:
            self.release()

    def _write(self, record: logging.LogRecord) -> None:
        try:
            if bars := sys.modules.get("tqdm"):  # this writes above a bar, and not through it
                bars.tqdm.write(self.format(record), file=sys.stderr)
            else:
                sys.stderr.write(f"{self.format(record)}\n")
            sys.stderr.flush()
        except (OSError, ValueError, AttributeError):
            pass  # a log that cannot be written is no reason to lose the run


@contextmanager
def logging_to_stderr(quiet: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("bigridge"), _PatientHandler()
    level = logger.level
    handler.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()
