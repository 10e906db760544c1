"""Ten traits that each miss 5% of the rows of a wide X, against the first of them alone."""

from functools import partial

import numpy as np
import zarr

from benchmarks.cases import difference
from benchmarks.harness import run_once
from benchmarks.workloads import WIDE

TRAITS, MISSING = 10, 0.05


def traits_of(store):
    y, rng = zarr.open_array(store / "y")[:], np.random.default_rng(0)
    traits = y[:, None] + rng.normal(0, 0.5, (len(y), TRAITS))
    for trait in traits.T:
        trait[rng.choice(len(y), round(MISSING * len(y)), replace=False)] = np.nan
    return traits


def fit_traits(store, traits, clock, penalty="mml"):
    from bigridge import fit

    with clock.running():
        return fit(store / "X", traits, penalty, shared_scaling=True).coef


def dense_coefficients(store, trait, penalty):
    """Ridge on the trait's own rows, of columns that are standardised over all of them."""
    x, kept = zarr.open_array(store / "X"), ~np.isnan(trait)

    def standardised():
        for start in range(0, x.shape[1], x.chunks[1]):
            block = x[:, start : start + x.chunks[1]].astype(float)
            scale = np.where(block.std(axis=0) > 0, block.std(axis=0), np.inf)
            yield (block[kept] - block[kept].mean(axis=0)) / scale, scale

    kernel = sum(block @ block.T for block, _ in standardised())
    dual = np.linalg.solve(kernel + penalty * np.eye(len(kernel)), trait[kept] - trait[kept].mean())
    return np.concatenate([dual @ block / scale for block, scale in standardised()])


def run(bench):
    store = WIDE.store(bench.folder)
    traits = traits_of(store)
    one, ten = bench.compare(*(partial(fit_traits, store, each) for each in (traits[:, 0], traits)))
    assert difference(ten.answer[0], one.answer) < 1e-6
    # A tuned penalty may be so large that the kernel hardly matters, and this one is not.
    penalty = float(WIDE.shape[1])
    coef = run_once(partial(fit_traits, store, traits, penalty=penalty)).answer
    assert difference(coef[-1], dense_coefficients(store, traits[:, -1], penalty)) < 1e-6
    name = f"{TRAITS} traits over one, {WIDE}"
    bench.report(name, ten.seconds / one.seconds, "x", f"{ten}; one {one}", at_most=2.5)
