"""A .bed whose Gram matrix is too large, in 2 GB; and its passes beside the kernel's own time."""

import math
import os
import timeit
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.harness import run_once
from benchmarks.workloads import HERITABILITY, Workload

SQUARE = Workload((50_000, 50_000), (50_000, 1_000), "int8")


def fit(path, clock):
    """It also returns each pass's count of vectors, and whether they were in 32 bits."""
    import bigridge
    from bigridge.solvers.krylov.operator import Operator

    passes, times = [], Operator.times

    def noted(operator, vectors, single=False):
        passes.append((vectors.shape[1], single))
        return times(operator, vectors, single)

    warnings.filterwarnings("ignore", "Using the approximate")
    with mock.patch.object(Operator, "times", noted), clock.running():
        result = bigridge.fit(path, memory="2GB")
        _ = result.coef
    return result.heritability, result.heritability_se, result.converged, result.details, passes


def kernel_seconds(path, passes):
    """Core-seconds for each call, in the lookups alone of these passes, with every core busy."""
    from bigridge.blocks.calls import Calls
    from bigridge.engine.tiles import read_tile
    from bigridge.genotypes.bed import BedSource
    from bigridge.kernels.packed import _product

    x, length = Calls(BedSource(path, *SQUARE.shape)), 4096
    words = read_tile(x, slice(0, length), slice(0, length), "packed").words
    cores, seconds = len(os.sched_getaffinity(0)), {}
    with ThreadPoolExecutor(cores) as pool:
        for count, single in set(passes):
            product = partial(_product, words, np.arange(4.0), np.ones((length, count)), single)
            timed = pool.map(
                lambda call: timeit.repeat(call, number=1, repeat=30), [product] * cores
            )
            seconds[count, single] = 2 * np.median(list(timed)) / length**2  # out, and back
    return sum(seconds[each] for each in passes)


def run(bench):
    path = SQUARE.bed(bench.folder)
    result = run_once(partial(fit, path))
    heritability, error, converged, details, passes = result.answer
    detail = f"{result}; converged: {converged}; {details}"
    bench.report(f"{SQUARE} as a .bed", result.peak / 1e9, "GB", detail, at_most=2)
    bench.report("  heritability", heritability, "", f"± {error:.2g}; simulated {HERITABILITY}")
    core_seconds, count = result.seconds * len(os.sched_getaffinity(0)), len(passes) + 2
    own = 1e9 * kernel_seconds(path, passes) / count
    detail = f"the kernel's own {own:.2f}; {count} passes, with (vectors, single) {passes}"
    each = 1e9 * core_seconds / math.prod(SQUARE.shape) / count
    bench.report("  one core, for each call and pass", each, "ns", detail)
