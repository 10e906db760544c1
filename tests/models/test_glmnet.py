"""The manual's translations from glmnet, against results frozen by tests/saved/glmnet.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_close

import bigridge as br
from bigridge import models

FROZEN = json.loads((Path(__file__).parents[1] / "saved/glmnet.json").read_text())


def ridge(X, y, case, total_weight, y_size, options):
    return br.fit(X, y, total_weight * case["lambda"] / y_size, **options)


def elastic_net(X, y, case, total_weight, y_size, options):
    a, b = case["alpha"] * case["lambda"], (1 - case["alpha"]) * case["lambda"] / y_size
    return models.lasso(br.summarize(X, y, **options), a + b, l1_ratio=a / (a + b))


def binomial(X, y, case, total_weight, y_size, options):
    labels = FROZEN["labels"][: len(X)]
    return models.logistic(X, labels, total_weight * case["lambda"], **options)


def ridge_factors(X, y, case, total_weight, y_size, options):
    penalty = total_weight * case["lambda"] / y_size
    return models.generalized_ridge(X, y, penalty, penalty_factor=rescaled_factors(), **options)


TRANSLATIONS = {
    "ridge": ridge,
    "lasso": elastic_net,
    "elastic net": elastic_net,
    "binomial": binomial,
    "ridge factors": ridge_factors,
}


def rescaled_factors():
    factors = np.array(FROZEN["factors"])
    return factors * len(factors) / np.where(np.isinf(factors), 1, factors).sum()


def cases(*names):
    keys = ("model", "rows", "weighted", "intercept", "standardize")
    return [
        pytest.param(case, id="-".join(f"{key}={case[key]}" for key in keys))
        for case in FROZEN["cases"]
        if case["model"] in names
    ]


def data(case):
    X, y, weights = (np.array(FROZEN[name][: case["rows"]]) for name in ("X", "y", "weights"))
    return X, y, weights if case["weighted"] else np.ones(len(y))


def deviation(values, weights, centred=True):
    centre = np.average(values, axis=0, weights=weights) if centred else 0
    return np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))


@pytest.mark.parametrize("case", cases(*TRANSLATIONS))
def test_translations(case):
    X, y, weights = data(case)
    options = {name: case[name] for name in ("intercept", "standardize")}
    scale = 1.0
    if case["standardize"] and not case["intercept"]:
        scale, options["standardize"] = deviation(X, weights), False
    if case["weighted"]:
        options["weights"] = weights
    y_size = deviation(y, weights, centred=case["intercept"])
    fit = TRANSLATIONS[case["model"]](X / scale, y, case, weights.sum(), y_size, options)
    assert_close(np.r_[fit.intercept, fit.coef / scale], case["coef"], 1e-6)


@pytest.mark.parametrize("case", cases("lasso factors"))
def test_the_lasso_with_penalty_factors(case):
    (X, y, weights), factors = data(case), rescaled_factors()
    free, penalised = factors == 0, (factors > 0) & np.isfinite(factors)
    scale = (factors * (deviation(X, weights) if case["standardize"] else 1))[penalised]
    summary = br.summarize(
        X[:, penalised] / scale,
        y,
        covariates=X[:, free],
        weights=weights,
        intercept=case["intercept"],
        standardize=False,
    )
    fit, coef = models.lasso(summary, case["lambda"]), np.zeros(len(factors))
    coef[penalised], coef[free] = fit.coef / scale, fit.covariate_coef
    assert_close(np.r_[fit.intercept, coef], case["coef"], 1e-6)
