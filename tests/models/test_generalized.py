"""Generalised ridge against its closed form."""

import numpy as np
import pytest
import scipy.linalg
from fitted import reloaded, standardised
from oracle import assert_close
from samples import simulate, store
from scipy import stats

import bigridge as br
from bigridge import models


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
    upper, expected = (
        fit.predict_interval(filled, 0.9, covariates).upper,
        design @ solution + margin,
    )
    assert_close(upper, expected, 1e-7)
    assert plain or fit.predict_interval(X, 0.9, covariates).upper[4] > upper[4]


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
