"""The randomized route is as right as it says that it is, or it warns."""

import warnings

import numpy as np
import pytest
from hard_problems import against_exact, problems
from oracle import assert_close
from samples import drawn, simulate, write_zarr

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


@pytest.mark.parametrize("count", [1, 15, 500])
@pytest.mark.parametrize("side", ["wide", "tall"])
def test_repeated_rows_are_deducted_as_by_an_exact_method(tmp_path, side, count):
    X, y, _ = drawn(800, 2000, 0.5)
    rng, rows = np.random.default_rng(0), np.r_[:800, :count]
    X[rng.random(X.shape) < 0.01] = np.nan
    options = {"covariates": rng.normal(size=(800, 2))[rows], "missing": "mean"}
    options["weights"] = rng.uniform(0.5, 2, len(rows))
    exact = br.fit(X[rows], y[rows], **options)
    x = write_zarr(tmp_path / "X", X[rows], (50, 2000) if side == "tall" else (len(rows), 100))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The .* random probes")
        fit = br.fit(x, y[rows], method="randomized", memory="70MB", **options)
    assert fit._reduction.route.side == side
    assert fit.details["redundant_rows"] == exact.details["redundant_rows"] == count
    error = np.linalg.norm(fit.coef - exact.coef) / np.linalg.norm(exact.coef)
    assert error < fit.details["coef_error"] + 1e-9
    assert fit.converged or side == "tall"  # whose probes must resolve a null space too
    fit.save(tmp_path / "fit")
    assert_close(br.load(tmp_path / "fit").sigma2, fit.sigma2)


def test_only_the_responses_that_are_repeated_too_have_rows_deducted():
    X, Y, _ = drawn(300, 900, 0.5, q=2)
    X, Y = np.r_[X, X[:10]], np.r_[Y, Y[:10] + np.array([0, 0.5])]
    exact, fit = br.fit(X, Y), br.fit(X, Y, method="randomized")
    np.testing.assert_array_equal(fit.details["redundant_rows"], [10, np.nan])
    assert_close(fit.penalty, exact.penalty, 0.02)


def test_rows_that_follow_from_others_do_not_shift_the_penalty_in_silence():
    X, y, _ = drawn(800, 2000, 0.5)
    X, y = (np.r_[each, (each[:15] + each[15:30]) / 2] for each in (X, y))
    with pytest.warns(br.AccuracyWarning, match="follow from the others"):
        assert not br.fit(X, y, method="randomized").converged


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
