"""The lasso and the elastic net against their peers."""

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import assert_close
from samples import counted, simulate
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit

import bigridge as br
from bigridge import models


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize("rule", ["gic", "bic", "kfold"])
def test_lasso_paths(tmp_path, xy, l1_ratio, rule):
    X, y = xy
    (n, p), Z, folds = X.shape, standardised(X), np.arange(len(y)) % 3
    y = y + 2 * Z[:, 3]
    grid, (x, reads) = np.geomspace(1, 0.03, 15), counted(tmp_path / "X", X, (20, 20))
    fit = reloaded(
        models.lasso(br.summarize(x, y), rule, l1_ratio=l1_ratio, grid=grid, folds=folds), tmp_path
    )
    assert len(reads) / x.nchunks == 1 + (p > n or rule == "kfold")
    path = linear_model.enet_path(
        Z, y - y.mean(), l1_ratio=l1_ratio, alphas=grid, tol=1e-12, max_iter=10**5
    )[1]
    if rule == "kfold":
        peer = linear_model.ElasticNetCV(
            l1_ratio=l1_ratio, alphas=grid, cv=PredefinedSplit(folds), tol=1e-10, max_iter=10**5
        )
        criterion = peer.fit(Z, y).mse_path_.mean(axis=1)
    else:
        rss, counts = (
            (((y - y.mean())[:, None] - Z @ path) ** 2).sum(axis=0),
            np.count_nonzero(path, axis=0),
        )
        criterion = (n - 1) * np.log(rss / (n - 1)) + np.log(np.log(n)) * np.log(
            p if rule == "gic" else n
        ) * counts
        criterion[(counts > (n - 1) / 2) & (p > n)] = np.inf
    np.testing.assert_allclose(fit.path["criterion"], criterion, rtol=2e-3, atol=0.02)
    assert fit.penalty == grid[criterion.argmin()]
    assert_close(fit.path["coef"] * X.std(0), path.T, 2e-3)
    assert_close(fit.predict(X), y.mean() + Z @ path[:, criterion.argmin()], 1e-7)


def test_wide_data_that_does_not_fit_is_refused():
    summary = br.summarize(*simulate(30, 3000), memory="2MB")
    for model in (models.lasso, models.sign_constrained, models.spike_and_slab):
        with pytest.raises(br.BigridgeError, match="holds wide data in memory"):
            model(summary)
