"""Peak resident memory with memory="400MB"."""

from functools import partial

from benchmarks.cases import store_to_coefficients
from benchmarks.harness import run_once
from benchmarks.workloads import TALL, WIDE


def run(bench):
    for workload in (TALL, TALL.times(10), WIDE):
        result = run_once(
            partial(store_to_coefficients, workload.store(bench.folder), memory="400MB")
        )
        bench.report(str(workload), result.peak / 1e6, "MB", str(result), at_most=700)
