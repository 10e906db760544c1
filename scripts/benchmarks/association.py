"""A fit with its tests of association: against BOLT-LMM, for ten traits, and on a large panel.

BOLT takes minutes and the large panel is large, so every case runs once.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import run_once
from benchmarks.mixed import CORES
from benchmarks.workloads import PANEL, Workload

LARGE = Workload((50_000, 100_000), (50_000, 2_000), "int8")
BIOBANK = 368_000, 690_000
TRAITS, MISSING = 10, 0.05


def fit_and_test(path, traits, clock, **options):
    """χ², and the seconds of CPU time that the fit and the test took."""
    with clock.running():  # imports too, as BOLT's start-up counts
        import bigridge

        warnings.filterwarnings("ignore", "Using the approximate")
        fit = bigridge.fit(path, traits, **options)
        fitted = time.process_time()
        squares = fit.association()["z"].to_numpy() ** 2
    return squares, fitted, time.process_time() - fitted


def bolt(path, clock):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "statistics.tsv"
        command = ["bolt", "--lmmInfOnly", "--phenoUseFam", "--noMapCheck", "--verboseStats"]
        command += ["--numThreads", CORES, "--bfile", path.with_suffix(""), "--statsFile", out]
        with clock.running():
            subprocess.run(command, check=True, capture_output=True)
        return pd.read_csv(out, sep="\t")["CHISQ_BOLT_LMM_INF"].to_numpy()


def traits_with_gaps(path):
    y, rng = np.loadtxt(path.with_suffix(".fam"), usecols=5), np.random.default_rng(0)
    traits = y[:, None] + rng.normal(0, 0.5 * y.std(), (len(y), TRAITS))
    traits[rng.random(traits.shape) < MISSING] = np.nan
    return traits


def against_bolt(bench, path):
    if not shutil.which("bolt"):
        print("  BOLT-LMM is skipped: it is not installed")
        return
    own, peer = run_once(partial(fit_and_test, path, None)), run_once(partial(bolt, path))
    detail = f"{own}; BOLT {peer.seconds:.0f} s"
    bench.report("speed-up over BOLT-LMM", peer.seconds / own.seconds, "x", detail, at_least=10)
    correlation = pd.Series(own.answer[0]).corr(pd.Series(peer.answer))
    bench.report("the correlation of χ²", correlation, "", f"{correlation:.5f}", at_least=0.99)


def ten_traits(bench, path):
    traits = traits_with_gaps(path)
    one = run_once(partial(fit_and_test, path, traits[:, 0]))
    for name, is_shared in {"": False, ", with shared scaling": True}.items():
        ten = run_once(partial(fit_and_test, path, traits, shared_scaling=is_shared))
        share = ten.answer[2] / sum(ten.answer[1:])
        detail = f"{ten}, of which the tests took {share:.0%}; one {one}"
        bench.report(
            f"{TRAITS} traits over one{name}", ten.seconds / one.seconds, "x", detail, at_most=4
        )


def large_panel(bench):
    large = run_once(partial(fit_and_test, LARGE.bed(bench.folder), None, memory="2500MB"))
    fitting, testing = large.answer[1:]
    detail = (
        f"{large.seconds:.0f} s; of CPU time, the fit {fitting:.0f} s and the test {testing:.0f} s"
    )
    bench.report(str(LARGE), large.peak / 1e9, "GB", detail, at_most=3)
    hours = (fitting + testing) / 3600 * np.prod(BIOBANK) / np.prod(LARGE.shape)
    bench.report("projected to {:,} x {:,}".format(*BIOBANK), hours, "CPU-h")


def run(bench):
    path = PANEL.bed(bench.folder)
    against_bolt(bench, path)
    ten_traits(bench, path)
    large_panel(bench)
