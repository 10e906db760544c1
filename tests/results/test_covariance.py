"""Joint covariances against the inverse of the mixed-model equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, is_wide
from samples import simulate

import bigridge as br


@settings(max_examples=25)
@given(st.integers(6, 30), st.integers(3, 40), st.booleans(), st.booleans())
def test_at_a_given_penalty(n, p, intercept, standardize):
    X, Y = simulate(n + 4, p, q=2, seed=n * p)
    C, w = np.cos(np.arange(n + 4)), np.linspace(0.5, 2, n + 4)
    Y[0, 1] = X[1, 0] = X[-1, 1] = np.nan
    options = {"intercept": intercept, "standardize": standardize, "missing": "mean"}
    options |= {"covariates": C[:n], "weights": w[:n]}
    fit, columns = br.fit(X[:n], Y[:n], 3.0, **options), [2, 0, 2]
    coefficients = fit.coef_covariance(columns)
    responses = fit.predict_covariance(X[n:], C[n:], weights=w[n:])
    means = fit.predict_covariance(X[n:], C[n:], noise=False)
    for response, y in enumerate(Y[:n].T):
        dense = DenseFit(X[:n], y, 3.0, **options)
        whole = dense.sigma2 * dense.inverse
        own = whole[dense.f :, dense.f :] / np.outer(dense.scale, dense.scale)
        assert_close(coefficients[response], own[np.ix_(columns, columns)])
        rows = dense.rows(X[n:], C[n:])
        untold = np.diag(dense.untold(np.isnan(X[n:]), is_wide(fit)))
        assert_close(means[response], rows @ whole @ rows.T + untold)
        assert_close(responses[response], means[response] + np.diag(dense.sigma2 / w[n:]))


@pytest.mark.parametrize("rule", ["bayes", "power", "mml"])
def test_diagonals_are_the_squared_errors(xy, rule):
    X, fit = xy[0][:5] + 1, br.fit(*xy, rule)
    assert_close(np.diag(fit.coef_covariance()), fit.coef_se**2)
    assert_close(np.diag(fit.predict_covariance(X)), fit.predict_se(X) ** 2)


def test_bayes_includes_the_spread_of_the_means(xy):
    fit = br.fit(*xy, "bayes")
    along = fit.coef / np.linalg.norm(fit.coef)  # where λ moves the means
    assert along @ fit.coef_covariance() @ along == pytest.approx(
        (fit.draw(40_000, seed=0).coef @ along).var(), rel=0.03
    )


def test_refusals():
    X, y = simulate(20, 3000)
    with pytest.raises(br.BigridgeError, match=r"3,000 coefficients needs .* Ask for fewer"):
        br.fit(X, y, 1.0, memory="50MB").coef_covariance()
