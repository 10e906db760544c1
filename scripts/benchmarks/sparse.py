"""Sparse data that is huge both ways, against SciPy's products and scikit-learn's Ridge."""

import tempfile
from functools import partial

import numpy as np
import scipy.sparse

from benchmarks.harness import run_once
from benchmarks.workloads import HERITABILITY

SHAPE, ENTRIES = (200_000, 100_000), 2_000_000
LARGE_SHAPE, LARGE_ENTRIES, HELD_OUT = (5_000_000, 200_000), 50_000_000, 200_000
SCIPY_VECTORS = 33
PENALTIES = np.geomspace(1 / 30, 30, 10)  # times the simulated one


def simulated(shape, entries, seed=0):
    """Normal entries at random places, and a y that they half explain. All seeds share β."""
    (n, p), rng = shape, np.random.default_rng([1, seed])
    pointers = np.append(0, np.cumsum(rng.multinomial(entries, np.full(n, 1 / n)))).astype("i4")
    places = rng.integers(0, p, entries, "i4")
    X = scipy.sparse.csr_array((rng.standard_normal(entries), places, pointers), shape=shape)
    X.sum_duplicates()
    effects = np.random.default_rng(0).normal(0, np.sqrt(HERITABILITY * n / entries), p)
    return X, X @ effects + rng.normal(0, np.sqrt(1 - HERITABILITY), n)


def simulated_penalty(shape, entries):
    """σ² over the variance of the effects, for columns as they are."""
    return (1 - HERITABILITY) / HERITABILITY * entries / shape[0]


def scipy_product(clock):
    """X Xᵀ times a block of vectors, as one pass has it."""
    X, _ = simulated(SHAPE, ENTRIES)
    vectors = np.random.default_rng(0).normal(size=(SHAPE[0], SCIPY_VECTORS))
    X @ (X.T @ vectors)
    with clock.running():
        X @ (X.T @ vectors)


def in_memory(entries, transposed, clock):
    from bigridge import fit

    X, y = simulated(SHAPE[::-1] if transposed else SHAPE, entries)
    with clock.running():
        result = fit(X, y, method="randomized")
        return result.details["passes"], result.converged, result.coef


def held_out_error(predict):
    X, y = simulated((HELD_OUT, LARGE_SHAPE[1]), HELD_OUT * LARGE_ENTRIES // LARGE_SHAPE[0], seed=1)
    return np.mean((y - predict(X)) ** 2)


def write(store, clock):
    from bigridge import convert

    X, y = simulated(LARGE_SHAPE, LARGE_ENTRIES)
    convert(X, store, y=y)


def from_disk(store, clock):
    from bigridge import fit

    with clock.running():
        result = fit(store, method="randomized", standardize=False, memory="2GB")
        _ = result.coef
    return held_out_error(result.predict), result.penalty, result.details, result.converged


def scikit_learn(clock):
    """Its data is already in memory, and it is given the best of its penalties for nothing."""
    from sklearn.linear_model import Ridge

    X, y = simulated(LARGE_SHAPE, LARGE_ENTRIES)
    penalties = PENALTIES * simulated_penalty(LARGE_SHAPE, LARGE_ENTRIES)
    with clock.running():
        models = [Ridge(alpha=penalty).fit(X, y) for penalty in penalties]
    return min(held_out_error(model.predict) for model in models)


def run(bench):
    cases = [(ENTRIES, False), (10 * ENTRIES, False), (ENTRIES, True)]
    floor, plain, fuller, wide = bench.compare(
        scipy_product, *(partial(in_memory, *case) for case in cases)
    )
    for name, result in (("200,000 x 100,000", plain), ("100,000 x 200,000", wide)):
        detail = f"{result}, {result.answer[0]:.0f} passes; one takes SciPy {floor.seconds:.2f} s"
        ratio = result.seconds / floor.seconds
        bench.report(f"{name}, in SciPy's products", ratio, "x", detail, at_most=60)
    detail = f"{fuller}, {fuller.answer[0]:.0f} passes"
    bench.report("ten times the non-zeros", fuller.seconds / plain.seconds, "x", detail, at_most=12)

    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        run_once(partial(write, store := f"{folder}/sparse.zarr"))
        ours, peer = bench.compare(partial(from_disk, store), scikit_learn)
    error, penalty, details, _ = ours.answer
    truth = simulated_penalty(LARGE_SHAPE, LARGE_ENTRIES)
    bench.report("5,000,000 x 200,000 from disk", ours.peak / 1e9, "GB", f"{details}", at_most=2)
    off = 100 * abs(penalty / truth - 1)
    bench.report("  its penalty, off by", off, "%", f"{penalty:.4g} for {truth:g}", at_most=2)
    detail = f"{ours}, against {peer}"
    bench.report("  speed-up on Ridge", peer.seconds / ours.seconds, "x", detail, at_least=1)
    detail = f"{error:.5f} against {peer.answer:.5f}"
    bench.report("  held-out error, over Ridge's", error / peer.answer, "x", detail, at_most=1.001)
