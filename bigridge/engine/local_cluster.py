"""Worker processes on this machine, of which none stays lost."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distributed import LocalCluster, Status

from bigridge.engine.allowances import core_allowance, memory_allowance
from bigridge.engine.cluster_settings import NO_DASHBOARD

_POLL_SECONDS = 1.0
_ATTEMPTS = 3

logger = logging.getLogger(__name__)


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalCluster]:
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, core_allowance() // workers),
        memory_limit=memory_allowance() // workers,
        host="127.0.0.1",
        security=True,
        dashboard_address=NO_DASHBOARD,
        worker_dashboard_address=NO_DASHBOARD,
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        keeper = asyncio.run_coroutine_threadsafe(_keep_up(cluster), cluster.loop.asyncio_loop)
        try:
            yield cluster
        finally:
            keeper.cancel()


async def _keep_up(cluster: LocalCluster) -> None:
    """Dask restarts a dead worker once, and forgets it if that fails or is slow."""
    failures = 0
    while failures < _ATTEMPTS:
        await asyncio.sleep(_POLL_SECONDS)
        for name in (lost := _lost(cluster)):
            logger.info("Replacing worker %s, which did not restart", name)
            cluster.workers.pop(name, None)
        if lost:
            with suppress(Exception):  # Dask has logged it
                await cluster  # starts those that are planned and absent
            failures = failures + 1 if _lost(cluster) else 0
    cluster.failure = (  # type: ignore[attr-defined]
        f"The worker processes have died, and {_ATTEMPTS} attempts to replace them failed. If "
        "memory ran out, use fewer --workers; else see Dask's messages above."
    )


def _lost(cluster: LocalCluster) -> list[object]:
    ended = (Status.closed, Status.failed)
    nannies = {name: cluster.workers.get(name) for name in cluster.worker_spec}
    return [name for name, nanny in nannies.items() if nanny is None or nanny.status in ended]
