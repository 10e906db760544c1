"""Hard matrices: a fit is right, or is redone, or warns."""

import warnings
from functools import cache

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import counted, simulate

import bigridge as br
from bigridge.kernels import dense

NIST_DIGITS = {
    "norris": 12,
    "pontius": 10,
    "longley": 10,
    "noint1": 12,
    "noint2": 12,
    "wampler1": 8,
    "wampler2": 8,
    "wampler3": 8,
    "wampler4": 6.5,
    "wampler5": 5,
    "filip": 6.5,
}


def digits(found, certified):
    return -np.log10(np.max(np.abs(np.asarray(found) / certified - 1)) + 1e-17)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("name", NIST_DIGITS)
def test_nist_certified_results(data, name, standardize):
    with (
        np.load(data / f"nist/{name}.npz") as archive,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        nist, intercept = dict(archive), bool(archive["fit_intercept"])
        fit = br.fit(nist["X"], nist["y"], 0, intercept=intercept, standardize=standardize)
    certified = np.r_[[nist["certified_intercept"]] * intercept, nist["certified_coef"]]
    found, errors = (
        np.r_[[fit.intercept] * intercept, fit.coef],
        np.r_[[fit.intercept_se] * intercept, fit.coef_se],
    )
    print(name, fit.method, digits(found, certified), len(caught))
    assert digits(found, certified) >= NIST_DIGITS[name]
    assert not caught or name == "filip"
    np.testing.assert_allclose(errors, nist["certified_sd"], rtol=1e-6, atol=1e-300)


@cache
def conditioned(shape, condition, noise):
    rng, rank = np.random.default_rng(1), min(shape[0] - 1, shape[1])
    left = np.linalg.qr(np.c_[np.ones(shape[0]), rng.standard_normal((shape[0], rank))])[0][:, 1:]
    right = np.linalg.qr(rng.standard_normal((shape[1], rank)))[0]
    X = left * np.geomspace(1, 1 / condition, rank) @ right.T
    return X, X @ rng.standard_normal(shape[1]) + noise * rng.standard_normal(shape[0])


def exact(X, y, penalty):
    """β and σ² with an intercept and no scaling, to 80 digits."""
    with mpmath.workdps(80):
        centring = mpmath.eye(len(y)) - mpmath.ones(len(y)) / len(y)
        A, b = centring * mpmath.matrix(X.tolist()), centring * mpmath.matrix(y.tolist())
        ridge = mpmath.mpf(penalty) or mpmath.mpf(10) ** -55
        beta = mpmath.lu_solve(A.T * A + ridge * mpmath.eye(X.shape[1]), A.T * b)
        squares = mpmath.norm(b - A * beta) ** 2 + penalty * mpmath.norm(beta) ** 2
        dof = len(y) - 1 - (min(len(y) - 1, X.shape[1]) if penalty == 0 else 0)
        return np.array(beta.tolist(), float)[:, 0], float(squares / dof) if dof else None


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 7), (8, 13)])
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e8, 1e10, 1e12])
def test_each_fit_is_within_a_millionth_or_warns(shape, condition):
    quiet = {"auto": 0, "gram": 0, "tsqr": 0}
    for noise in (1e-2, 1e-6, 1e-10):
        X, y = conditioned(shape, condition, noise)
        summaries = {
            method: br.summarize(X, y, standardize=False, method=method) for method in quiet
        }
        for penalty in (0, 1e-20, 1e-15, 1e-12, 1e-9, 1e-6, 1e-2, "mml"):
            reference = cache(lambda value, X=X, y=y: exact(X, y, value))
            for method, summary in summaries.items():
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    fit = summary.fit(penalty)
                if caught:
                    assert {each.category for each in caught} == {br.AccuracyWarning}
                    continue
                quiet[method] += 1
                beta, sigma2 = reference(0 if fit.status == "interpolating" else fit.penalty)
                case = (noise, penalty, method)
                assert np.linalg.norm(fit.coef - beta) <= 1e-6 * np.linalg.norm(beta), case
                if sigma2 and fit.status != "interpolating":
                    assert fit.sigma2 == pytest.approx(sigma2, rel=1e-6, abs=0), case
    print(shape, condition, quiet)
    assert quiet["auto"] >= quiet["tsqr"] >= 15


def test_auto_redoes_once_and_only_when_it_must(tmp_path):
    X, y = conditioned((30, 7), 1e7, 1e-6)
    x, reads = counted(tmp_path / "X", X, (10, 7))
    summary = br.summarize(x, y)
    assert (summary.fit(1.0).method, len(reads)) == ("gram", 3)
    assert (summary.fit(1e-14).method, summary.fit(0).method, len(reads)) == ("tsqr", "tsqr", 6)
    assert summary.fit(1.0).method == "gram"


def test_without_its_source_a_fit_warns_with_the_remedy(tmp_path):
    br.summarize(*conditioned((30, 7), 1e7, 1e-6)).save(tmp_path / "summary")
    with pytest.warns(br.AccuracyWarning, match='method="tsqr".*needs the training'):
        br.load(tmp_path / "summary").fit(0)


def test_data_that_changed_is_not_used_to_redo_a_fit():
    X, y = (each.copy() for each in conditioned((30, 7), 1e7, 1e-6))
    summary = br.summarize(X, y)
    X[:] = X[::-1]
    with pytest.warns(br.AccuracyWarning, match="has changed"):
        assert summary.fit(0).method == "gram"


def test_wide_columns_of_very_different_size():
    X, y = simulate(12, 30)
    X[:, 0] *= 1e8
    fit = br.fit(X, y, 1.0, standardize=False)
    assert fit.method == "tsqr"
    assert_close(fit.predict(X) - y.mean(), (X - X.mean(0)) @ exact(X, y, 1.0)[0], 1e-6)
    with pytest.warns(br.AccuracyWarning, match="predictive variances"):
        fit.predict_se(X)


@pytest.mark.slow
def test_exact_collinearity_with_an_ordinary_penalty_is_not_redone(real):
    summary = br.summarize(*real("blog_cubic"))
    assert {summary.fit(rule).method for rule in ("mml", "gcv", "em", "power", 1.0)} == {"gram"}


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=80)
@given(
    n=st.integers(12, 60),
    p=st.integers(3, 60),
    seed=st.integers(0, 999),
    plain=st.booleans(),
    dtype=st.sampled_from(["f8", "f4", "i2"]),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
)
def test_single_precision_is_good_to_its_tolerance(n, p, seed, plain, dtype, options):
    X, y = simulate(n, p, seed=seed)
    X = (X * 9).astype(dtype)
    X[:, 1] = 7
    if options["intercept"] and dtype == "f8":
        X[:, 0] += 1e8
        X[:, 2] *= 1e-30
    if not plain:
        X[3, -1] = np.nan if dtype != "i2" else 0
        options = dict(
            options, weights=np.linspace(1, 3, n), covariates=np.sin(np.arange(n)), missing="mean"
        )
    fit = br.fit(X, y, 50.0, precision="single", **options)
    assert_matches(fit, DenseFit(X, y, 50.0, **options), tolerance=1e-4)
    assert 1 in fit.constant_columns or not options["intercept"]


def test_single_precision_is_used_and_guarded(xy):
    X, y = xy
    single, double = br.fit(X, y, precision="single"), br.fit(X, y)
    assert 1e-10 < np.abs(single.coef - double.coef).max() < 1e-5
    X, y = conditioned((30, 7), 1e3, 1e-2)
    assert_same_fit(br.fit(X, y, 1e-4, precision="single"), br.fit(X, y, 1e-4))
    with pytest.warns(br.AccuracyWarning, match='precision="double"'):
        br.fit(X, y, 1e-4, precision="single", method="gram")


@pytest.mark.parametrize("shape", [(5000, 6), (6, 5000)])
@pytest.mark.parametrize(
    ("dtype", "low", "high", "in_single"),
    [
        ("i1", 0, 3, True),
        ("bool", 0, 2, True),
        ("u1", 40, 200, True),
        ("i8", 10**12, 10**12 + 90, True),
        ("i2", -9000, 9000, False),
    ],
)
def test_small_integers_are_multiplied_exactly_in_float32(
    monkeypatch, shape, dtype, low, high, in_single
):
    calls, single_gram = [], dense.single_gram
    monkeypatch.setattr(dense, "single_gram", lambda block: calls.append(1) or single_gram(block))
    X, y = (
        np.random.default_rng(0).integers(low, high, shape).astype(dtype),
        np.sin(np.arange(shape[0])),
    )
    fit = br.fit(X, y, 9.0, standardize=False)
    assert bool(calls) == in_single
    assert_same_fit(fit, br.fit(X.astype(float), y, 9.0, standardize=False), 1e-12)


def test_a_path_is_guarded_at_its_least_penalty():
    X, y = conditioned((30, 7), 1e8, 1e-6)
    path = br.summarize(X, y, standardize=False).path([1e-17, 1.0])
    assert_close(path.coef[0], exact(X, y, 1e-17)[0], 1e-6)
    with pytest.warns(br.AccuracyWarning):
        br.summarize(X, y, method="gram").path([1e-15])


@pytest.mark.parametrize("drift", [0, 1e3, 1e9])
def test_long_blocks_lose_no_digits_to_an_offset_or_a_drift(drift):
    X, y = simulate(70_000, 5)
    X[:, 0] += 1e8
    X[0, 1] = 1e5
    X[20:, 2] += drift
    X[:, 3] = 0.1
    options = {"covariates": np.cos(np.arange(len(y)))}
    assert_matches(
        br.fit(X, y, 3.0, memory="3MB", **options), DenseFit(X, y, 3.0, **options), tolerance=1e-10
    )
