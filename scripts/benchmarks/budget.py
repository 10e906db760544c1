"""The budget, the projection and the measured peak of every public operation, in MB.

A peak is the growth of resident memory from where it stood once the libraries were imported and
warmed. So it includes what an operation's summary or fit holds, and what the operation returns. A
projection is the largest that bigridge logged while it ran, or else its plan's. An operation that
refuses is run again with the budget that it asks for.

Set BUDGET_CASES to a regular expression to run only some.
"""

import ctypes
import gc
import logging
import multiprocessing
import os
import re
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg

import bigridge as br
from benchmarks.budget_cases import CASES, Given, uncovered
from benchmarks.harness import peak_rss
from bigridge.engine.resources import parse_memory

_PRELOADED = [
    "bigridge.estimators",
    "pandas",
    "pyarrow.compute",
    "pyarrow.csv",
    "sklearn.linear_model",
]
_AMPLE = "1GB"


class Outcome(NamedTuple):
    """In bytes. `wanted` is the budget that a refusal asked for."""

    projected: int = 0
    peak: int = 0
    seconds: float = 0.0
    wanted: int = 0
    passes: int = 0


class _Projections(logging.Handler):
    def __init__(self):
        super().__init__()
        self.largest = self.passes = 0
        logger = logging.getLogger("bigridge.memory")
        logger.setLevel(logging.DEBUG)
        logger.addHandler(self)

    def emit(self, record):
        self.largest = max(self.largest, record.projected)
        self.passes += record.is_pass


def run(bench):
    if lacking := uncovered():
        print(f"  MISSED: no case covers {', '.join(lacking)}")
        bench.missed += 1
    wanted = re.compile(os.environ.get("BUDGET_CASES", ""))
    chosen = [at for at, case in enumerate(CASES) if wanted.search(f"{case} {case.data.name}")]
    for data in dict.fromkeys(CASES[at].data for at in chosen):
        print(f"  {data}")
        for shape in (data.shape, data.small_shape):
            data.write(bench.folder, shape)
    print(f"\n  {'':<48}{'budget':>7}{'projected':>10}{'peak':>7}")
    missed = sum(not _report(index, bench.folder) for index in chosen)
    print(f"\n  {len(chosen)} cases, {missed} missed")
    bench.missed += missed


def _report(index, folder):
    """Print a case's line, and say whether it kept to its budget and its projection."""
    case, remarks = CASES[index], []
    budget = case.data.megabytes * 10**6
    outcome = _in_a_fresh_process(index, folder, budget)
    if outcome.wanted:
        remarks.append(f"refuses {budget / 1e6:.0f}")
        if outcome.passes:
            remarks.append("MISSED: only after a pass")
        budget = outcome.wanted
        outcome = _in_a_fresh_process(index, folder, budget)
    if outcome.wanted:
        remarks.append("MISSED: and the budget that it asked for")
    if outcome.peak > budget:
        remarks.append("MISSED: over budget")
    elif outcome.peak > outcome.projected:
        remarks.append("MISSED: over its projection")
    figures = f"{budget / 1e6:>7.0f}{outcome.projected / 1e6:>10.1f}{outcome.peak / 1e6:>7.1f}"
    line = f"{case!s:<38}{case.data.name:<10}{figures}{outcome.seconds:>6.1f} s"
    print(f"  {line}  {'; '.join(remarks)}", flush=True)
    return not any("MISSED" in remark for remark in remarks)


def _in_a_fresh_process(*arguments):
    # The server has only imported, so its forks are as fresh as new interpreters, and far quicker.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, *arguments).result()


def _measure(index, folder, budget):
    case = CASES[index]
    warnings.simplefilter("ignore")
    _warm_blas()
    with tempfile.TemporaryDirectory(dir=folder) as out:
        given = Given(case.data.write(folder, case.data.small_shape), _AMPLE, Path(out))
        case.run(case.prepare(given), given)
    with tempfile.TemporaryDirectory(dir=folder) as out:
        given = Given(case.data.write(folder, case.data.shape), budget, Path(out))
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)  # or the case could hide in what the warming freed
        baseline = _restart_peak()
        subject = case.prepare(given)
        _restart_peak()
        projections, start = _Projections(), time.perf_counter()
        try:
            case.run(subject, given)
        except br.BigridgeError as error:
            if not (asked := re.search(r'memory="(.*?)"', str(error))):
                raise
            return Outcome(wanted=parse_memory(asked[1]), passes=projections.passes)
        projected = subject.peak_memory if isinstance(subject, br.Plan) else projections.largest
        return Outcome(projected, peak_rss() - baseline, time.perf_counter() - start)


def _warm_blas():
    """Each copy of OpenBLAS keeps a buffer for each thread, which only large products touch."""

    def multiply(matrix):
        for _ in range(2):
            matrix @ matrix.T.copy(), scipy.linalg.blas.dgemm(1.0, matrix, matrix)

    matrix, cores = np.ones((800, 800)), len(os.sched_getaffinity(0))
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(multiply, [matrix] * cores))


def _restart_peak():
    """Bring the high-water mark down to what is resident now, and return that."""
    Path("/proc/self/clear_refs").write_text("5")
    return peak_rss()
