"""The randomized route is as right as it says that it is, or it warns."""

import numpy as np
import pytest
from hard_problems import against_exact, problems
from samples import drawn, simulate

import bigridge as br

pytestmark = pytest.mark.usefixtures("few_vectors")


@pytest.mark.slow
def test_forty_problems_are_within_their_stated_errors():
    outcomes = [against_exact(*problem.data(350)) for problem in problems()]
    for error, _, warned, fit in outcomes:
        assert fit.converged != warned
        assert warned or error < 0.02
    assert sum(each.deviations <= 3 for each in outcomes) >= 38
    assert sum(each.error <= each.fit.details["coef_error"] for each in outcomes) >= 38
    assert sum(each.warned for each in outcomes) <= 10


@pytest.mark.parametrize("is_tall", [True, False])
def test_a_steep_spectrum_warns_until_it_has_the_passes(is_tall):
    (problem,) = (each for each in problems() if each[1:] == (is_tall, "steep", 0.03, False))
    early, late = (against_exact(*problem.data(300), max_passes=most) for most in (12, 60))
    assert early.warned
    assert not early.fit.converged
    assert 0.02 < early.error < early.fit.details["coef_error"]
    assert late.fit.converged
    assert late.error < 0.005


def test_signal_that_hides_under_large_columns_is_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 400))
    y = X[:, 200:].sum(axis=1) + rng.normal(size=1500)
    X[:, :200] *= 30
    outcome = against_exact(X, y, {"standardize": False})
    assert outcome.warned or outcome.error < 0.02


def test_columns_too_unequal_to_see_are_not_passed_over(xy):
    X, y = xy
    X[:, 0] *= 1e9
    with pytest.warns(br.AccuracyWarning, match="standardize=True"):
        assert not br.fit(X, y, method="randomized", standardize=False).converged


@pytest.mark.parametrize("size", [(900, 400), (400, 900)])
def test_units_change_nothing_or_are_refused(size):
    X, y, _ = drawn(*size, 0.5)
    options = {"method": "randomized", "standardize": False}
    expected = br.fit(X, y, **options).penalty
    for unit in (2.0**-150, 2.0**150):
        penalty = br.fit(X * unit, y / unit, **options).penalty / unit**2
        assert penalty == pytest.approx(expected, rel=1e-5)  # the shared nodes do not scale
    with pytest.raises(br.BigridgeError, match="Change the units"):
        br.fit(X * 1e-100, y, **options)


def test_many_repeated_rows_do_not_shift_the_penalty_in_silence():
    X, y, _ = drawn(800, 2000, 0.5)
    with pytest.warns(br.AccuracyWarning, match="follow from the others"):
        assert not br.fit(np.r_[X, X[:15]], np.r_[y, y[:15]], method="randomized").converged


def test_a_fit_that_cancels_on_the_columns_side_is_guarded():
    X, _ = simulate(200, 30)
    y = X.sum(axis=1) + 1e-9 * np.cos(np.arange(200))
    with pytest.warns(br.AccuracyWarning, match="nearly noiseless"):
        fit = br.fit(X, y, 1e-14, method="randomized")
    assert not fit.converged
    np.testing.assert_allclose(fit.coef, 1, atol=1e-6)


def test_equal_eigenvalues_are_all_counted():
    """A Krylov space sees only as many of them as it has start vectors."""
    X = np.tile(np.eye(300), (4, 1))
    y = X @ np.cos(np.arange(300)) + np.random.default_rng(0).normal(size=1200)
    fit, exact = br.fit(X, y, method="randomized"), br.fit(X, y)
    assert fit.edf == pytest.approx(exact.edf, rel=1e-3)
    assert fit.penalty == pytest.approx(exact.penalty, rel=1e-3)
