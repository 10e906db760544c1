"""Variances without their matrices against BOLT-REML, and the kinship file against plink2.

BOLT takes minutes and the large panel is large, so each of those runs once.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cases import difference, run_program
from benchmarks.harness import run_once
from benchmarks.workloads import PANEL, Workload

LARGE = Workload((30_000, 50_000), (30_000, 2_500), "int8")
CORES = str(len(os.sched_getaffinity(0)))


def runs_of_columns(n_columns, count):
    return np.arange(n_columns) * count // n_columns


def grouped(path, groups, clock, **options):
    with clock.running():  # imports too, as BOLT's start-up counts
        import bigridge

        warnings.filterwarnings("ignore", "Using the approximate")
        fit = bigridge.models.grouped_ridge(path, groups=groups, **options)
        table = fit.components()
    return table["heritability"].to_numpy(), table["heritability_se"].to_numpy(), fit.method


def bolt(path, groups, clock):
    """Its heritability of each group."""
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder) / "groups.txt"
        listed.write_text("".join(f"v{at} group{group}\n" for at, group in enumerate(groups)))
        command = ["bolt", "--reml", "--phenoUseFam", "--noMapCheck", "--numThreads", CORES]
        command += ["--bfile", str(path.with_suffix("")), "--modelSnps", str(listed)]
        with clock.running():
            log = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    found = re.findall(r"h2g \(1,1\): (\S+)", log)
    return np.array(found[-len(set(groups)) :], float)


def from_kinship(path, clock):
    """The heritability, σ² and the genetic values: from the file, and from the panel."""
    from bed_reader import open_bed

    import bigridge

    with tempfile.TemporaryDirectory() as folder, open_bed(path) as bed:
        matrix = bigridge.write_kinship(path, Path(folder) / "k", components=0)[0]
        fits = {x: bigridge.fit(x, bed.pheno.astype(float)) for x in (matrix, path)}
        return [(fit.heritability, fit.sigma2, fit.predict(x)) for x, fit in fits.items()]


def run(bench):
    path = PANEL.bed(bench.folder)
    compare_kinships(bench, path)
    groups = runs_of_columns(PANEL.shape[1], 4)
    (probed,) = bench.compare(partial(grouped, path, groups, method="randomized"))
    exact = run_once(partial(grouped, path, groups))
    shares, errors, _ = exact.answer
    off, detail = np.abs(probed.answer[0] - shares) / errors, f"{probed}; exact {exact}"
    bench.report("4 groups by probes, off the exact ones", off.max(), "se", detail, at_most=0.5)
    bench.report("their errors, over the exact ones", (probed.answer[1] / errors).max(), "x")
    if shutil.which("bolt"):
        peer = run_once(partial(bolt, path, groups))
        detail = (
            f"{peer.seconds:.0f} s, and {(np.abs(peer.answer - shares) / errors).max():.2f} se off"
        )
        bench.report(
            "speed-up over BOLT-REML", peer.seconds / probed.seconds, "x", detail, at_least=5
        )
    else:
        print("  BOLT-REML is skipped: it is not installed")
    groups = runs_of_columns(LARGE.shape[1], 20)
    large = run_once(partial(grouped, LARGE.bed(bench.folder), groups, memory="2500MB"))
    shares, errors, method = large.answer
    detail = f"{large.seconds:.0f} s, {method}, heritability {shares.sum():.3f}"
    bench.report(f"{LARGE} in 20 groups", large.peak / 1e9, "GB", detail, at_most=3)


def compare_kinships(bench, path):
    ours = [sys.executable, "-m", "bigridge", "kinship", str(path), "--out", "k"]
    theirs = ["plink2", "--threads", CORES, "--make-grm-bin", "--bfile", str(path.with_suffix(""))]
    if shutil.which("plink2"):
        commands = [*ours, "--components", "0"], ours, theirs
        *own, peer = bench.compare(*(partial(run_program, each) for each in commands))
        for name, each, least in zip(("", ", with 10 components"), own, (2.5, None), strict=True):
            detail = f"{each.seconds:.1f} s; plink2 {peer.seconds:.1f} s"
            speed_up = peer.seconds / each.seconds
            bench.report(f"kinship over plink2{name}", speed_up, "x", detail, at_least=least)
    else:
        print("  plink2 is skipped: it is not installed")
    off = max(map(difference, *run_once(partial(from_kinship, path)).answer))
    bench.report("the fit of that file, off the panel's", off, "", at_most=1e-5)
