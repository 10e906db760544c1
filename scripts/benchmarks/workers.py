"""What a second worker gains, and what checkpoints cost."""

import importlib
import os
import tempfile
from functools import partial

import zarr

from benchmarks.cases import store_to_coefficients
from benchmarks.workloads import TALL, WIDE


def prepare_worker(store, core):
    """Import the library outside the clock, and keep every thread to one core, as Slurm would."""
    importlib.import_module("bigridge.api")
    zarr.open_array(store / "y")[:1]
    if core is not None:
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {core})


def on_workers(store, count, pinned, clock):
    import dask.config

    import bigridge as br

    with dask.config.set(num_workers=count), br.start_cluster(workers=count) as client:
        client.wait_for_workers(count)
        for worker, core in zip(client.nthreads(), os.sched_getaffinity(0), strict=False):
            client.run(prepare_worker, store, core if pinned else None, workers=[worker])
        store_to_coefficients(store, clock)


def with_checkpoints(store, clock):
    with tempfile.TemporaryDirectory(dir=store.parent) as folder:
        store_to_coefficients(store, clock, checkpoint=folder)


def run(bench):
    store = TALL.times(3).store(bench.folder)
    # Left free, a lone worker's read-ahead thread borrows the second core.
    for name, pinned in (("each on its own core", True), ("not pinned", False)):
        one, two = bench.compare(*(partial(on_workers, store, count, pinned) for count in (1, 2)))
        detail = f"{two.seconds:.1f} s against {one.seconds:.1f} s, {TALL.times(3)}"
        bench.report(
            f"two workers against one, {name}", one.seconds / two.seconds, "x", detail, at_least=1.7
        )
    for workload in (TALL.times(3), WIDE):
        store = workload.store(bench.folder)
        plain, saved = bench.compare(
            partial(store_to_coefficients, store), partial(with_checkpoints, store)
        )
        bench.report(
            f"checkpoints, {workload}",
            saved.seconds / plain.seconds,
            "x",
            f"{saved}; without {plain}",
            at_most=1.05,
        )
