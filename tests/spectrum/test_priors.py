"""The priors of "bayes", against sums of dense fits."""

import numpy as np
import pytest
from oracle import DenseFit, assert_close
from samples import drawn, simulate
from scipy import stats
from scipy.special import expit, softmax

import bigridge as br


@pytest.mark.parametrize("heritability", [0.0, 0.7])
def test_the_default_is_uniform_in_heritability(shape, heritability):
    X, y, _ = drawn(*shape, heritability)
    fit, options = br.fit(X, y, "bayes", standardize=False), {"standardize": False}
    logits = np.arange(-16, 16, 0.05)
    shares = expit(logits)
    fits = [DenseFit(X, y, X.var(axis=0).sum() / np.exp(t), **options) for t in logits]
    weights = softmax([each.log_evidence for each in fits] + np.log(shares * (1 - shares)))
    m = fits[0].m
    coef, se = (np.array([getattr(each, name) for each in fits]) for name in ("coef", "coef_se"))
    mean = weights @ coef
    assert_close(fit.heritability, weights @ shares, 1e-5)
    assert_close(fit.sigma2, weights @ [each.sigma2 for each in fits] * m / (m - 2), 1e-5)
    assert_close(fit.coef, mean, 1e-5)
    assert_close(fit.coef_se**2, weights @ (se**2 * m / (m - 2) + (coef - mean) ** 2), 1e-5)
    below = weights @ stats.t.cdf(fit.coef_interval(0.9).lower, m, coef, se)
    assert below == pytest.approx(0.05, abs=1e-5)
    ends = fit.heritability_interval(0.9)
    assert np.interp(ends, shares, np.cumsum(weights) - weights / 2) == pytest.approx(
        [0.05, 0.95], abs=5e-3
    )


def test_the_penalty_is_its_mean_if_it_has_one_and_else_its_median():
    for heritability, summary in {0.8: "mean", 0.0: "median"}.items():
        fit = br.fit(*drawn(200, 20, heritability)[:2], "bayes")
        row = fit.hyperparameters().loc["penalty"]
        assert fit.penalty == pytest.approx(row[summary], rel=0.02)
        assert np.isfinite(row["mean"]) == (summary == "mean")


@pytest.mark.parametrize("noise", [1e-2, 1e-6])
def test_the_default_lets_the_noise_be_small(noise):
    fit = br.fit(*simulate(300, 5, noise=noise), "bayes")
    assert fit.sigma2 == pytest.approx(noise**2, rel=0.2)


@pytest.mark.parametrize("share", [0.1, 0.8])
def test_prior_heritability_sets_the_prior_means(xy, share):
    X, y = xy
    variance, summary = y.var(ddof=1), br.summarize(X, y)
    # An inverse gamma with 5 degrees of freedom has a mean of 5/3 of its scale.
    scales = {
        "noise_scale": 3 / 5 * (1 - share) * variance,
        "coef_scale": 3 / 5 * share * variance * (len(y) - 1) / X.size,
    }
    fit = summary.fit("bayes", prior_heritability=share)
    assert fit.details == pytest.approx({"noise_df": 5, "coef_df": 5, **scales})
    assert_close(fit.coef, summary.fit("bayes", **scales).coef)
    even = summary.fit("bayes", noise_df=5)
    assert (fit.heritability > even.heritability) == (share > 0.5)
