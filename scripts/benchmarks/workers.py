"""What a second worker gains, and what checkpoints cost."""

import tempfile
from functools import partial

from benchmarks.cases import store_to_coefficients
from benchmarks.workloads import TALL, WIDE


def on_workers(store, count, clock):
    import dask.config

    import bigridge as br

    with dask.config.set(num_workers=count), br.start_cluster(workers=count):
        br.summarize(*[f"{store}/y"] * 2)  # the workers import the library outside the clock
        store_to_coefficients(store, clock)


def with_checkpoints(store, clock):
    with tempfile.TemporaryDirectory(dir=store.parent) as folder:
        store_to_coefficients(store, clock, checkpoint=folder)


def run(bench):
    store = TALL.times(3).store(bench.folder)
    one, two = bench.compare(partial(on_workers, store, 1), partial(on_workers, store, 2))
    detail = f"{two.seconds:.1f} s against {one.seconds:.1f} s, {TALL.times(3)}"
    bench.report(
        "two one-thread workers against one", one.seconds / two.seconds, "x", detail, at_least=1.7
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
