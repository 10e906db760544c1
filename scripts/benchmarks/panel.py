"""A whole fit of a .bed with missing calls, against the floor, plink2 and BOLT-REML."""

import os
import shutil
from functools import partial

import numpy as np
import zarr

from benchmarks.cases import difference, floor, run_program
from benchmarks.workloads import PANEL, write_bed

MISSING_SHARE = 0.005


def as_bed(store):
    if not (path := store.with_suffix(".gappy.bed")).exists():
        X, y = (zarr.open_array(store / name)[:] for name in "Xy")
        gaps = np.random.default_rng(0).integers(X.size, size=round(MISSING_SHARE * X.size))
        X.reshape(-1)[gaps] = -127
        write_bed(path, X, y)
    return path


def fit_bed(path, clock, errors=False):
    with clock.running():  # imports too, as the peers' start-up counts
        import bigridge

        fit = bigridge.fit(path)
        return fit.penalty, fit.coef, fit.coef_se if errors else None


def by_eigensolve(path):
    import bigridge

    summary = bigridge.summarize(path, precision="double")
    _ = summary.eigenvalues
    fit = summary.fit()
    return fit.penalty, fit.coef, fit.coef_se


def run(bench):
    store = PANEL.store(bench.folder)
    path, cores = as_bed(store), str(len(os.sched_getaffinity(0)))
    prefix = str(path.with_suffix(""))
    peers = {
        "plink2 --make-rel": (["plink2", "--threads", cores, "--make-rel", "bin"], 1.5),
        "BOLT-REML": (["bolt", "--numThreads", cores, "--reml", "--phenoUseFam"], 4),
    }
    for name in [name for name, (command, _) in peers.items() if not shutil.which(command[0])]:
        print(f"  {name} is skipped: {peers.pop(name)[0][0]} is not installed")
    base, ours, with_errors, *theirs = bench.compare(
        partial(floor, store),
        partial(fit_bed, path),
        partial(fit_bed, path, errors=True),
        *(partial(run_program, [*command, "--bfile", prefix]) for command, _ in peers.values()),
    )
    for name, each, most in ((str(PANEL), ours, 0.45), ("with standard errors", with_errors, 0.8)):
        bench.report(name, each.seconds / base.seconds, "x", f"{each}; floor {base}", at_most=most)
    for (name, (_, least)), peer in zip(peers.items(), theirs, strict=True):
        speed_up, detail = peer.seconds / ours.seconds, f"{peer.seconds:.1f} s"
        bench.report(f"speed-up over {name}", speed_up, "x", detail, at_least=least)
    names = "penalty", "coefficients", "standard errors"
    for name, found, exact in zip(names, with_errors.answer, by_eigensolve(path), strict=True):
        bench.report(
            f"{name}, off the double eigensolve", difference(found, exact), "", at_most=1e-6
        )
