"""Ask for workers only once a pass needs them, and wait for them."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from bigridge.engine.progress import format_seconds
from bigridge.errors import BigridgeError

if TYPE_CHECKING:
    from distributed import Client

DEFAULT_WORKER_TIMEOUT = "6h"
IDLE_SECONDS = 30
"""How long an adaptive cluster keeps a worker that has nothing to do."""

_FIRST_REMINDER, _LONGEST_GAP = 30.0, 1800.0

promised_workers: ContextVar[Callable[[], Client] | None] = ContextVar("workers", default=None)

logger = logging.getLogger(__name__)


@contextmanager
def workers_on_demand(start: Callable[[], Client]) -> Iterator[None]:
    """Have the first pass in this block call `start`. A mistake then costs no wait in a queue."""
    token = promised_workers.set(start)
    try:
        yield
    finally:
        promised_workers.reset(token)


class WorkerWatch:
    """Gives up when a cluster has had no workers for Dask's `bigridge.worker-timeout` setting.

    A cluster that cannot get any says why in its `failure`, and then there is no wait.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._last_seen = client, time.monotonic()
        self._cluster = getattr(client, "cluster", None)
        self._reminder = 0.0

    def check(self) -> bool:
        """Whether there is a worker now."""
        import dask.config
        import dask.utils

        waited = time.monotonic() - self._last_seen
        if workers := self._client.nthreads():
            if self._reminder:
                logger.info("Workers: %d, after %s", len(workers), format_seconds(waited))
            self._last_seen, self._reminder = time.monotonic(), 0.0
            return True
        if failure := getattr(self._cluster, "failure", None):
            raise BigridgeError(failure)
        timeout = dask.config.get("bigridge.worker-timeout", DEFAULT_WORKER_TIMEOUT)
        patience = dask.utils.parse_timedelta(timeout)
        if waited > patience:
            raise BigridgeError(
                f"No worker has connected for {patience:g} s. The jobs may be queued (raise "
                "--worker-timeout), failing, or unable to reach this machine (set `interface`, or "
                f"use --shard and merge). {self.where_to_look()}"
            )
        if waited >= self._reminder:
            left = format_seconds(patience - waited) if math.isfinite(patience) else "ever"
            logger.info("Waiting for workers, for up to %s. %s", left, self.where_to_look())
            self._reminder = waited + min(_LONGEST_GAP, max(_FIRST_REMINDER, waited))
        return False

    def wait_for_one(self) -> None:
        while not self.check():
            time.sleep(0.1)

    def where_to_look(self) -> str:
        logs = getattr(self._cluster, "new_spec", None) or {}
        folder = logs.get("options", {}).get("log_directory")
        return f"The workers' logs are in {folder}." if folder else "See the workers' logs."
