"""Rows of wide data that follow from the others do not count."""

import numpy as np
import pytest
from oracle import assert_close, error_factor
from samples import simulate

import bigridge as br

SPECTRAL = ["mml", "em", "bayes", "power", "generalized", "gcv", "hkb", "hk", "pcr"]


@pytest.mark.parametrize("rule", SPECTRAL)
def test_centring_beforehand_is_the_same_as_an_intercept(tmp_path, rule):
    X, y = simulate(40, 70)
    X, y = X - X.mean(axis=0), y - y.mean()
    br.fit(X, y, rule, intercept=False).save(tmp_path / "fit")
    centred, plain = br.load(tmp_path / "fit", X=X, y=y), br.fit(X, y, rule)
    assert centred.details["redundant_rows"] == 1
    assert "1 row not counted" in repr(centred)
    for name in ("penalty", "sigma2", "log_evidence", "coef", "coef_se"):
        assert_close(getattr(centred, name), getattr(plain, name), 1e-6, name)


@pytest.mark.parametrize("rule", ["mml", "gcv", "bayes"])
@pytest.mark.parametrize("digits", [3, 6])
def test_centring_and_then_rounding(rule, digits):
    X, y = simulate(40, 70)
    X, y = (X - X.mean(axis=0)).round(digits), (y - y.mean()).round(digits)
    assert br.fit(X, y, rule, intercept=False).sigma2 == pytest.approx(
        br.fit(X, y, rule).sigma2, rel=1e-3
    )


@pytest.mark.parametrize("rule", ["mml", "gcv", "bayes"])
@pytest.mark.parametrize("repeated", [1, 10, 40])
def test_a_repeated_row_is_one_row_of_weight_two(rule, repeated):
    X, y = simulate(40, 200, noise=2)
    rows = np.r_[:40, :repeated]
    twice, weighted = br.fit(X[rows], y[rows], rule), br.fit(X, y, rule, weights=np.bincount(rows))
    assert twice.details["redundant_rows"] == repeated
    assert twice.status == "interior"
    if rule != "bayes":  # whose prior counts the rows
        assert_close(twice.penalty, weighted.penalty, 1e-6)
        assert_close(twice.sigma2, weighted.sigma2, 1e-6)
        # So does the prior over which errors are averaged, where the evidence is flat.
        if error_factor(twice) == 1:
            assert_close(twice.coef_se, weighted.coef_se, 1e-6)
