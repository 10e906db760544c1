"""Responses that are tuned together, against each alone and against brute force."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close
from scipy.optimize import brentq

import bigridge as br
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.doubts import doubt_of_choice, doubt_of_coefficients
from bigridge.spectrum.posterior import BatchPosterior
from bigridge.spectrum.rules import choose, choosing_bytes
from bigridge.spectrum.spectral_posterior import SpectralPosterior
from bigridge.spectrum.spectrum import Spectrum
from bigridge.thresholds import thresholds
from bigridge.tuning import loo_forms

GRID = np.logspace(-1, 4, 6)
REQUESTS = {
    "mml": ("mml", {}),
    "unrestricted": ("mml", {"restricted": False}),
    "noise prior": ("mml", {"noise_df": 3, "noise_scale": 1.0}),
    "edf": ("edf", {"edf": 2.5}),
    "loo on a grid": ("loo", {"grid": GRID}),
    "kfold": ("kfold", {"folds": 4}),
    "fixed": (3.0, {}),
    **{
        rule: (rule, {})
        for rule in ("em", "gcv", "aic", "bic", "loo", "bayes", "g-prior", "generalized")
    },
}
SCALARS = ("penalty", "sigma2", "edf", "variance_df", "error_df", "r2", "log_evidence")
SCALARS += ("heritability", "heritability_se")


def of_every_kind(n, p, seed=0):
    """Noise, a constant, and weak to strong signals; with two rows that only some repeat."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) * np.logspace(0, 1, p)
    X[:2] = X[2:4]
    Y = X @ rng.standard_normal((p, 7)) * [0, 0.01, 0, 0.03, 1, 0.1, 0.02]
    Y += rng.standard_normal(Y.shape)
    Y[:, 2] = 3
    Y[:2, [1, 4, 5]] = Y[2:4, [1, 4, 5]]
    return X, Y


def random_spectra(seed, count, rank, spare):
    """With several minima for some responses, and no residual for others."""
    rng = np.random.default_rng(seed)
    e, z = np.sort(10 ** rng.uniform(-6, 6, rank))[::-1], 10 ** rng.uniform(-1, 3, (count, rank))
    rho = spare * 10 ** rng.uniform(-12, 2, count) * (rng.random(count) < 0.8)
    return Spectrum(e, z, rho, rank + spare, rank + spare, 0.0, 1.0)


def assert_equal_to_rounding(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.fixture
def small_batches():
    thresholds.batch_bytes = 45_000
    thresholds.fits_at_once = 15
    thresholds.forms_at_once = 7


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("shape", [(40, 6), (24, 60)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", REQUESTS)
def test_each_response_is_as_when_fitted_alone(name, shape):
    (X, Y), (penalty, options) = of_every_kind(*shape), REQUESTS[name]
    together = br.fit(X, Y, penalty, **options)
    values = {name: getattr(together, name) for name in (*SCALARS, "coef", "coef_se")}
    intervals = np.array(together.heritability_interval())
    # A dense grid reaches as low as any of its responses needs, so its points differ.
    is_own_grid = name in ("loo", "kfold")
    for index, y in enumerate(Y.T):
        alone = br.fit(X, y, penalty, **options)
        assert together.status[index] == alone.status
        assert together.converged[index] == alone.converged
        if is_own_grid:
            assert together.edf[index] == pytest.approx(alone.edf, rel=1e-4, abs=1e-6)
            continue
        for attribute, value in values.items():
            assert_equal_to_rounding(value[index], getattr(alone, attribute))
        assert_equal_to_rounding(intervals[:, index], alone.heritability_interval())
        assert_equal_to_rounding(together.criterion(response=index), alone.criterion())
        details = {key: each[index] for key, each in together.details.items()}
        assert {key: each for key, each in details.items() if each == each} == pytest.approx(
            alone.details
        )
        for doubts in ("choice_doubts", "coefficient_doubts", "prediction_doubts"):
            of_all, own = (getattr(each._posterior, doubts)() for each in (together, alone))
            assert of_all[index] == own[0]


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**16),
    rank=st.integers(2, 8),
    spare=st.integers(0, 30),
    rule=st.sampled_from(["mml", "em", "gcv", "aic", "bic"]),
)
def test_a_rule_chooses_for_many_what_it_does_for_each(seed, rank, spare, rule):
    spectra = random_spectra(seed, 12, rank, spare)
    together = choose(spectra, rule)
    for index, spectrum in enumerate(spectra.one_by_one()):
        found, alone = together[index : index + 1], choose(spectrum, rule)
        assert (found.status, found.converged) == (alone.status, True)
        assert found.details == alone.details
        assert found.penalty == pytest.approx(alone.penalty, rel=1e-9)


@settings(max_examples=40)
@given(seed=st.integers(0, 2**16), rank=st.integers(1, 8), spare=st.integers(1, 30))
def test_each_has_its_global_maximum_to_twelve_digits(seed, rank, spare):
    spectra = random_spectra(seed, 12, rank, spare)
    spectra, e, m = spectra[np.flatnonzero(spectra.rho)], spectra.eigenvalues, spectra.m

    def evidence(penalties, one):
        shrunk = penalties[:, None] / (penalties[:, None] + e)
        return np.log(shrunk).sum(axis=1) - m * np.log(one.rho[0] + shrunk @ one.z[0] ** 2)

    def slope(t, one):
        shrunk, kept = np.exp(t) / (np.exp(t) + e), e / (np.exp(t) + e)
        return (
            m * (shrunk * kept) @ one.z[0] ** 2 / (one.rho[0] + shrunk @ one.z[0] ** 2) / kept.sum()
            - 1
        )

    choice = choose(spectra, "mml")
    for one, penalty, status in zip(
        spectra.one_by_one(), choice.penalty, choice.status, strict=True
    ):
        found = evidence(np.array([penalty]), one)[0]
        assert found >= evidence(np.logspace(-30, 16, 4000), one).max() - 1e-8
        if status == "interior":
            t = np.log(penalty)
            assert abs(t - brentq(slope, t - 0.01, t + 0.01, (one,), xtol=1e-14)) < 1e-12


@pytest.mark.parametrize("penalty", ["mml", "em", "gcv", "loo", "kfold", 2.0])
def test_no_object_is_made_for_each_response(monkeypatch, tmp_path, penalty):
    rng, made = np.random.default_rng(0), Counter()
    X = rng.standard_normal((60, 5))
    Y = X @ rng.standard_normal((5, 3000)) + rng.standard_normal((60, 3000))
    for kind in (Spectrum, Choice, BatchPosterior):

        def counting(self, *arguments, original=kind.__init__, **keywords):
            original(self, *arguments, **keywords)
            made[type(self)] += isinstance(self, BatchPosterior) or len(self) == 1

        monkeypatch.setattr(kind, "__init__", counting)
    fit = br.fit(X, Y, penalty)
    _ = fit.coef, fit.coef_se, fit.predict_interval(X[:2]), fit.heritability_interval(), repr(fit)
    fit.save(tmp_path / "fit")
    assert_close(br.load(tmp_path / "fit").sigma2, fit.sigma2)
    assert 0 < made.total() < 500


@pytest.mark.parametrize("rank", [5, 400])
def test_batches_keep_to_their_memory(rank):
    spectra = random_spectra(0, 4000, rank, 30)
    tracemalloc.start()
    try:
        posteriors = SpectralPosterior(spectra, choose(spectra, "em"))
        posteriors.gather(lambda each: doubt_of_choice(each, by_evidence=False))
        posteriors.gather(doubt_of_coefficients)
        posteriors.gather(lambda each: each.heritability_se)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < choosing_bytes(len(spectra), rank)


@pytest.mark.parametrize("penalty", ["bayes", "generalized", "kfold"])
def test_choices_that_differ_in_form_are_saved(tmp_path, penalty):
    fit = br.fit(*of_every_kind(24, 60), penalty)
    fit.save(tmp_path / "fit")
    before, after = (each._posterior.choice for each in (fit, br.load(tmp_path / "fit")))
    np.testing.assert_equal(vars(after), vars(before))


def refitted_errors(X, Y, weights, covariates, penalty):
    """The weighted mean squared error of each response, by a dense solve without each row."""
    design = np.column_stack([np.ones(len(X)), covariates, X])
    prior = np.diag(np.r_[np.zeros(design.shape[1] - X.shape[1]), np.full(X.shape[1], penalty)])
    squares = np.zeros(Y.shape[1])
    for row in range(len(X)):
        weighted = design.T * np.where(np.arange(len(X)) == row, 0, weights)
        coef = np.linalg.solve(weighted @ design + prior, weighted @ Y)
        squares += weights[row] * (Y[row] - design[row] @ coef) ** 2
    return squares / weights.sum()


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize(
    ("shape", "spread", "forms"),
    [((14, 30), 0, range(6, 7)), ((14, 30), 2.5, range(1, 6)), ((30, 6), 0, range(1))],
    ids=["by forms", "by forms where they keep their digits", "by residuals"],
)
def test_leaving_one_out_equals_refitting(monkeypatch, shape, spread, forms):
    rng, (n, p), used = np.random.default_rng(0), shape, []
    X, Y = rng.standard_normal((n, p)), rng.standard_normal((n, 40))
    X[0] *= 10**spread  # a row of great leverage
    weights, covariates = rng.uniform(0.5, 2, n), rng.standard_normal((n, 2))
    at = loo_forms._Form.at
    monkeypatch.setattr(loo_forms._Form, "at", lambda form, z: used.append(z) or at(form, z))
    grid = GRID * 10**spread
    fit = br.fit(X, Y, "loo", grid=grid, weights=weights, covariates=covariates, standardize=False)
    assert len(used) in forms
    expected = np.array([refitted_errors(X, Y, weights, covariates, each) for each in grid])
    found = [fit.criterion(response=index).cv_error for index in range(40)]
    np.testing.assert_allclose(found, expected.T, rtol=1e-9)
    assert np.array_equal(fit.penalty, grid[expected.argmin(axis=0)])


def test_forms_serve_one_pattern_and_residuals_another():
    rng = np.random.default_rng(1)
    X, Y = rng.standard_normal((14, 30)), rng.standard_normal((14, 40))
    Y[3, :2] = np.nan
    covariates = np.eye(14)[5]  # no other row can predict this one
    together = br.fit(X, Y, "loo", grid=GRID, covariates=covariates)
    for index in (0, 1, 2, 39):
        alone = br.fit(X, Y[:, index], "loo", grid=GRID, covariates=covariates)
        np.testing.assert_allclose(together.criterion(response=index), alone.criterion(), 1e-12)
