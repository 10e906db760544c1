"""Data larger than this machine's memory, and data whose Gram matrix is too large."""

from functools import partial

from benchmarks.harness import run_once
from benchmarks.workloads import HERITABILITY, Workload

THIRTY_GIGABYTES = Workload((60_000_000, 500), (40_000, 500), "int8")
SQUARE = Workload((50_000, 50_000), (10_000, 1_000), "int8")
BY_ROWS = Workload((300_000, 50_000), (500, 50_000), "int8")
CASES = ((THIRTY_GIGABYTES, 2, "gram"), (SQUARE, 3, "randomized"), (BY_ROWS, 2, "randomized"))


def fit(store, clock, **options):
    from bigridge import fit

    with clock.running():
        result = fit(store / "X", store / "y", **options)
        return result.heritability, result.heritability_se, result.details, result.coef


def run(bench):
    for workload, gigabytes, method in CASES:
        result = run_once(
            partial(fit, workload.store(bench.folder), memory=f"{gigabytes}GB", method=method)
        )
        heritability, error, details, _ = result.answer
        bench.report(
            f"{workload}, {method}",
            result.peak / 1e9,
            "GB",
            f"{result} {details or ''}",
            at_most=gigabytes,
        )
        bench.report(
            "  heritability",
            heritability,
            "",
            f"standard error {error:.2g}; simulated {HERITABILITY}",
        )
