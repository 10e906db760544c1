"""Tall data with responses that each miss their own rows, against complete ones."""

from functools import partial

import numpy as np
import zarr

from benchmarks.cases import difference
from benchmarks.harness import run_once
from benchmarks.workloads import TALL

RESPONSES = 20
MISSING_SHARE = 0.02


def responses(store, missing_share):
    """The workload's y, with noise of its own in each copy."""
    y, rng = zarr.open_array(store / "y")[:], np.random.default_rng(0)
    Y = y[:, None] + rng.normal(size=(len(y), RESPONSES))
    Y[rng.random(Y.shape) < missing_share] = np.nan
    return Y


def fit_responses(store, clock, missing_share, chosen=slice(None), **options):
    from bigridge import fit

    Y = responses(store, missing_share)[:, chosen]
    with clock.running():
        return fit(store / "X", Y, **options).coef


def run(bench):
    store = TALL.store(bench.folder)
    case = partial(fit_responses, store)
    alone = run_once(partial(case, missing_share=MISSING_SHARE, chosen=-1, precision="double"))
    for name, options in {"default": {}, "double": {"precision": "double"}}.items():
        complete, with_gaps = bench.compare(
            *(partial(case, missing_share=share, **options) for share in (0, MISSING_SHARE))
        )
        assert difference(with_gaps.answer[-1], alone.answer) < (1e-10 if options else 1e-6)
        bench.report(
            f"{RESPONSES} responses missing {MISSING_SHARE:.0%}, {name}",
            with_gaps.seconds / complete.seconds,
            "x",
            f"{with_gaps}; complete {complete}",
            at_most=2,
        )
