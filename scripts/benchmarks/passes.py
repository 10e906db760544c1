"""From a Zarr store, or an array, to tuned coefficients, against the in-memory floor."""

import statistics
import subprocess
import sys
import timeit
from functools import partial

import zarr

from benchmarks.cases import difference, floor, store_to_coefficients
from benchmarks.workloads import TALL, WIDE, WIDE_FLOATS, Workload

HELP = [sys.executable, "-m", "bigridge", "--help"]
TALL_GENOTYPES = Workload((100_000, 2_000), (5_000, 2_000), "int8")
TARGETS = {TALL: 1.1, WIDE_FLOATS: 0.75, WIDE: 0.75, TALL_GENOTYPES: 0.75}


def array_to_coefficients(store, clock):
    from bigridge import fit

    X, y = (zarr.open_array(store / name)[:] for name in "Xy")
    with clock.running():
        result = fit(X, y)
        return result.penalty, result.coef


def run(bench):
    for workload, target in TARGETS.items():
        store = workload.store(bench.folder)
        cases = {
            "array": (partial(array_to_coefficients, store), target),
            "Zarr": (partial(store_to_coefficients, store), target),
            "Zarr, double": (partial(store_to_coefficients, store, precision="double"), None),
        }
        base, *results = bench.compare(partial(floor, store), *(case for case, _ in cases.values()))
        for (name, (_, most)), ours in zip(cases.items(), results, strict=True):
            ratio, detail = ours.seconds / base.seconds, f"{ours}; floor {base}"
            bench.report(f"{workload}, {name}", ratio, "x", detail, at_most=most)
        error = max(difference(each.answer[1], results[-1].answer[1]) for each in results)
        bench.report("  coefficients, off those in double", error, "", at_most=1e-6)
    times = [
        timeit.timeit(partial(subprocess.run, HELP, capture_output=True, check=True), number=1)
        for _ in range(9)
    ]
    bench.report("bigridge --help", statistics.median(times), "s", at_most=0.3)
