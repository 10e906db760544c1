"""Accumulated cross-products equal those of the rows themselves, in extended precision."""

import numpy as np
import pytest

from bigridge.design.gram import GramMoments
from bigridge.kernels.dense import DenseTile


def scatter_error(X, weights, single):
    """Of tiles of 2,000 rows, relative to the columns' own sums of squares."""
    moments = GramMoments(X.shape[1], 1)
    for x, w in zip(np.split(X, len(X) // 2000), np.split(weights, len(X) // 2000), strict=True):
        moments.add(DenseTile(x), np.zeros((len(x), 1)), w, single)
    moments.impute()
    X = X.astype(np.longdouble)
    X = np.nan_to_num(X - weights @ np.nan_to_num(X) / (weights @ ~np.isnan(X)))
    exact = X.T * weights @ X
    sizes = np.sqrt(exact.diagonal())
    return np.abs(np.tril(moments.scatter - exact) / np.outer(sizes, sizes)).max()


@pytest.mark.parametrize(("single", "tolerance"), [(True, 5e-7), (False, 1e-13)])
@pytest.mark.parametrize("trouble", ["none", "a heavy row", "a far first row", "a far first tile"])
def test_no_digits_are_lost_to_an_untypical_origin(trouble, single, tolerance):
    X = np.random.default_rng(0).standard_normal((100_000, 4), "f4")
    weights = np.ones(len(X))
    if trouble == "a heavy row":
        weights[2777] = 1e9
    elif trouble == "a far first row":
        X[0, 0], X[5, 1] = 300, np.nan
    elif trouble == "a far first tile":
        X[:2000, 0] += 1000
    assert scatter_error(X, weights, single) < tolerance
