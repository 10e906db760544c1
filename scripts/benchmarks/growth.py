"""Ten times the rows or the columns, with memory="400MB"."""

from functools import partial

from benchmarks.cases import store_to_coefficients
from benchmarks.harness import run_once
from benchmarks.workloads import TALL, WIDE


def run(bench):
    for workload in (TALL, WIDE):
        small, large = (
            partial(store_to_coefficients, each.store(bench.folder), memory="400MB")
            for each in (workload, workload.times(10))
        )
        before, tenfold, after = run_once(small), run_once(large), run_once(small)
        seconds, peak = (before.seconds + after.seconds) / 2, max(before.peak, after.peak)
        bench.report(f"{workload}, peak", peak / 1e6, "MB", f"{seconds:.1f} s", at_most=700)
        bench.report(f"{workload.times(10)}, peak", tenfold.peak / 1e6, "MB", at_most=700)
        bench.report(
            "  time", tenfold.seconds / seconds, "x", f"{tenfold.seconds:.1f} s", at_most=11
        )
