"""The fully Bayesian fit, draws, selection and coverage."""

import numpy as np
import pytest
from oracle import DenseFit, assert_close
from samples import SHAPES, simulate
from scipy import stats

import bigridge as br

PRIOR = {"noise_df": 6, "noise_scale": 0.8, "coef_df": 7, "coef_scale": 0.1}


def gibbs(X, y, sweeps, noise_df, noise_scale, coef_df, coef_scale):
    """Draws of (intercept, β), σ² and σβ², alternating between their full conditionals."""
    rng, design = np.random.default_rng(5), np.c_[np.ones(len(y)), X]
    gram, cross, penalised = design.T @ design, design.T @ y, np.r_[0, np.ones(X.shape[1])]
    noise, spread, chain = 1.0, 1.0, []
    for _ in range(sweeps):
        root = np.linalg.cholesky(gram / noise + np.diag(penalised / spread))
        beta = np.linalg.solve(
            root.T, np.linalg.solve(root, cross / noise) + rng.standard_normal(len(gram))
        )
        noise = (np.sum((y - design @ beta) ** 2) + noise_df * noise_scale) / rng.chisquare(
            len(y) + noise_df
        )
        spread = (beta[1:] @ beta[1:] + coef_df * coef_scale) / rng.chisquare(X.shape[1] + coef_df)
        chain.append(np.r_[beta, noise, spread])
    chain = np.array(chain[500:])
    return chain[:, :-2], chain[:, -2], chain[:, -1]


def summary_of(draws):
    return np.array([draws.mean(0), draws.std(0), *np.quantile(draws, [0.5, 0.05, 0.95], axis=0)])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 6), (14, 24)])
def test_bayes_agrees_with_a_gibbs_sampler(shape):
    X, y = simulate(*shape)
    X = (X - X.mean(0)) / X.std(0)
    fit = br.fit(X, y, "bayes", **PRIOR)
    beta, noise, spread = gibbs(X, y, 40_000, **PRIOR)
    # The chain's effective size is over 5,000, so a tenth of an sd is several Monte Carlo errors.
    mean, sd, _, lower, upper = summary_of(beta[:, 1:])
    for ours, theirs in zip(
        (fit.coef, fit.coef_se, *fit.coef_interval(0.9)), (mean, sd, lower, upper), strict=True
    ):
        assert np.abs((ours - theirs) / sd).max() < 0.06
    sampled = {"penalty": noise / spread, "sigma2": noise, "coef_variance": spread}
    sampled["heritability"] = shape[1] / (shape[1] + noise / spread)
    for name, row in fit.hyperparameters(0.9).iterrows():
        assert np.abs(row.to_numpy() - summary_of(sampled[name])).max() < 0.1 * row["sd"], name
    new = (
        beta[:, 0]
        + beta[:, 1:].sum(axis=1)
        + np.sqrt(noise) * np.random.default_rng(0).standard_normal(len(noise))
    )
    ones = np.ones((1, shape[1]))
    assert np.ravel(fit.predict_interval(ones, 0.9)) == pytest.approx(
        summary_of(new)[3:], abs=0.06 * new.std()
    )

    exact = fit.draw(40_000, seed=0)
    for ours, theirs in (
        (exact.coef[:, 0], beta[:, 1]),
        (exact.intercept, beta[:, 0]),
        (exact.sigma2, noise),
        (exact.penalty, noise / spread),
    ):
        assert stats.ks_2samp(ours, theirs).statistic < 0.02


def test_quadrature_equals_a_fine_sum_of_dense_fits(xy):
    X, y = xy
    fit, penalties = br.fit(X, y, "bayes", **PRIOR), np.exp(np.arange(-4, 9, 0.1))
    fits = [DenseFit(X, y, penalty) for penalty in penalties]
    m = fits[0].m
    S, dof = m * np.array([each.sigma2 for each in fits]), m + 13
    T = S + 6 * 0.8 + penalties * 7 * 0.1
    log_weights = (
        [each.log_evidence for each in fits]
        + m / 2 * np.log(S)
        + 3.5 * np.log(penalties)
        - dof / 2 * np.log(T)
    )
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    centres = np.array([each.coef for each in fits])
    scales = np.array([each.coef_se for each in fits]) * np.sqrt(T / dof / (S / m))[:, None]
    assert_close(
        [fit.penalty, fit.edf], [weights @ penalties, weights @ [each.edf for each in fits]]
    )
    assert_close(fit.coef, weights @ centres)
    assert_close(
        fit.coef_se**2, weights @ (scales**2 * dof / (dof - 2) + (centres - fit.coef) ** 2)
    )

    table, posterior = fit.table(), stats.t(dof, centres, scales)
    for column, probability in {
        "lower": 0.025,
        "upper": 0.975,
        "lower_50": 0.25,
        "upper_50": 0.75,
    }.items():
        assert_close(weights @ posterior.cdf(table[column]), np.full(len(table), probability))
    assert_close(
        table.neighbourhood, weights @ (posterior.cdf(fit.coef_se) - posterior.cdf(-fit.coef_se))
    )
    variance = weights @ (T / penalties) / (dof - 2)
    assert_close(table.hdbrr_score, 1 - np.exp(-((fit.coef * X.std(0)) ** 2) / (2 * variance)))


@pytest.mark.parametrize("rule", [3.0, "bayes"])
def test_bayes_factors_are_ratios_of_evidence(xy, rule):
    X, y = xy

    def log_evidence(X):
        if rule != "bayes":
            return DenseFit(X, y, rule).log_evidence
        penalties = np.exp(np.arange(-4, 9, 0.1))
        fits = [DenseFit(X, y, penalty) for penalty in penalties]
        m, S = fits[0].m, np.array([each.m * each.sigma2 for each in fits])
        terms = (
            m / 2 * np.log(S)
            + 3.5 * np.log(penalties)
            - (m + 13) / 2 * np.log(S + 4.8 + 0.7 * penalties)
        )
        return np.logaddexp.reduce([each.log_evidence for each in fits] + terms)

    table = br.fit(X, y, rule, **PRIOR if rule == "bayes" else {}).table()
    for column in (0, int(table.two_log_bf.argmax())):
        expected = 2 * (log_evidence(X) - log_evidence(np.delete(X, column, axis=1)))
        assert table.two_log_bf.iloc[column] == pytest.approx(expected, abs=1e-4)
    assert list(table.evidence == "none") == list(table.two_log_bf <= 0)


def test_the_scaled_neighbourhood(xy):
    dense = DenseFit(*xy, 3.0)
    posterior = stats.t(dense.m, dense.coef, dense.coef_se)
    expected = posterior.cdf(posterior.std()) - posterior.cdf(-posterior.std())
    assert_close(br.fit(*xy, 3.0).table().neighbourhood, expected)


def test_draws_at_a_fixed_penalty_have_the_dense_covariance(xy):
    X, y = xy
    X[:, 1] = 2
    covariates = np.cos(np.arange(len(y)))
    fit, dense = br.fit(X, y, 3.0, covariates=covariates), DenseFit(X, y, 3.0, covariates)
    draws = fit.draw(30_000, seed=0)
    assert not draws.coef[:, 1].any()
    assert np.array_equal(draws.coef, fit.draw(30_000, seed=0).coef)
    new = np.random.default_rng(0).normal(size=(8, X.shape[1] + 1))
    means = draws.intercept[:, None] + np.c_[draws.coef, draws.covariate_coef] @ new.T
    rows = dense.rows(new[:, :-1], new[:, -1])
    covariance = rows @ dense.inverse @ rows.T * dense.sigma2 * dense.m / (dense.m - 2)
    assert_close(np.cov(means.T), covariance, 0.03)
    assert np.abs((means.mean(0) - rows @ dense.solution) / means.std(0)).max() < 0.03


def test_heritability_se_follows_the_curvature_of_the_dense_evidence(xy):
    fit, p = br.fit(*xy), xy[0].shape[1]
    shares = fit.heritability + np.array([-1e-3, 0, 1e-3])
    evidence = [DenseFit(*xy, p * (1 - share) / share).log_evidence for share in shares]
    assert fit.heritability_se == pytest.approx(1e-3 / np.sqrt(-np.diff(evidence, 2)[0]), rel=1e-4)


# "mml" ignores the uncertainty of its penalty, so wide data needs hundreds of rows.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "rule"),
    [(150, 30, "mml"), (500, 5000, "mml"), (150, 30, "bayes"), (100, 1000, "bayes")],
)
def test_intervals_cover_data_drawn_from_the_prior(n, p, rule):
    rng, q = np.random.default_rng(0), 150
    X = rng.standard_normal((n + 40, 12)) @ rng.standard_normal((12, p)) + rng.standard_normal(
        (n + 40, p)
    )
    X /= X[:n].std(0)
    noise, spread = 5 / rng.chisquare(5, q), 5 * 2 / p / rng.chisquare(5, q)
    beta = rng.standard_normal((p, q)) * np.sqrt(spread)
    Y = 1 + X @ beta + rng.standard_normal((n + 40, q)) * np.sqrt(noise)
    fit = br.fit(
        X[:n], Y[:n], rule, **{"noise_scale": 1, "coef_scale": 2 / p} if rule == "bayes" else {}
    )
    for truth, (lower, upper) in (
        (beta.T, fit.coef_interval(0.95)),
        (Y[n:], fit.predict_interval(X[n:])),
    ):
        coverage = np.mean((lower <= truth) & (truth <= upper))
        print(n, p, rule, coverage)
        assert 0.93 <= coverage <= 0.97


def test_other_rules_have_no_posterior_for_the_penalty():
    with pytest.raises(br.BigridgeError, match='penalty="bayes"'):
        br.fit(*simulate(*SHAPES["tall"])).hyperparameters()
