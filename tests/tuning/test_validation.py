"""Cross-validation and diagnostics equal brute-force refits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close
from samples import counted, simulate
from scipy.optimize import minimize_scalar
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    RepeatedKFold,
    TimeSeriesSplit,
)

import bigridge as br
from bigridge.tuning.assignment import Folds

pytestmark = pytest.mark.usefixtures("small_blocks")


def refit(dense, penalty, held_out):
    """The solution without some rows, the scaling held fixed."""
    design, w = dense.design[~held_out], dense.w[~held_out]
    prior = penalty * np.sign(dense.prior)
    return np.linalg.solve(design.T * w @ design + prior, design.T * w @ dense.y[~held_out])


def fold_errors(dense, penalty, labels):
    """Each fold's weighted sum of squared errors, and its weight."""
    folds = [labels[dense.kept] == label for label in np.unique(labels[dense.kept])]
    squares = [
        dense.w[f] @ (dense.y[f] - dense.design[f] @ refit(dense, penalty, f)) ** 2 for f in folds
    ]
    return np.array(squares), np.array([dense.w[fold].sum() for fold in folds])


def cv_error(dense, penalty, labels):
    return fold_errors(dense, penalty, labels)[0].sum() / dense.w.sum()


@pytest.mark.slow
@settings(max_examples=40)
@given(
    n=st.integers(16, 36),
    p=st.integers(1, 45),
    intercept=st.booleans(),
    plain=st.booleans(),
    seed=st.integers(0, 999),
)
def test_scores_on_a_grid(n, p, intercept, plain, seed):
    rng = np.random.default_rng(seed)
    X, Y = simulate(n, p, 2, seed)
    options = {"intercept": intercept}
    if not plain:
        X[2, 0] = Y[5, 1] = np.nan
        X[:, -1] = X[:, 0]
        options |= {
            "weights": rng.uniform(0.2, 3, n) * (np.arange(n) > 0),
            "covariates": rng.normal(size=(n, 2)),
            "missing": "mean",
        }
    summary, grid, labels = br.summarize(X, Y, **options), [0.01, 3, 900], rng.permutation(n) % 4
    loo, kfold = (
        summary.fit("loo", grid=grid),
        summary.fit("kfold", grid=grid[::-1], folds=np.array(list("abcd"))[labels]),
    )
    for response, y in enumerate(Y.T):
        dense = DenseFit(X, y, 1.0, **options)
        for fit, folds in ((loo, np.arange(n)), (kfold, labels)):
            expected = [cv_error(dense, penalty, folds) for penalty in grid]
            assert_close(fit.criterion(response=response).cv_error, expected)
            assert fit.penalty[response] == grid[np.argmin(expected)]
            assert fit.converged[response] == (np.argmin(expected) == 1)
        squares, weights = fold_errors(dense, kfold.penalty[response], labels)
        assert_close(kfold.details["cv_error_se"][response], np.std(squares / weights, ddof=1) / 2)


@pytest.mark.parametrize("rule", ["loo", "kfold"])
@pytest.mark.parametrize(("shape", "noise"), [((60, 12), 1), ((30, 70), 1.5), ((80, 4), 0.003)])
def test_the_optimum_needs_no_grid(shape, noise, rule):
    X, y = simulate(*shape, noise=noise)
    labels = np.arange(len(y)) if rule == "loo" else Folds(10, seed=3).of(np.arange(len(y)))
    fit, dense = br.fit(X, y, rule, **{"seed": 3} if rule == "kfold" else {}), DenseFit(X, y, 1.0)
    around = np.log(fit.penalty) + np.array([-3, 2])
    best = minimize_scalar(
        lambda t: cv_error(dense, np.exp(t), labels), bounds=around, options={"xatol": 1e-8}
    )
    assert (fit.status, fit.converged) == ("interior", True)
    assert fit.penalty == pytest.approx(np.exp(best.x), rel=1e-4)
    assert fit.details["cv_error"] == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("rule", ["loo", "kfold"])
@pytest.mark.parametrize("grid", [[1e-3, 1e-2], [1e4, 1e5]])
def test_an_end_of_the_callers_grid_is_no_verdict_on_the_data(rule, grid):
    fit = br.fit(*simulate(90, 12), rule, grid=grid)
    assert (fit.status, fit.converged) == ("grid edge", False)
    assert "Widen it" in repr(fit)


@pytest.mark.parametrize("method", ["gram", "tsqr"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0, 1])
def test_leave_one_out_at_leverage_one(method, seed, noise):
    X, y = simulate(60, 20, seed=seed, noise=noise)
    others, options = np.arange(60) != 3, {"standardize": False, "method": method}
    X[:, 0] = ~others
    summary = br.summarize(X, y, **options)
    rows = summary.fit(0).diagnostics()
    assert rows.loo_residual.isna().tolist() == list(~others)
    assert rows.leverage[3] == 1
    for penalty in (1e-12, 1e-3):
        refit = br.fit(X[others], y[others], penalty, **options)
        found = summary.fit(penalty).diagnostics().loo_residual[3]
        assert found == pytest.approx(y[3] - refit.predict(X[3:4])[0], abs=1e-6)


def test_random_folds_are_balanced_and_follow_the_seed():
    first, second = (Folds(7, seed).of(np.arange(1000)) for seed in (0, 1))
    assert set(np.bincount(first)) == {142, 143}
    assert 0.05 < np.mean(first == second) < 0.25
    assert 0.05 < np.mean(first[7:] == first[:-7]) < 0.25


@pytest.mark.parametrize("rule", ["loo", "kfold"])
def test_one_more_pass_if_tall_and_none_if_wide(tmp_path, xy, rule):
    x, reads = counted(tmp_path / "X", xy[0], (8, 8))
    br.fit(x, xy[1], rule)
    assert len(reads) == x.nchunks * (2 if x.shape[0] > x.shape[1] else 1)


def test_a_row_that_alone_determines_a_covariate_is_not_scored(xy):
    X, y = xy
    lone = br.fit(X, y, "loo", grid=[5], covariates=np.arange(len(y)) == 0, standardize=False)
    assert_close(
        lone.details["cv_error"],
        br.fit(X[1:], y[1:], "loo", grid=[5], standardize=False).details["cv_error"],
    )
    assert np.isnan(lone.diagnostics().loo_residual[0])
    assert not lone.influence(0).any()


def test_tall_data_that_has_changed_or_is_out_of_reach_is_refused(tmp_path):
    X, y = simulate(60, 5)
    summary = br.summarize(X, y)
    summary.save(tmp_path / "summary")
    with pytest.raises(br.BigridgeError, match="needs the training X"):
        br.load(tmp_path / "summary").fit("loo")
    assert br.load(tmp_path / "summary", X=X, y=y).fit("loo").penalty == summary.fit("loo").penalty
    y[[3, 4]] = y[[4, 3]]
    for attempt in (lambda: summary.fit("kfold"), summary.fit().diagnostics):
        with pytest.raises(br.BigridgeError, match="has changed"):
            attempt()


def test_diagnostics(tmp_path, shape):
    X, Y = simulate(*shape, q=2)
    Y[4, 1] = np.nan
    covariates = np.cos(np.arange(len(X)))
    options = {"weights": np.linspace(0, 2, len(X)), "covariates": covariates}
    fit = br.fit(X, Y, 4.0, **options)
    table = fit.diagnostics()
    pd.testing.assert_frame_equal(
        pd.read_parquet(fit.diagnostics(out=tmp_path / "rows.parquet")), table
    )
    for response, y in enumerate(Y.T):
        dense = DenseFit(X, y, 4.0, **options)
        leverage = dense.w * np.diag(dense.design @ dense.inverse @ dense.design.T)
        without = np.array([refit(dense, 4.0, row) for row in np.eye(len(dense.y), dtype=bool)])
        expected = {
            "fitted": dense.predict(X, covariates)[dense.kept],
            "fitted_se": dense.predict_se(X, covariates, noise=0)[dense.kept],
            "residual": dense.residual,
            "leverage": leverage,
            "standardized_residual": dense.residual
            * np.sqrt(dense.w / dense.sigma2 / (1 - leverage)),
            "loo_residual": dense.y - (dense.design * without).sum(axis=1),
        }
        for name, values in expected.items():
            assert_close(table[f"y{response}_{name}"][dense.kept], values, name=name)
            assert table[f"y{response}_{name}"][~dense.kept].isna().all()
        change = (dense.solution - without[dense.kept[:9].sum()])[dense.f :] / dense.scale
        assert_close(fit.influence(9)[response], change)
    assert not fit.influence(4)[1].any()


def test_sampling_error(xy):
    X, y = xy
    fit, dense, truth = br.fit(X, y, 7.0), DenseFit(X, y, 7.0), np.sin(np.arange(X.shape[1]))
    estimator = (dense.inverse @ dense.design.T)[1:]
    variance = dense.sigma2 * (estimator**2).sum(axis=1)
    Z = dense.design[:, 1:]
    bias = (estimator @ Z - np.linalg.pinv(Z, 1e-10) @ Z) @ (truth * dense.scale)
    error = fit.sampling_error(truth)
    assert_close(error.variance, variance / dense.scale**2)
    assert_close([error.squared_bias, error.mse], [bias @ bias, bias @ bias + variance.sum()])
    assert_close(fit.sampling_error().mse, fit.sampling_error(fit.coef).mse)


def test_scikit_learns_splitters_are_folds(xy):
    groups = np.arange(len(xy[1])) % 5
    summary, shuffled = br.summarize(*xy), KFold(4, shuffle=True, random_state=0)
    labels = np.empty(len(groups))
    for fold, (_, test) in enumerate(shuffled.split(groups)):
        labels[test] = fold
    for folds, expected in (
        (shuffled, labels),
        (shuffled.split(groups), labels),
        (PredefinedSplit(groups), groups),
        (list(GroupKFold(5).split(groups, groups=groups)), groups),
    ):
        assert_close(
            summary.fit("kfold", folds=folds).criterion().to_numpy(),
            summary.fit("kfold", folds=expected).criterion().to_numpy(),
        )


@pytest.mark.parametrize(
    ("folds", "pattern"),
    [
        (TimeSeriesSplit(3), "Split 0 does not train on all the other rows"),
        (RepeatedKFold(n_splits=2, random_state=0), "Split 2 .* an earlier one"),
        (GroupKFold(3), r"list\(splitter.split"),
        (list(KFold(2).split(range(99))), "Split 0 is no pair"),
    ],
)
def test_splits_that_are_no_folds(folds, pattern):
    with pytest.raises(br.BigridgeError, match=pattern):
        br.fit(*simulate(30, 3), "kfold", folds=folds)
