"""Sparse data that is huge both ways, against SciPy's products and scikit-learn's Ridge."""

import tempfile
from functools import partial

import numpy as np
from of_tests import generators

from benchmarks.harness import run_once
from benchmarks.workloads import HERITABILITY

SHAPE, WORDS = (200_000, 100_000), 2_000_000
LARGE_SHAPE, LARGE_WORDS, HELD_OUT = (5_000_000, 200_000), 50_000_000, 200_000
SETTINGS = {"default": {}, "scaled": {"standardize": True}}
SCIPY_VECTORS = 33
SIMULATED_PENALTY = (1 - HERITABILITY) / HERITABILITY  # for the columns as they are
PENALTIES = SIMULATED_PENALTY * np.geomspace(1 / 30, 30, 10)


def simulated(shape, words, seed=0):
    """Documents with so many words in all, and a y that they half explain. All seeds share β."""
    X, rng = generators.documents(shape, words // shape[0], seed), np.random.default_rng([1, seed])
    effects = np.random.default_rng(0).normal(0, np.sqrt(HERITABILITY), shape[1])
    return X, X @ effects + rng.normal(0, np.sqrt(1 - HERITABILITY), shape[0])


def scipy_product(clock):
    """X Xᵀ times a block of vectors, as one pass has it."""
    X, _ = simulated(SHAPE, WORDS)
    vectors = np.random.default_rng(0).normal(size=(SHAPE[0], SCIPY_VECTORS))
    X @ (X.T @ vectors)
    with clock.running():
        X @ (X.T @ vectors)


def in_memory(words, transposed, clock):
    from bigridge import fit

    X, y = simulated(SHAPE[::-1] if transposed else SHAPE, words)
    with clock.running():
        result = fit(X, y, method="randomized")
        return result.details["passes"], result.converged, result.coef


def held_out_error(predict):
    X, y = simulated((HELD_OUT, LARGE_SHAPE[1]), HELD_OUT * LARGE_WORDS // LARGE_SHAPE[0], seed=1)
    return np.mean((y - predict(X)) ** 2)


def write(store, clock):
    from bigridge import convert

    X, y = simulated(LARGE_SHAPE, LARGE_WORDS)
    convert(X, store, y=y)


def from_disk(store, clock, **options):
    from bigridge import fit

    with clock.running():
        result = fit(store, method="randomized", memory="2GB", **options)
        _ = result.coef
    return held_out_error(result.predict), result.penalty, result.details, result.converged


def scikit_learn(clock):
    """Its data is already in memory, and it is given the best of its penalties for nothing."""
    from sklearn.linear_model import Ridge

    X, y = simulated(LARGE_SHAPE, LARGE_WORDS)
    with clock.running():
        models = [Ridge(alpha=penalty).fit(X, y) for penalty in PENALTIES]
    return min(held_out_error(model.predict) for model in models)


def run(bench):
    cases = [(WORDS, False), (10 * WORDS, False), (WORDS, True)]
    floor, plain, fuller, wide = bench.compare(
        scipy_product, *(partial(in_memory, *case) for case in cases)
    )
    for name, result in (("200,000 x 100,000", plain), ("100,000 x 200,000", wide)):
        detail = f"{result}, {result.answer[0]:.0f} passes; one takes SciPy {floor.seconds:.2f} s"
        ratio = result.seconds / floor.seconds
        bench.report(f"{name}, in SciPy's products", ratio, "x", detail, at_most=60)
    detail = f"{fuller}, {fuller.answer[0]:.0f} passes"
    bench.report("ten times the words", fuller.seconds / plain.seconds, "x", detail, at_most=12)

    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        run_once(partial(write, store := f"{folder}/sparse.zarr"))
        peer, *runs = bench.compare(
            scikit_learn, *(partial(from_disk, store, **options) for options in SETTINGS.values())
        )
    for name, ours in zip(SETTINGS, runs, strict=True):
        error, penalty, details, converged = ours.answer
        detail = f"converged: {converged}; {details}"
        bench.report(f"5,000,000 x 200,000, {name}", ours.peak / 1e9, "GB", detail, at_most=2)
        if name == "default":  # which leaves the columns as they were simulated
            off = 100 * abs(penalty / SIMULATED_PENALTY - 1)
            bench.report("  its penalty, off the simulated one by", off, "%", at_most=2)
        detail = f"{ours}, against {peer}"
        bench.report("  speed-up on Ridge", peer.seconds / ours.seconds, "x", detail, at_least=1)
        ratio, detail = error / peer.answer, f"{error:.5f} against {peer.answer:.5f}"
        bench.report("  held-out error, over Ridge's", ratio, "x", detail, at_most=1.001)
