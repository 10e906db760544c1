"""The classifier and logistic ridge against independent answers."""

import numpy as np
import pytest
from fitted import reloaded, standardised
from oracle import DenseFit, assert_close
from samples import counted
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit
from sklearn import linear_model

import bigridge as br
from bigridge import models


@pytest.mark.parametrize("classes", [["no", "yes"], [10, 2, 33], ["a", "b", "c"]])
def test_the_classifier(tmp_path, xy, classes):
    X, y = xy
    labels = np.array(classes)[stats.rankdata(y).astype(int) * len(classes) // (len(y) + 1)]
    model = reloaded(models.classifier(X, labels, 8.0, standardize=False), tmp_path)
    peer = linear_model.RidgeClassifier(8.0).fit(X, labels)
    assert_close(model.decision_function(X), peer.decision_function(X))
    assert np.array_equal(model.predict(X), peer.predict(X))
    fits = [
        DenseFit(X, 2.0 * (labels == each) - 1, 8.0, standardize=False) for each in peer.classes_
    ]
    masses = np.array([stats.t.sf(0, fit.m, fit.predict(X), fit.predict_se(X)) for fit in fits]).T
    assert_close(model.predict_proba(X), masses / masses.sum(axis=1, keepdims=True))


def laplace(Z, labels, w, penalty):
    """scikit-learn's mode, the covariance there, and the log evidence."""
    peer = linear_model.LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-12).fit(
        Z, labels, w
    )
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


def test_logistic_ridge(tmp_path, xy):
    X, y = xy
    labels, w = np.where(y > np.quantile(y, 0.6), "ill", "fit"), np.linspace(1, 3, len(y))
    x, reads = counted(tmp_path / "X", X, (20, 20))
    model = reloaded(models.logistic(x, labels, weights=w, standardize=False), tmp_path)
    assert len(reads) / x.nchunks == (3 if X.shape[1] > len(y) else 1 + model.details["steps"])
    peer, covariance, _ = laplace(X, labels, w, model.penalty)
    assert_close([model.intercept, *model.coef], np.r_[peer.intercept_, peer.coef_[0]], 1e-6)
    assert_close(model.coef_se, np.sqrt(covariance.diagonal()[1:]), 1e-6)
    assert_close(model.predict_proba(X), peer.predict_proba(X), 1e-6)
    assert np.array_equal(model.predict(X), peer.predict(X))
    best = minimize_scalar(lambda t: -laplace(X, labels, w, np.exp(t))[2], bounds=(-2, 9))
    assert model.penalty == pytest.approx(np.exp(best.x), rel=5e-3)


def test_logistic_covariates_are_not_penalised_and_separation_is_reported(xy):
    X, y = xy
    labels, covariate = y > np.median(y), np.cos(np.arange(len(y)))
    model = models.logistic(X, labels, 5.0, covariates=covariate)
    error = labels - expit(model.decision_function(X, covariate))
    assert_close(
        np.c_[np.ones(len(y)), covariate, standardised(X)].T @ error,
        np.r_[0, 0, 5 * model.coef * X.std(0)],
        1e-6,
    )
    with pytest.warns(br.AccuracyWarning, match="separate"):
        models.logistic(X, labels, 5.0, covariates=labels * 1.0)
