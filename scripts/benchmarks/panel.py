"""A whole fit of a .bed with LD, families and missing calls, against the floor and plink2."""

import os
import shutil
from functools import partial

from of_tests import oracle

from benchmarks.cases import difference, floor, run_program
from benchmarks.workloads import PANEL


def fit_bed(path, clock, errors=False, **options):
    with clock.running():  # imports too, as plink2's start-up counts
        import bigridge

        fit = bigridge.fit(path, **options)
        return fit.penalty, fit.coef, fit.coef_se if errors else fit.details


def by_numpy(path):
    """The penalty, the coefficients and their errors, from a dense eigensolve in float64."""
    from bed_reader import open_bed

    with open_bed(path) as bed:
        return oracle.dense_panel_reml(bed.read(dtype=float), bed.pheno.astype(float))


def run(bench):
    path, cores = PANEL.bed(bench.folder), len(os.sched_getaffinity(0))
    targets = {
        "the fit": ({}, 0.3),
        "with standard errors": ({"errors": True}, 0.6),
        "by the randomized method": ({"method": "randomized"}, 0.25),
        "in double precision": ({"precision": "double"}, None),
    }
    cases = [partial(fit_bed, path, **options) for options, _ in targets.values()]
    if shutil.which("plink2"):
        command = f"plink2 --threads {cores} --make-rel bin --bfile".split()
        cases.append(partial(run_program, [*command, str(path.with_suffix(""))]))
    else:
        print("  plink2 is skipped: it is not installed")
    base, *runs = bench.compare(partial(floor, PANEL.store(bench.folder)), *cases)
    for (name, (_, most)), each in zip(targets.items(), runs, strict=False):
        bench.report(name, each.seconds / base.seconds, "x", f"{each}; floor {base}", at_most=most)
    plain, with_errors, randomized, _, *peers = runs
    for peer in peers:
        speed_up, detail = peer.seconds / plain.seconds, f"{peer.seconds:.1f} s"
        bench.report("speed-up over plink2 --make-rel", speed_up, "x", detail, at_least=3)
    names, exact = ("penalty", "coefficients", "standard errors"), by_numpy(path)
    for name, *pair in zip(names, with_errors.answer, exact, strict=True):
        bench.report(f"{name}, off a dense solve", difference(*pair), "", at_most=1e-6)
    penalty, coef, details = randomized.answer
    stated, detail = details["coef_error"], f"in {details['passes']:.0f} passes"
    bench.report(
        "randomized coefficients, off it", difference(coef, exact[1]), "", detail, at_most=stated
    )
    off = abs(penalty - exact[0]) / details["penalty_se"]
    bench.report("randomized penalty, in its standard errors", off, "", at_most=3)
