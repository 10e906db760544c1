"""Logistic ridge against scikit-learn, the dense Hessian and refits."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import assert_close
from samples import counted, simulate
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit
from sklearn import linear_model

import bigridge as br
from bigridge import models


def peer_fit(Z, labels, w, penalty):
    peer = linear_model.LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-12)
    return peer.fit(Z, labels, w)


def laplace(Z, labels, w, penalty):
    """scikit-learn's mode, the covariance there, and the log evidence."""
    peer = peer_fit(Z, labels, w, penalty)
    design, p = np.c_[np.ones(len(Z)), Z], peer.predict_proba(Z)
    information = design.T * (w * p.prod(axis=1)) @ design + np.diag(
        np.r_[0, np.full(Z.shape[1], penalty)]
    )
    fit = (
        w @ np.log(np.where(labels == peer.classes_[1], p[:, 1], p[:, 0]))
        - penalty * np.sum(peer.coef_**2) / 2
    )
    return (
        peer,
        np.linalg.inv(information),
        fit + (Z.shape[1] * np.log(penalty) - np.linalg.slogdet(information)[1]) / 2,
    )


def drawn(n, p, strength, intercept=0.0, seed=0):
    """Rows whose log odds have the sd `strength`, through a factor that the columns share."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=n)
    X = rng.normal(size=(n, p)) + np.outer(factor, rng.normal(size=p))
    odds = X @ (X.T @ factor)
    return X, rng.random(n) < expit(strength * odds / odds.std() + intercept)


def log_loss(model, X, labels):
    return -log_expit(np.where(labels, 1, -1) * model.decision_function(X)).mean()


def test_logistic_ridge(tmp_path, xy):
    X, y = xy
    labels, w = np.where(y > np.quantile(y, 0.6), "ill", "fit"), np.linspace(1, 3, len(y))
    x, reads = counted(tmp_path / "X", X, (20, 20))
    model = reloaded(models.logistic(x, labels, weights=w, standardize=False), tmp_path)
    assert len(reads) / x.nchunks == (3 if X.shape[1] > len(y) else 1 + model.details["steps"])
    peer, covariance, evidence = laplace(X, labels, w, model.penalty)
    assert_close([model.intercept, *model.coef], np.r_[peer.intercept_, peer.coef_[0]], 1e-6)
    assert_close([model.intercept_se, *model.coef_se], np.sqrt(covariance.diagonal()), 1e-6)
    assert_close(model.predict_proba(X), peer.predict_proba(X), 1e-6)
    assert np.array_equal(model.predict(X), peer.predict(X))
    assert model.details["separated"] == (peer.score(X, labels) == 1)
    # The flat prior is on the intercept times √Σw.
    assert_close(model.details["log_evidence"], evidence + np.log(w.sum()) / 2, 1e-6)

    def loss(t):
        prior_sd = np.sqrt(np.trace(np.cov(X.T, aweights=w, ddof=0)) / np.exp(t))
        return 2 * max(0, np.log(prior_sd / 10)) - laplace(X, labels, w, np.exp(t))[2]

    best = minimize_scalar(loss, bounds=(-2, 9))
    assert model.penalty == pytest.approx(np.exp(best.x), rel=5e-3)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.usefixtures("small_blocks")
def test_errors_and_edf_against_the_dense_hessian(tmp_path, xy, intercept):
    X, y = xy
    rng = np.random.default_rng(1)
    C, w = rng.normal(3, [1, 20], (len(y), 2)) + X[:, :2], rng.uniform(0.5, 2, len(y))
    model = models.logistic(X, y > 3, 6.0, covariates=C, weights=w, intercept=intercept)
    model = reloaded(model, tmp_path)

    centred = X - intercept * np.average(X, axis=0, weights=w)
    design, f = np.c_[np.ones((len(y), int(intercept))), C, X], 2 + intercept
    prior = np.diag(np.r_[np.zeros(f), 6.0 * np.average(centred**2, axis=0, weights=w)])
    rooted = design * np.sqrt(w * model.predict_proba(X, C).prod(axis=1))[:, None]
    inverse = np.linalg.inv(rooted.T @ rooted + prior)
    errors = np.sqrt(inverse.diagonal())
    assert model.intercept_se == pytest.approx(errors[0] if intercept else 0, rel=1e-8)
    assert model.covariate_se == pytest.approx(errors[f - 2 : f], rel=1e-8)
    assert model.coef_se == pytest.approx(errors[f:], rel=1e-8)
    assert model.details["edf"] == pytest.approx(np.trace(rooted @ inverse @ rooted.T) - f)


def test_covariates_are_not_penalised_and_separation_is_reported(xy):
    X, y = xy
    labels, covariate = y > np.median(y), np.cos(np.arange(len(y)))
    model = models.logistic(X, labels, 5.0, covariates=covariate)
    error = labels - expit(model.decision_function(X, covariate))
    assert_close(
        np.c_[np.ones(len(y)), covariate, standardised(X)].T @ error,
        np.r_[0, 0, 5 * model.coef * X.std(0)],
        1e-6,
    )
    for penalty in (5.0, "mml", "loo"):
        with pytest.warns(br.AccuracyWarning, match="separate"):
            models.logistic(X, labels, penalty, covariates=labels * 1.0)


@pytest.mark.parametrize("size", [(120, 8), (60, 90)], ids=["tall", "wide"])
def test_leave_one_out_against_refits(size):
    X, labels = drawn(*size, strength=2.5)
    w = np.linspace(0.5, 1, len(X))
    model = models.logistic(X, labels, "loo", weights=w, standardize=False)
    design, signs = np.c_[np.ones(len(X)), X], np.where(labels, 1, -1)

    def margin_without(row, penalty):
        kept, prior = w * (np.arange(len(w)) != row), np.r_[0, np.full(X.shape[1], penalty)]
        point = np.r_[model.intercept, model.coef]
        for _ in range(6):
            p = expit(design @ point)
            hessian = design.T * (kept * p * (1 - p)) @ design + np.diag(prior)
            point += np.linalg.solve(hessian, (kept * (labels - p)) @ design - prior * point)
        return signs[row] * design[row] @ point

    def refitted(penalty):
        margins = [margin_without(row, penalty) for row in range(len(X))]
        return -np.average(log_expit(margins), weights=w)

    # One Newton step stands for each refit. It must recover 95% of the training loss's optimism.
    exact = refitted(model.penalty)
    optimism = exact + model.details["log_likelihood"] / w.sum()
    assert abs(model.details["cv_error"] - exact) < 0.05 * optimism
    assert exact < min(refitted(model.penalty / 2), refitted(model.penalty * 2))


def test_leave_one_out_counts_a_weight_as_repeated_rows():
    X, labels = drawn(50, 4, strength=1.5)
    counts = np.arange(50) % 4
    weighted = models.logistic(X, labels, "loo", weights=counts)
    repeated = models.logistic(X.repeat(counts, axis=0), labels.repeat(counts), "loo")
    assert weighted.details["cv_error"] == pytest.approx(repeated.details["cv_error"])
    assert_close(weighted.coef, repeated.coef, 1e-6)


@pytest.mark.parametrize("rule", ["mml", "loo"])
@pytest.mark.parametrize(("n", "p", "intercept"), [(30, 2, 0), (80, 5, -14), (40, 100, 0)])
def test_separable_rows_do_not_make_it_overconfident(rule, n, p, intercept):
    X, labels = drawn(n + 2000, p, 12, intercept, seed=1)
    assert peer_fit(X[:n], labels[:n], None, 1e-4).score(X[:n], labels[:n]) == 1
    assert log_loss(models.logistic(X[:n], labels[:n], rule), X[n:], labels[n:]) < 0.25


def test_leave_one_out_is_not_flattered_by_separation():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(2040, 10))
        labels = rng.random(2040) < expit(3 * X.sum(axis=1))
        assert log_loss(models.logistic(X[:40], labels[:40], "loo"), X[40:], labels[40:]) < 0.5


@pytest.mark.filterwarnings("error::bigridge.StatisticalWarning")
@pytest.mark.parametrize("size", [(200, 10), (40, 300)], ids=["tall", "wide"])
def test_errors_warn_where_the_data_says_little_of_the_penalty(tmp_path, size):
    X, labels = drawn(*size, strength=0, seed=2)
    models.logistic(X, labels).save(tmp_path / "model")
    model = br.load(tmp_path / "model")
    for use in (model.table, lambda: model.coef_se):
        with pytest.warns(br.StatisticalWarning, match="take the penalty as known"):
            use()
    models.logistic(X, labels, 10.0).table()
    models.logistic(*drawn(1000, 30, strength=2)).table()


@pytest.mark.parametrize("rule", ["mml", "loo"])
def test_noise_is_not_taken_for_signal(rule):
    n, excess = 50, []
    for seed in range(10):
        X, labels = drawn(n + 500, 60, strength=0, seed=seed)
        share = labels[:n].mean()
        without_x = -np.log(np.where(labels[n:], share, 1 - share)).mean()
        model = models.logistic(X[:n], labels[:n], rule)
        excess.append(log_loss(model, X[n:], labels[n:]) - without_x)
    assert np.mean(excess) < 0.02


def test_no_penalty_on_separable_rows_is_refused_and_nearly_none_warns():
    X, y = simulate(60, 3, noise=0)
    with pytest.raises(br.BigridgeError, match=r"penalty=0 .* above 0"):
        models.logistic(X, y > 3, 0)
    for penalty in (1e-4, 1e-12, 1e-100):
        with pytest.warns(br.AccuracyWarning, match="separate the classes.*overconfident"):
            models.logistic(X, y > 3, penalty)
    assert models.logistic(X, y > 3, 1.0).details["converged"]


def test_a_format_1_fit_opens_without_the_errors_that_it_lacks(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "format-1-classifiers.zip", tmp_path)
    X, y = simulate(40, 3)
    model = br.load(tmp_path / "logistic")
    peer = peer_fit(standardised(X), y > 3, None, 2.0)
    assert_close(model.predict_proba(X), peer.predict_proba(standardised(X)), 1e-6)
    with pytest.raises(br.BigridgeError, match="Fit it again"):
        _ = model.intercept_se
