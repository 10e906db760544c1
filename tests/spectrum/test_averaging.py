"""Where the evidence is flat, the errors of "mml" average over the penalty."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, coverage, error_factor
from samples import drawn

import bigridge as br
from bigridge import models
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.filterwarnings("error::bigridge.StatisticalWarning")


def brute_force_penalty(X, y, **options):
    """E[σ²] / E[σ²/λ] by a dense solve at each of 300 points."""
    share = DenseFit(X, y, 1.0, **options).heritability
    middles = (np.arange(300) + 0.5) / 300
    penalties = share / (1 - share) * (1 - middles) / middles
    fits = [DenseFit(X, y, each, **options) for each in penalties]
    logs, noise = np.array([(fit.log_evidence, fit.sigma2) for fit in fits]).T
    weights = np.exp(logs - logs.max()) * noise / (1 - middles) ** 0.25
    return weights.sum() / (weights / penalties).sum()


@settings(max_examples=12)
@given(st.integers(15, 40), st.integers(5, 60), st.booleans(), st.integers(0, 99))
def test_against_brute_force(n, p, standardize, seed):
    X, y, _ = drawn(n + 3, p, 0.05, seed=seed)
    options = {"weights": np.linspace(1, 2, n), "standardize": standardize}
    new, X, y = X[n:], X[:n], y[:n]
    fit = br.fit(X, y, **options)
    penalty, known = fit.penalty * error_factor(fit), fit.summary.fit(fit.penalty)
    if penalty != fit.penalty:
        assert penalty == pytest.approx(brute_force_penalty(X, y, **options), rel=0.02)
    averaged = DenseFit(X, y, penalty, **options)
    assert_close(fit.coef, known.coef)
    assert_close(fit.coef_se, np.hypot(averaged.coef_se, averaged.coef - fit.coef))
    errors = np.hypot(averaged.predict_se(new), averaged.predict(new) - fit.predict(new))
    assert_close(fit.predict_se(new), errors)
    assert_close(fit.predict_covariance(new).diagonal(), errors**2)
    assert_close(fit.coef_covariance().diagonal(), fit.coef_se**2)
    assert_close(fit.diagnostics().fitted_se, fit.predict_se(X, noise=False), 1e-6)
    assert_close(fit.table()[["lower", "upper"]].T, fit.coef_interval())


@pytest.mark.parametrize(("n", "p"), [(300, 30), (100, 99), (100, 1000)])
@pytest.mark.parametrize("heritability", [0.02, 0.2, 0.5, 0.9])
def test_intervals_cover(n, p, heritability):
    X, Y, B = drawn(n, p, heritability, q=150)
    fit = br.fit(X, Y)
    assert coverage(fit.coef_interval(), B) > 0.9
    table = fit.genetic_values(X, 0.95)
    interval = [table.filter(regex=f"_{end}$").to_numpy() for end in ("lower", "upper")]
    assert coverage(interval, (X - X.mean(axis=0)) @ B.T) > 0.9


def test_the_errors_are_near_those_of_bayes_and_the_estimates_are_not_moved():
    X, Y, _ = drawn(100, 1000, 0.2, q=30)
    summary = br.summarize(X, Y)
    fit, bayes = summary.fit(), summary.fit("bayes")
    assert {"no signal", "interior", "interpolating"} == set(fit.status)
    known = summary.fit(fit.penalty)
    for name in ("coef", "sigma2", "edf"):
        assert_close(getattr(fit, name), getattr(known, name))
    assert_close(fit.association(), known.association())
    expected = np.hypot(bayes.coef_se, bayes.coef - fit.coef)
    assert np.abs((fit.coef_se / expected).mean(axis=1) - 1).max() < 0.08
    assert np.abs(fit.coef_se / expected - 1).max() < 0.2
    spread = (fit.draw(400, seed=0).coef - fit.coef[:, None]) ** 2
    assert np.abs(spread.mean(axis=(1, 2)) / (fit.coef_se**2).mean(axis=1) - 1).max() < 0.25


@pytest.mark.parametrize("shape", [(500, 40), (400, 500)])
def test_a_well_determined_fit_takes_its_penalty_as_known(shape):
    X, y, _ = drawn(*shape, 0.5)
    fit = br.fit(X, y)
    assert_matches(fit, DenseFit(X, y, fit.penalty))


@pytest.mark.parametrize("shape", [(300, 120), (120, 600)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::bigridge.AccuracyWarning")
def test_every_solver_and_a_saved_fit_average_alike(tmp_path, shape, seed):
    X, y, _ = drawn(*shape, 0.02, seed=seed)
    exact = br.fit(X, y)
    assert error_factor(exact) != 1
    thresholds.large_order = 10
    br.fit(X, y).save(tmp_path / "fit")
    for fit, tolerance in (
        (br.load(tmp_path / "fit", X=X, y=y), 1e-3),
        (models.generalized_ridge(X, y), 1e-3),
        (br.fit(X, y, method="randomized"), 0.05),
    ):
        assert_close(fit.coef_se_of([0, 5]), exact.coef_se[[0, 5]], tolerance)
        assert_close(fit.intercept_se, exact.intercept_se, tolerance)
        assert_close(
            fit.predict_se(X[:3], noise=False), exact.predict_se(X[:3], noise=False), tolerance
        )
        assert_close(fit.coef_covariance([0, 5]), exact.coef_covariance([0, 5]), 2 * tolerance)
