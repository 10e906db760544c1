"""Choosing the penalty from a summary of rank 2,500."""

import statistics
import time
import warnings

import numpy as np

import bigridge as br

TARGET_MILLISECONDS = {
    "mml": 20,
    "gcv": 20,
    "generalized": 20,
    "em": 200,
    "power": 200,
    "bayes": 200,
}


def run(bench):
    warnings.simplefilter("ignore", br.StatisticalWarning)  # "generalized" earns one here
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5000, 2500)) * np.logspace(0, -4, 2500)
    y = X @ rng.standard_normal(2500) + rng.standard_normal(5000)
    summary = br.summarize(X, y, standardize=False)
    other = br.summarize(X[:, :9], y)
    for rule, target in TARGET_MILLISECONDS.items():
        times = []
        for _ in range(7):
            other.fit()  # evicts the cached scan, so each time is that of a first call
            start = time.perf_counter()
            summary.fit(rule)
            times.append(time.perf_counter() - start)
        bench.report(rule, 1000 * statistics.median(times), "ms", at_most=target)
    Y = X @ rng.standard_normal((2500, 1000)) + rng.standard_normal((5000, 1000))
    many = br.summarize(X, Y, standardize=False)
    start = time.perf_counter()
    many.fit("mml")
    bench.report("mml, 1,000 responses", time.perf_counter() - start, "s", at_most=3)
