"""Each rule against its definition, computed densely; and what all rules promise."""

import numpy as np
import pandas as pd
import pytest
from fastridge import RidgeEM
from oracle import DenseFit, assert_close
from samples import drawn, simulate
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

import bigridge as br

RULES = [
    "mml",
    "em",
    "bayes",
    "power",
    "g-prior",
    "generalized",
    "gcv",
    "aic",
    "bic",
    "hkb",
    "hk",
    "pcr",
    "loo",
    "kfold",
]


def standardised(X, y):
    return (X - X.mean(0)) / X.std(0), y - y.mean()


def components(X, y):
    """e, V and z, from an SVD."""
    X, y = standardised(X, y)
    U, singular, Vt = np.linalg.svd(X, full_matrices=False)
    rank = min(len(y) - 1, X.shape[1])
    return singular[:rank] ** 2, Vt[:rank].T, U[:, :rank].T @ y


def dense_evidence(X, y, prior_covariance):
    """Up to a constant."""
    X, y = standardised(X, y)
    covariance = np.eye(len(y)) + X @ prior_covariance @ X.T
    return (
        -(
            np.linalg.slogdet(covariance)[1]
            + (len(y) - 1) * np.log(y @ np.linalg.solve(covariance, y))
        )
        / 2
    )


@pytest.mark.parametrize("rule", ["gcv", "aic", "bic"])
def test_criteria_of_the_residual(rule):
    X, y = simulate(70, 25)
    options = {"weights": np.linspace(1, 3, 70), "covariates": np.arange(70) % 2}

    def criterion(t):
        dense = DenseFit(X, y, np.exp(t), **options)
        rss = dense.w @ dense.residual**2
        price = 2 if rule == "aic" else np.log(dense.m)
        return (
            rss / (dense.m - dense.edf) ** 2
            if rule == "gcv"
            else dense.m * np.log(rss) + price * dense.edf
        )

    best = minimize_scalar(criterion, bounds=(0, 7), options={"xatol": 1e-9})
    assert br.fit(X, y, rule, **options).penalty == pytest.approx(np.exp(best.x), rel=1e-5)


@pytest.mark.parametrize("rule", ["aic", "bic"])
def test_information_criteria_say_when_they_are_unbounded(rule):
    with pytest.warns(br.StatisticalWarning, match="no minimum when X can fit any y"):
        fit = br.fit(*simulate(20, 40), rule)
    assert fit.status == "interpolating"
    assert "no minimum when X can fit any y" in repr(fit)


@pytest.mark.parametrize("shape", [(200, 10), (60, 40), (100, 150)])
def test_em_equals_fastridge(shape):
    X, y = simulate(*shape, noise=1.3)
    peer, fit = RidgeEM(epsilon=1e-14).fit(X, y), br.fit(X, y, "em", restricted=False)
    assert fit.converged
    assert fit.penalty == pytest.approx(peer.alpha_, rel=1e-6)
    assert_close(fit.coef, peer.coef_, 1e-6)


def test_unrestricted_em_prefers_a_finite_fixed_point_to_a_fall_to_zero():
    X, y = simulate(120, 600, noise=1.3)
    Z, centred = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()

    def objective(penalty):
        covariance = np.eye(120) + Z @ Z.T / penalty
        fit = 122 * np.log(centred @ np.linalg.solve(covariance, centred))
        return fit + np.linalg.slogdet(covariance)[1] - np.log(penalty) + 2 * np.log1p(1 / penalty)

    best = minimize(lambda t: objective(np.exp(t[0])), [5.5], method="Nelder-Mead")
    fit = br.fit(X, y, "em", restricted=False)
    assert fit.penalty == pytest.approx(np.exp(best.x[0]), rel=1e-3)


def test_em_passes_over_the_minimum_that_its_prior_makes():
    X, y, _ = drawn(300, 900, 0.6)
    (e, _, z), penalties = components(X, y), np.geomspace(0.1, 1e4, 2000)
    shrunk = penalties[:, None] / (penalties[:, None] + e)
    objective = 301 * np.log(shrunk @ z**2) - np.log(shrunk).sum(axis=1)
    objective += 2 * np.log1p(1 / penalties) - np.log(penalties)
    minima = 1 + np.flatnonzero(np.diff(np.sign(np.diff(objective))) > 0)
    first, best = penalties[minima]
    assert (first, objective[minima].argmin()) == (pytest.approx(1.3, abs=0.1), 1)
    assert br.fit(X, y, "em").penalty == pytest.approx(best, rel=0.01)


def test_power_maximises_the_dense_evidence(xy):
    e, V, _ = components(*xy)
    fit = br.fit(*xy, "power")

    def loss(point):
        return -dense_evidence(*xy, V * e ** point[1] / np.exp(point[0]) @ V.T)

    best = minimize(loss, [3, 0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12})
    assert fit.converged
    assert [np.log(fit.penalty), fit.details["delta"]] == pytest.approx(best.x, abs=1e-4)
    assert_close(fit.component_penalties, fit.penalty / e ** fit.details["delta"])
    assert_close(fit.summary.fit("power", delta=0).penalty, fit.summary.fit("mml").penalty)


def test_g_prior_has_a_closed_form():
    X, y = simulate(90, 12)
    fit, least_squares = br.fit(X, y, "g-prior"), br.fit(X, y, 0)
    f_statistic = least_squares.r2 / 12 / ((1 - least_squares.r2) / 77)
    assert_close(1 / fit.penalty, f_statistic - 1)
    assert_close(fit.coef, least_squares.coef * (1 - 1 / f_statistic))


def test_each_generalized_penalty_is_best_on_its_own(xy):
    _, V, _ = components(*xy)
    for direction, penalty in zip(V.T, br.fit(*xy, "generalized").component_penalties, strict=True):
        evidence = [
            dense_evidence(*xy, np.outer(direction, direction) * v)
            for v in (1 / penalty, 0, *np.logspace(-5, 2, 15))
        ]
        assert evidence[0] >= max(evidence) - 1e-10


@pytest.mark.parametrize("rule", ["power", "generalized"])
def test_priors_in_the_row_space_give_the_dense_posterior(xy, rule):
    fit, (_, V, _), (X, y) = br.fit(*xy, rule), components(*xy), standardised(*xy)
    prior = V / fit.component_penalties @ V.T
    gain = prior @ X.T @ np.linalg.inv(np.eye(len(y)) + X @ prior @ X.T)
    assert_close(fit.coef * xy[0].std(0), gain @ y)
    assert_close((fit.coef_se * xy[0].std(0)) ** 2, fit.sigma2 * np.diag(prior - gain @ X @ prior))
    null = fit.summary.fit(np.inf).log_evidence
    assert_close(
        fit.log_evidence - null, dense_evidence(*xy, prior) - dense_evidence(*xy, 0 * prior)
    )


def test_hkb_tall_and_wide():
    X, y = simulate(50, 8)
    least_squares = br.fit(X, y, 0)
    assert_close(
        br.fit(X, y, "hkb").penalty,
        8 * least_squares.sigma2 / np.sum((least_squares.coef * X.std(0)) ** 2),
    )

    X, y = simulate(25, 60)
    e, _, z = components(X, y)
    penalties = [k * (z[k:] @ z[k:]) / (24 - k) / np.sum(z[:k] ** 2 / e[:k]) for k in range(1, 24)]
    gaps = [abs(k - np.sum((e / (e + penalty)) ** 2)) for k, penalty in enumerate(penalties, 1)]
    assert_close(br.fit(X, y, "hkb").penalty, penalties[np.argmin(gaps)])


def test_pcr_is_least_squares_on_the_leading_components(xy):
    X, y = xy
    scores = standardised(X, y)[0] @ components(X, y)[1][:, :4]
    fit, direct = br.fit(X, y, "pcr", components=4), br.fit(scores, y, 0)
    assert_close(fit.predict_interval(X), direct.predict_interval(scores))
    assert fit.edf == pytest.approx(4)


@pytest.mark.parametrize("seed", range(8))
def test_pcr_minimises_gcv_over_least_squares_fits(shape, seed):
    X, y = simulate(*shape, seed=seed, noise=1.5)
    (Z, centred), V, m = standardised(X, y), components(X, y)[1], len(y) - 1

    def gcv(k):
        scores = Z @ V[:, :k]
        residual = centred - scores @ np.linalg.lstsq(scores, centred)[0]
        return residual @ residual / (m - k) ** 2

    best = min(range(min(m, shape[1] + 1)), key=gcv)
    assert br.fit(X, y, "pcr").details["components"] == best


def test_hk_is_where_hoerl_and_kennards_iteration_settles(xy):
    e, V, z = components(*xy)
    fit = br.fit(*xy, "hk")
    noise = fit.summary.fit(0 if len(e) == xy[0].shape[1] else "mml").sigma2
    alpha = z / np.sqrt(e)
    for _ in range(5000):
        alpha = np.sqrt(e) * z * alpha**2 / (e * alpha**2 + noise)
    assert 0 < np.count_nonzero(alpha) == fit.details["components"] < len(e)
    assert_close(fit.coef * xy[0].std(0), V @ alpha)


@pytest.mark.parametrize("rule", ["mml", "power", "g-prior", "generalized"])
def test_a_prior_on_the_noise_gives_a_multivariate_student(tmp_path, xy, rule):
    br.fit(*xy, rule, noise_df=7, noise_scale=0.6).save(tmp_path / "fit")
    fit, (e, V, z), (X, y) = br.load(tmp_path / "fit"), components(*xy), standardised(*xy)
    contrasts = np.linalg.svd(np.ones((1, len(y))))[2][1:]

    def shape_matrix(penalties):
        scores = contrasts @ X @ V
        return np.eye(len(y) - 1) + scores / penalties @ scores.T

    def log_evidence(penalties):
        return stats.multivariate_t(shape=0.6 * shape_matrix(penalties), df=7).logpdf(contrasts @ y)

    own = fit.component_penalties
    squares = contrasts @ y @ np.linalg.solve(shape_matrix(own), contrasts @ y)
    assert_close(fit.log_evidence, log_evidence(own))
    assert_close(fit.sigma2, (squares + 7 * 0.6) / (len(y) - 1 + 7))
    assert_close(fit.r2, 1 - np.sum((xy[1] - fit.predict(xy[0])) ** 2) / (y @ y))
    if rule == "generalized":  # each is best on its own
        own = np.where(np.arange(len(e)) == np.abs(z).argmax(), own, np.inf)
    assert log_evidence(own) > max(log_evidence(own * 1.001), log_evidence(own / 1.001))


def test_variance_and_error_degrees_of_freedom(xy):
    fit, dense = br.fit(*xy, 9.0), DenseFit(*xy, 9.0)
    hat = dense.design @ dense.inverse @ dense.design.T
    assert_close(fit.variance_df, np.trace(hat @ hat.T) - 1)
    assert_close(fit.error_df, len(hat) - np.trace(2 * hat - hat @ hat.T))


def test_a_penalty_by_its_edf(xy):
    assert DenseFit(*xy, br.fit(*xy, "edf", edf=6.5).penalty).edf == pytest.approx(6.5)


def test_the_path(shape):
    X, Y = simulate(*shape, q=2)
    Y[0, 0] = np.nan
    summary = br.summarize(X, Y)
    path = summary.path([0.5, 40])
    for (response, index), edf in np.ndenumerate(path.edf):
        dense = DenseFit(X, Y[:, response], path.penalties[index])
        assert_close(path.coef[response, index], dense.coef)
        assert_close(edf, dense.edf)
    assert summary.path().edf[0, [0, -1]] == pytest.approx([summary.rank[0], 0], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_many_responses_with_weights_and_covariates_equal_each_alone(tmp_path, shape, rule):
    X, Y = simulate(*shape, q=4)
    Y[:3, 1], Y[:, 3] = np.nan, 1
    options = {"weights": np.linspace(1, 2, len(X)), "covariates": np.cos(np.arange(len(X)))}
    fit = br.fit(X, Y, rule, **options)
    fit.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit", X=X, y=Y, **options)
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.table(), fit.table())
    for response, y in enumerate(Y.T[:3]):
        alone = br.fit(X, y, rule, **options)
        assert fit.status[response] == alone.status
        assert_close(fit.coef[response], alone.coef, 1e-6)
        assert_close(fit.coef_se[response], alone.coef_se, 1e-6)
    assert fit.status[3] == "no signal"


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e8, 1e-8), (1e-8, 1e8)])
def test_units_only_rescale_the_answers(xy, rule, x_unit, y_unit):
    X, y = xy
    for standardize in (True,) if rule == "em" else (True, False):
        plain = br.fit(X, y, rule, standardize=standardize)
        scaled = br.fit(X * x_unit, y * y_unit, rule, standardize=standardize)
        assert scaled.status == plain.status
        assert_close(scaled.coef * x_unit / y_unit, plain.coef, 1e-7)
        assert_close(scaled.coef_se * x_unit / y_unit, plain.coef_se, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("shape", [(60, 8), (20, 50), (21, 20), (40, 1), (3, 2)])
def test_pure_noise_and_noiseless_responses(shape, rule, restricted):
    X, noiseless = simulate(*shape, q=3, noise=0)
    Y = np.hstack([noiseless, np.random.default_rng(1).standard_normal((len(X), 6))])
    fit = br.fit(X, Y, rule, restricted=restricted, **{"folds": 3} if rule == "kfold" else {})
    assert set(fit.status) <= {"interior", "no signal", "interpolating"}
    assert np.isfinite(fit.predict(X + 1)).all()
    assert np.isfinite(fit.predict_interval(X + 1)).all()
    assert len(fit.table()) == 9 * shape[1]
    if shape == (60, 8) and rule != "generalized":
        assert set(fit.status[:3]) == {"interpolating"}
        assert_close(fit.predict(X)[:, :3], noiseless, 1e-7)


def test_compare(xy):
    summary = br.summarize(*xy)
    table = summary.compare()
    assert table.loc["gcv", "penalty"] == summary.fit("gcv").penalty
    assert table.loc["mml", "log_bayes_factor"] == 0
    assert table.loc["power", "log_bayes_factor"] > 0 > table.loc["hkb", "log_bayes_factor"]
    assert summary.compare(["kfold", 2.0]).loc[2.0, "edf"] == pytest.approx(DenseFit(*xy, 2.0).edf)


def test_compare_gives_no_bayes_factor_to_a_rule_that_tuned_many_values():
    table = br.summarize(*drawn(300, 80, 0.0)[:2]).compare(["power", "generalized", "hk", "pcr"])
    assert table.log_bayes_factor.isna().tolist() == [False, True, True, True]
    assert "loo_error" not in table  # which would take a pass


def test_compare_gives_wide_data_its_leave_one_out_error():
    X, Y = simulate(20, 40, q=2)
    Y[0, 0], w = np.nan, np.linspace(1, 2, 20)
    table = br.summarize(X, Y, weights=w, standardize=False).compare([30.0, "aic", "power"])
    for y, error in zip(Y.T, table.loc[30.0].loo_error, strict=True):
        rows = np.flatnonzero(~np.isnan(y))
        refits = [
            DenseFit(X, y, 30.0, weights=w * (np.arange(20) != row), standardize=False)
            for row in rows
        ]
        left_out = [refit.predict(X)[row] for refit, row in zip(refits, rows, strict=True)]
        assert_close(error, np.average((y[rows] - left_out) ** 2, weights=w[rows]))
    assert table.loc["power"].loo_error.isna().all()
    assert set(table.loc["aic"].doubt) == {"unbounded"}


@pytest.mark.parametrize(
    ("rule", "options", "pattern"),
    [
        ("mml", {"noise_df": 3}, "needs both noise_scale"),
        ("power", {"noise_df": 3, "noise_scale": -1}, "noise_scale=-1"),
        ("gcv", {"noise_df": 3, "noise_scale": 1}, "no option 'noise_df'"),
        ("mml", {"folds": 3}, "no option 'folds'"),
        ("edf", {}, "needs a value for edf"),
        ("edf", {"edf": 99}, "between 0 and 4"),
        ("pcr", {"components": 1.5}, "whole number"),
        ("bayes", {"noise_df": 2}, "Pass noise_scale"),
        ("bayes", {"coef_scale": 0}, "coef_scale=0"),
        ("loo", {"grid": [1, -1]}, "grid=-1"),
        ("loo", {"grid": []}, "empty"),
        ("kfold", {"folds": 1}, "folds=1"),
        ("kfold", {"folds": [0, 1]}, "each of the 20 rows"),
        ("kfold", {"folds": [0] * 20}, "one fold"),
        ("kfold", {"folds": [None, "a"] * 10}, "Row 0 has no fold"),
    ],
)
def test_bad_options(rule, options, pattern):
    with pytest.raises(br.BigridgeError, match=pattern):
        br.fit(*simulate(20, 4), rule, **options)
