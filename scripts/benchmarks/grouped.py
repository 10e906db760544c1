"""Grouped ridge against himalaya's banded ridge, on three groups of unequal signal.

himalaya takes minutes, and so runs once. It gets a kernel for each group, as it advises for wide
data. Its default search tries 100 random weightings at the one penalty 1, and its tutorials add a
grid of penalties; both are measured. Each side's time is from X in memory to predictions.
"""

from functools import partial

import numpy as np
from of_tests import generators

from benchmarks.harness import run_once

N_ROWS, N_NEW_ROWS, N_COLUMNS = 2000, 4000, 6000
HERITABILITIES = np.array([0.5, 0.15, 0.02])
GROUPS = np.repeat(np.arange(3), N_COLUMNS // 3)
SEARCHES = {"default search": {}, "with 13 penalties": {"alphas": np.logspace(0, 6, 13)}}


def simulated():
    """Training rows, their y, new rows and their y. y has a variance of about 1."""
    rng = np.random.default_rng(0)
    X = generators.genotypes(slice(0, N_ROWS + N_NEW_ROWS), slice(0, N_COLUMNS)).astype("f4")
    X = rng.permutation(X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 0.1)
    coef = rng.normal(0, np.sqrt(HERITABILITIES / np.bincount(GROUPS))[GROUPS]).astype("f4")
    y = X @ coef + rng.normal(0, np.sqrt(1 - HERITABILITIES.sum()), len(X)).astype("f4")
    return X[:N_ROWS], y[:N_ROWS], X[N_ROWS:], y[N_ROWS:]


def r2(predicted, y):
    return float(1 - np.mean((y - predicted) ** 2) / y.var())


def ours(clock):
    from bigridge.models import grouped_ridge

    X, y, new, new_y = simulated()
    with clock.running():
        predicted = grouped_ridge(X, y, groups=GROUPS).predict(new)
    return r2(predicted, new_y)


def himalaya(clock, search):
    from himalaya.kernel_ridge import MultipleKernelRidgeCV

    X, y, new, new_y = simulated()

    def kernels(rows):
        return np.array([rows[:, each == GROUPS] @ X[:, each == GROUPS].T for each in range(3)])

    settings = search | {"progress_bar": False}
    with clock.running():
        model = MultipleKernelRidgeCV("precomputed", solver_params=settings, random_state=0)
        predicted = model.fit(kernels(X), y).predict(kernels(new))
    return r2(predicted, new_y)


def run(bench):
    (own,) = bench.compare(ours)
    for name, search in SEARCHES.items():
        peer = run_once(partial(himalaya, search=search))
        scores = f"{own.answer:.4f}; himalaya {peer.answer:.4f}"
        bench.report(
            f"R² over himalaya's, {name}", own.answer / peer.answer, "x", scores, at_least=1
        )
        times = f"{own}; himalaya {peer}"
        bench.report(f"speed-up, {name}", peer.seconds / own.seconds, "x", times, at_least=5)
