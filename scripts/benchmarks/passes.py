"""From a Zarr store to tuned coefficients, against the in-memory floor."""

from functools import partial

from benchmarks.cases import floor, store_to_coefficients
from benchmarks.workloads import TALL, WIDE


def run(bench):
    for workload, target in ((TALL, 1.6), (WIDE, 1.4)):
        store = workload.store(bench.folder)
        base, ours = bench.compare(partial(floor, store), partial(store_to_coefficients, store))
        bench.report(
            str(workload), ours.seconds / base.seconds, "x", f"{ours}; floor {base}", at_most=target
        )
