"""The lasso and the elastic net against their peers."""

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import assert_close
from samples import counted, simulate
from sklearn import linear_model
from sklearn.metrics import r2_score
from sklearn.model_selection import PredefinedSplit

import bigridge as br
from bigridge import models
from bigridge.thresholds import thresholds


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


def planted(n, p, effects, noise, seed=0):
    """Training rows, and 1,000 more to test on."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n + 1000, p))
    y = X[:, :effects].sum(axis=1) + noise * rng.standard_normal(n + 1000)
    return X[:n], y[:n], X[n:], y[n:]


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize(
    "case",
    [(300, 40, 40, 6), (200, 50, 5, 2), (80, 70, 5, 1), (60, 150, 5, 1)],
    ids=["dense", "sparse", "nearly square", "wide"],
)
def test_the_default_predicts_as_well_as_cross_validation(case, l1_ratio):
    X, y, X_test, y_test = planted(*case)
    fit = models.lasso(br.summarize(X, y), l1_ratio=l1_ratio)
    peer = linear_model.ElasticNetCV(l1_ratio=l1_ratio, eps=1e-2, max_iter=10**5)
    peer.fit(standardised(X), y)
    theirs = peer.predict((X_test - X.mean(0)) / X.std(0))
    assert r2_score(y_test, fit.predict(X_test)) > r2_score(y_test, theirs) - 0.03


@pytest.mark.slow
def test_the_default_finds_a_signal_that_is_spread_over_many_columns():
    ours, theirs = [], []
    for seed in range(8):
        X, y, X_test, y_test = planted(120, 60, 60, 7, seed)
        fit = models.lasso(br.summarize(X, y))
        assert fit.details["status"] == "interior"
        ours.append(r2_score(y_test, fit.predict(X_test)))
        theirs.append(linear_model.LassoCV(max_iter=10**5).fit(X, y).score(X_test, y_test))
    assert np.mean(ours) > np.mean(theirs) - 0.02


@pytest.mark.filterwarnings("error::bigridge.StatisticalWarning")
def test_an_empty_model_warns_if_there_is_a_plain_signal():
    with pytest.warns(br.StatisticalWarning, match='no columns.*penalty="auto"') as caught:
        assert not models.lasso(br.summarize(*planted(200, 100, 100, 8)[:2]), "bic").coef.any()
    assert caught[0].filename == __file__
    on_noise = models.lasso(br.summarize(*planted(200, 100, 0, 1)[:2]), "bic")
    assert on_noise.details["status"] == "no signal"


@pytest.mark.parametrize("rule", ["auto", "kfold", "gic"])
@pytest.mark.parametrize(
    ("grid", "status"),
    [
        ([50, 100], "grid edge"),
        ([0.6, 0.8], "grid edge"),
        ([1e-4, 1e-3], "grid edge"),
        ([1e-4, 0.1, 0.8], "interior"),
        ([0.1], "fixed"),
    ],
)
def test_the_end_of_a_grid_is_blamed_on_the_grid(rule, grid, status):
    fit = models.lasso(br.summarize(*planted(100, 40, 3, 1)[:2]), rule, grid=grid)
    assert fit.details["status"] == status


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 30), (40, 35), (20, 40)])
def test_the_default_is_mostly_empty_on_noise(shape):
    summaries = (br.summarize(*planted(*shape, 0, 1, seed)[:2]) for seed in range(21))
    assert np.median([models.lasso(each).details["non_zero"] for each in summaries]) <= 1


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_the_default_needs_only_a_tall_summary(tmp_path, l1_ratio):
    X, y = simulate(90, 12)
    X = np.c_[X, X[:, :3]]  # repeated columns add no degrees of freedom
    np.save(tmp_path / "X.npy", X)
    br.summarize(tmp_path / "X.npy", y).save(tmp_path / "summary")
    (tmp_path / "X.npy").unlink()
    fit = models.lasso(br.load(tmp_path / "summary"), l1_ratio=l1_ratio)

    Z, expected = standardised(X), []
    for penalty, coef in zip(fit.path["penalties"], fit.path["coef"] * X.std(0), strict=True):
        used = Z[:, coef != 0]
        gram = used.T @ used + 90 * penalty * (1 - l1_ratio) * np.eye(used.shape[1])
        edf = np.trace(used @ np.linalg.pinv(gram, 1e-10) @ used.T)
        expected.append(
            np.sum((y - y.mean() - Z @ coef) ** 2) / 89 / (1 - edf / 89) ** (2 + (edf / 89) ** 3)
        )
    assert_close(fit.path["criterion"], expected, 1e-4)
    assert fit.penalty == fit.path["penalties"][np.argmin(expected)]


@pytest.mark.parametrize(("n", "p"), [(100, 10), (40, 60)])
def test_the_path_goes_on_where_the_noise_is_tiny(n, p):
    X, y, X_test, y_test = planted(n, p, 3, 1e-5)
    assert np.std(models.lasso(br.summarize(X, y)).predict(X_test) - y_test) < 3e-5


def test_no_noise_is_not_blamed_on_a_grid():
    fit = models.lasso(br.summarize(*planted(100, 10, 3, 0)[:2]))
    assert fit.details["status"] == "interpolating"


def test_the_elastic_nets_path_goes_on_where_y_is_in_large_units():
    X, y, X_test, y_test = planted(200, 20, 5, 1)
    fit = models.lasso(br.summarize(X, 1e6 * y), l1_ratio=0.5)
    assert np.std(fit.predict(X_test) / 1e6 - y_test) < 1.1


def test_the_path_goes_on_until_small_columns_can_enter():
    X, y, X_test, y_test = planted(200, 10, 5, 1)
    units = np.r_[np.ones(9), 1e6]
    fit = models.lasso(br.summarize(X * units, y, standardize=False))
    assert np.std(fit.predict(X_test * units) - y_test) < 1.1


def test_the_default_takes_fewer_rows_than_folds():
    X, y, _, _ = planted(8, 12, 1, 0.01)
    assert_close(models.lasso(br.summarize(X, y)).coef, np.eye(12)[0], 0.05)


@pytest.mark.parametrize("l1_ratio", [1, 0.5, 1e-3])
@pytest.mark.parametrize("standardize", [True, False])
def test_solutions_are_optimal_among_linked_and_repeated_markers(l1_ratio, standardize):
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.random((40, 300)) < 0.03, axis=1) % 2 * 10.0 ** rng.integers(-2, 3, 300)
    X = X[:, X.std(0) > 0]
    y = standardised(X)[:, ::40].sum(axis=1) + rng.standard_normal(40)
    scale, summary = X.std(0) if standardize else 1, br.summarize(X, y, standardize=standardize)
    path = models.lasso(summary, "gic", l1_ratio=l1_ratio).path
    far = models.lasso(summary, 1e-4, l1_ratio=l1_ratio)
    Z = (X - X.mean(0)) / scale
    for penalty, coef in [*zip(path["penalties"], path["coef"], strict=True), (1e-4, far.coef)]:
        slope = (y - Z @ (coef * scale)) @ Z / 40 - penalty * (1 - l1_ratio) * coef * scale
        slope /= penalty * l1_ratio
        assert np.abs(slope).max() < 1 + 1e-4
        assert slope[coef != 0] == pytest.approx(np.sign(coef[coef != 0]), abs=1e-4)


@pytest.mark.parametrize("penalty", ["auto", 0.01])
def test_a_solver_that_stops_short_warns(xy, penalty):
    thresholds.most_descent_rounds = 0
    with pytest.warns(br.AccuracyWarning, match="did not converge"):
        assert not models.lasso(br.summarize(*xy), penalty).details["converged"]


def test_wide_data_that_does_not_fit_is_refused():
    summary = br.summarize(*simulate(30, 3000), memory="2MB")
    for model in (models.lasso, models.sign_constrained, models.spike_and_slab):
        with pytest.raises(br.BigridgeError, match="holds wide data in memory"):
            model(summary)
