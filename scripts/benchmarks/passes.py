"""From a Zarr store to tuned coefficients, against the in-memory floor."""

import statistics
import subprocess
import sys
import timeit
from dataclasses import replace
from functools import partial

from benchmarks.cases import floor, store_to_coefficients
from benchmarks.workloads import TALL, WIDE

HELP = [sys.executable, "-m", "bigridge", "--help"]
TALL_GENOTYPES = replace(TALL, dtype="int8")

# Small integers multiply exactly in float32: tall always, and wide when they are not scaled.
CASES = {
    TALL: {"default": ({}, 1.15), "double": ({"precision": "double"}, 1.2)},
    TALL_GENOTYPES: {"exact integers": ({}, 0.75)},
    WIDE: {
        "default": ({}, 0.75),
        "double": ({"precision": "double"}, 1.2),
        "exact integers": ({"standardize": False}, 0.75),
    },
}


def run(bench):
    for workload, cases in CASES.items():
        store = workload.store(bench.folder)
        fits = (partial(store_to_coefficients, store, **options) for options, _ in cases.values())
        base, *results = bench.compare(partial(floor, store), *fits)
        for (name, (_, target)), ours in zip(cases.items(), results, strict=True):
            detail = f"{ours}; floor {base}"
            bench.report(
                f"{workload}, {name}", ours.seconds / base.seconds, "x", detail, at_most=target
            )
    times = [
        timeit.timeit(partial(subprocess.run, HELP, capture_output=True, check=True), number=1)
        for _ in range(9)
    ]
    bench.report("bigridge --help", statistics.median(times), "s", at_most=0.3)
