"""The marginal likelihood rule, and the boundaries of its search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close
from samples import simulate
from scipy.optimize import minimize_scalar

import bigridge as br
from bigridge.spectrum.rules import choose
from bigridge.spectrum.spectrum import Spectrum


def test_it_maximises_the_dense_evidence(xy):
    X, y = xy
    options = {"weights": np.linspace(0.5, 2, len(y)), "covariates": np.arange(len(y)) % 2}
    best = minimize_scalar(
        lambda t: -DenseFit(X, y, np.exp(t), **options).log_evidence,
        bounds=(-3, 8),
        options={"xatol": 1e-9},
    )
    assert br.fit(X, y, **options).penalty == pytest.approx(np.exp(best.x), rel=1e-5)


@settings(max_examples=150)
@given(seed=st.integers(0, 2**16), rank=st.integers(1, 8), spare=st.integers(1, 30))
def test_it_finds_the_global_maximum_among_several(seed, rank, spare):
    rng = np.random.default_rng(seed)
    e, z = np.sort(10 ** rng.uniform(-6, 6, rank))[::-1], 10 ** rng.uniform(-1, 3, rank)
    m = rank + spare
    spectrum = Spectrum(e, z[None], np.array([float(spare)]), m, m, 0.0, 1.0)

    def evidence(penalties):
        shrunk = penalties[:, None] / (penalties[:, None] + e)
        return np.log(shrunk).sum(axis=1) - m * np.log(spare + shrunk @ z**2)

    found = evidence(choose(spectrum, "mml").penalty)[0]
    assert found >= evidence(np.logspace(-20, 16, 8000)).max() - 1e-8


def test_a_response_orthogonal_to_x_has_no_signal():
    X, y = simulate(60, 5)
    design = np.c_[np.ones(60), X]
    y = 2 + y - design @ np.linalg.lstsq(design, y)[0]
    fit = br.fit(X, y)
    assert fit.status == "no signal"
    assert_close(fit.predict(X), np.full(60, 2.0))
    assert_close(fit.sigma2, y.var(ddof=1))


def test_a_noiseless_response_is_interpolated():
    X, _ = simulate(60, 5)
    fit = br.fit(X, X @ np.arange(5.0) + 7)
    assert fit.status == "interpolating"
    assert_close([fit.intercept, *fit.coef], [7, 0, 1, 2, 3, 4])


@pytest.mark.parametrize("penalty", ["mml", 1.0, 0])
def test_a_constant_response_is_a_result(xy, penalty):
    X, y = xy
    fit = br.fit(X, np.full(len(y), 0.1), penalty)
    assert fit.status == ("no signal" if penalty == "mml" else "fixed")
    assert np.array_equal(fit.predict(X), np.full(len(y), 0.1))
    assert fit.r2 == 0


def test_constant_columns_alone_are_a_result(xy):
    X, y = xy
    fit = br.fit(np.ones_like(X), y)
    assert (fit.status, fit.edf, fit.heritability) == ("no signal", 0, 0)
    assert_close(fit.predict(X), np.full(len(y), y.mean()))
    assert_close(fit.predict_se(X), np.full(len(y), y.std(ddof=1) * np.sqrt(1 + 1 / len(y))))


def test_flat_evidence_is_no_signal():
    assert br.fit(np.eye(9), np.arange(9.0) ** 2).status == "no signal"


def test_penalty_zero_is_least_squares_with_classical_errors():
    X, y = simulate(40, 6)
    design = np.c_[np.ones(40), X]
    solution, rss, *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(rss / 33 * np.diag(np.linalg.inv(design.T @ design)))
    fit = br.fit(X, y, 0)
    assert_close([fit.intercept, *fit.coef], solution)
    assert_close([fit.intercept_se, *fit.coef_se], errors)


def test_penalty_zero_is_minimum_norm_when_wide():
    X, y = simulate(20, 50)
    assert_close(br.fit(X, y, 0, standardize=False).coef, np.linalg.pinv(X - X.mean(0), 1e-10) @ y)


def test_an_infinite_penalty_leaves_the_mean(xy):
    X, y = xy
    fit = br.fit(X, y, np.inf)
    assert not fit.coef.any()
    assert_close(fit.intercept, y.mean())
