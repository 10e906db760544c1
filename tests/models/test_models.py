"""Each model against an independent answer."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from oracle import DenseFit, assert_close
from samples import counted, simulate, store
from scipy import stats
from scipy.optimize import lsq_linear, minimize_scalar
from scipy.special import expit, logsumexp
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit

import bigridge as br
from bigridge import models
from bigridge.models import spike_slab


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


def reloaded(model, tmp_path):
    model.save(tmp_path / "model", overwrite=True)
    loaded = br.load(tmp_path / "model")
    assert repr(loaded) == repr(model)
    pd.testing.assert_frame_equal(loaded.table(), model.table())
    return loaded


def penalties(p):
    rng = np.random.default_rng(0)
    factors, root = np.r_[0, 0, rng.uniform(0.2, 5, p - 2)], rng.normal(size=(p - 2, p))
    differences = [np.diff(np.eye(p), order, axis=0) for order in (1, 2)]
    return {
        "factors": ({"penalty_factor": factors}, np.diag(factors)),
        "fused": ({"penalty_matrix": "fused"}, differences[0].T @ differences[0]),
        "second differences": (
            {"penalty_matrix": models.fused_penalty(p, 2)},
            differences[1].T @ differences[1],
        ),
        "full": ({"penalty_matrix": root.T @ root}, root.T @ root),
    }


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("kind", penalties(5))
def test_generalized_ridge_equals_its_closed_form(tmp_path, xy, kind, plain):
    (X, y), (n, p) = xy, xy[0].shape
    options, delta = penalties(p)[kind]
    w, C, target, filled = np.ones(n), np.empty((n, 0)), np.zeros(p), X.copy()
    if not plain:
        w, C, target = np.linspace(1, 3, n), np.cos(np.arange(n))[:, None], np.sin(np.arange(p)) / 9
        X[4, 1], filled[4, 1] = np.nan, np.average(np.delete(X[:, 1], 4), weights=np.delete(w, 4))
        options |= {"weights": w, "covariates": C, "target": target, "missing": "mean"}
    sd = np.ones(p) if plain else np.sqrt(np.cov(filled.T, aweights=w, bias=True).diagonal())
    design, f = np.c_[np.ones(n), C, filled], 1 + C.shape[1]
    prior = scipy.linalg.block_diag(np.zeros((f, f)), 3 * delta * np.outer(sd, sd))
    inverse, start = np.linalg.inv(design.T * w @ design + prior), np.r_[np.zeros(f), target]
    solution = inverse @ (design.T * w @ y + prior @ start)
    dof = n - f - (p - np.linalg.matrix_rank(delta))
    sigma2 = (
        w @ (y - design @ solution) ** 2 + (solution - start) @ prior @ (solution - start)
    ) / dof

    fit = models.generalized_ridge(
        store("zarr3", tmp_path, X, (16, 9)), y, 3.0, standardize=not plain, **options
    )
    covariates = None if plain else C
    for each in (fit, reloaded(fit, tmp_path)):
        assert_close([each.intercept, *each.covariate_coef, *each.coef], solution, 1e-7)
        assert_close(each.coef_se, np.sqrt(sigma2 * inverse.diagonal()[f:]), 1e-7)
        assert_close(each.predict(X, covariates), design @ solution, 1e-7)
    margin = stats.t.ppf(0.95, dof) * np.sqrt(sigma2 * (1 + np.diag(design @ inverse @ design.T)))
    assert_close(fit.predict_interval(X, 0.9, covariates).upper, design @ solution + margin, 1e-7)


@pytest.mark.parametrize("rule", ["mml", "loo"])
def test_the_overall_penalty_is_tuned_by_the_usual_rules(xy, rule):
    X, y = xy
    factors = np.r_[0, np.inf, np.linspace(1, 4, X.shape[1] - 2)]
    fit = models.generalized_ridge(X, y, rule, penalty_factor=factors)
    expected = br.fit(
        standardised(X)[:, 2:] / np.sqrt(factors[2:]),
        y,
        rule,
        covariates=X[:, 0],
        standardize=False,
    )
    assert_close(fit.penalty, expected.penalty, 1e-6)
    assert fit.coef[1] == 0


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"penalty_factor": [1, -1, 1]}, "-1.0 for column 1"),
        ({"penalty_factor": [1, 1]}, "each of the 3"),
        ({"penalty_matrix": np.diag([1, -1, 1])}, "semidefinite"),
        ({"penalty_matrix": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"target": [0, np.nan, 0]}, "finite"),
    ],
)
def test_bad_penalties(options, pattern):
    with pytest.raises(br.BigridgeError, match=pattern):
        models.generalized_ridge(*simulate(20, 3), **options)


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


@pytest.mark.parametrize("shape", [(90, 12), (30, 70), (30, 510)])
def test_sign_constraints(tmp_path, shape):
    X, y = simulate(*shape)
    signs, p = np.resize([1, -1, 0], shape[1]), shape[1]
    fit = reloaded(models.sign_constrained(br.summarize(X, y), signs, 4.0), tmp_path)
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    peer = lsq_linear(
        np.vstack([standardised(X), 2 * np.eye(p)]),
        np.r_[y - y.mean(), np.zeros(p)],
        bounds,
        tol=1e-14,
    )
    assert_close(fit.coef * X.std(0), peer.x, 1e-5)
    assert fit.details["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 3), (6, 7)])
def test_spike_and_slab_equals_importance_sampling(tmp_path, shape):
    X, y = simulate(*shape, seed=4)
    (n, p), summary = shape, br.summarize(X, y)
    ridge = summary.fit()
    noise = ridge.sigma2 if ridge.status != "interpolating" else y.var(ddof=1) / 2
    fit = reloaded(models.spike_and_slab(summary, sweeps=25_000), tmp_path)

    # Draw the variances from their prior, and weigh each generalised ridge fit by its evidence.
    rng, size = np.random.default_rng(0), 20_000
    Z, response = standardised(X), (y - y.mean()) * np.sqrt(n / noise)
    slab = rng.random((size, p)) < rng.random((size, 1))
    variances = (
        np.where(slab, 1, spike_slab.SPIKE)
        * spike_slab.SLAB_RATE
        / rng.gamma(spike_slab.SLAB_SHAPE, size=(size, p))
    )
    weights, means = [], []
    for sigma2 in np.geomspace(*(0.3, 4) if n > p else (1e-5, 60), 40):
        precision = Z.T @ Z / (n * sigma2) + np.eye(p) / variances[:, None]
        means.append(np.linalg.solve(precision, Z.T @ response / (n * sigma2)))
        squares = (response @ response - means[-1] @ Z.T @ response) / (n * sigma2)
        log_det = (
            np.linalg.slogdet(precision)[1]
            + np.log(variances).sum(axis=1)
            + (n - 1) * np.log(sigma2)
        )
        weights.append(-(log_det + squares) / 2 - 1e-4 / sigma2)
    weights = np.exp(weights - logsumexp(weights))
    assert_close(
        fit.coef * X.std(0), np.einsum("gs,gsp->p", weights, means) * np.sqrt(noise / n), 0.04
    )
    assert fit.table().inclusion.to_numpy() == pytest.approx(weights.sum(axis=0) @ slab, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_spike_and_slab_finds_bmi_and_ltg_among_noise(data):
    with np.load(data / "diabetes64.npz") as arrays:
        X, y, names = arrays["X"], arrays["y"], list(arrays["names"])
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((442, 1000)) + rng.standard_normal((442, 1))
    fit = models.spike_and_slab(
        br.summarize(standardised(np.c_[X, noise]), standardised(y)), sweeps=200, burn_in=100
    )
    print(
        fit,
        np.abs(fit.coef[64:]).mean(),
        [(names + ["noise"] * 1000)[at] for at in np.argsort(-np.abs(fit.coef))[:5]],
    )
    assert {names[column] for column in np.argsort(-np.abs(fit.coef))[:2]} == {"bmi", "ltg"}
    assert np.abs(fit.coef[64:]).mean() < 0.01


COMMANDS = {
    "classify --target kind --drop y": lambda f: models.classifier(f.drop(columns="y"), "kind"),
    "classify --target kind --drop y --logistic": lambda f: models.logistic(
        f.drop(columns="y"), "kind"
    ),
    "generalized --target y --covariates kind --penalty-factor f.txt --shrink-to f.txt": lambda f: (
        models.generalized_ridge(
            f, "y", covariates="kind", penalty_factor=[0, 1, 2], target=[0, 1, 2]
        )
    ),
    "generalized --target y --drop kind --penalty-matrix fused": lambda f: models.generalized_ridge(
        f.drop(columns="kind"), "y", penalty_matrix="fused"
    ),
    "lasso --target y --covariates kind --penalty kfold --l1-ratio 0.7": lambda f: models.lasso(
        br.summarize(f, "y", covariates="kind"), "kfold", l1_ratio=0.7
    ),
    "sign-constrained --target y --covariates kind --signs -1": lambda f: models.sign_constrained(
        br.summarize(f, "y", covariates="kind"), -1
    ),
    "spike-and-slab --target y --covariates kind --seed 3": lambda f: models.spike_and_slab(
        br.summarize(f, "y", covariates="kind"), seed=3
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_every_model_from_the_command_line(tmp_path, monkeypatch, cli, command):
    monkeypatch.chdir(tmp_path)
    X, y = simulate(60, 3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(
        y=y, kind=np.where(y + np.sin(np.arange(60)) * 2 > y.mean(), "up", "down")
    )
    frame.to_csv("data.csv", index=False)
    np.savetxt("f.txt", [0, 1, 2])
    name, *flags = command.split()
    assert (
        json.loads(
            cli(name, "data.csv", *flags, "-o", "model", "--table", "coef.csv", "--json").stdout
        )["n_rows"]
        == 60
    )
    expected = COMMANDS[command](frame)
    assert cli("show", "model").stdout == f"{expected}\n"
    assert_close(pd.read_csv("coef.csv").coef, expected.table().coef)
    predicted = pd.read_csv(io.StringIO(cli("predict", "model", "data.csv").stdout)).prediction
    assert list(predicted) == pytest.approx(list(expected.predict(frame)))
