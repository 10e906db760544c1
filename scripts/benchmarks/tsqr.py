"""TSQR to tuned coefficients, against `dask.array.linalg.svd` in float64."""

from functools import partial

import numpy as np

from benchmarks.cases import store_to_coefficients
from benchmarks.workloads import TALL


def dask_svd(store, clock, factors):
    import dask
    import dask.array as da
    from threadpoolctl import threadpool_limits

    with clock.running(), threadpool_limits(1):  # its own threads use the cores
        left, singular, right = da.linalg.svd(da.from_zarr(store / "X").astype(np.float64))
        z = left.T @ da.from_zarr(store / "y")
        dask.compute(singular, right, *[z] * factors)


def run(bench):
    store = TALL.store(bench.folder)
    cases = [partial(dask_svd, store, factors=factors) for factors in (True, False)]
    ours, *peers = bench.compare(partial(store_to_coefficients, store, method="tsqr"), *cases)
    for name, peer, target in zip(("S, V and U'y", "S and V only"), peers, (3, None), strict=True):
        bench.report(
            f"speed-up over dask's {name}",
            peer.seconds / ours.seconds,
            "x",
            f"{ours}; dask {peer}",
            at_least=target,
        )
