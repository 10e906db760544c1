"""Fits equal a dense solve of the mixed-model equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit, is_wide
from samples import STORAGES, simulate, store

import bigridge as br

pytestmark = pytest.mark.usefixtures("small_blocks")

DTYPES = ["f8", "f4", "f2", "i1", "u1", "i2", "u4", "i8", "bool"]


def random_matrix(rng, n, p, dtype):
    if dtype == "bool":
        return rng.random((n, p)) < 0.5
    if dtype[0] == "f":
        return rng.normal(1, 2, (n, p)).astype(dtype)
    return rng.integers(-127 * (dtype[0] == "i"), 127, (n, p)).astype(dtype)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    n=st.integers(6, 45),
    p=st.integers(1, 50),
    chunks=st.tuples(st.integers(4, 45), st.integers(4, 50)),
    dtype=st.sampled_from(DTYPES),
    storage=st.sampled_from(list(STORAGES)),
    seed=st.integers(0, 2**16),
)
def test_any_shape_chunking_dtype_and_storage(tmp_path, n, p, chunks, dtype, storage, seed):
    rng = np.random.default_rng(seed)
    X, y = random_matrix(rng, n, p, dtype), rng.normal(5, 1, n)
    stored = store(storage, tmp_path, X, chunks)
    response = store(storage, tmp_path, y, chunks[::-1])
    if p == 1 and storage == "csv.zip":
        stored = br.Table(stored, delimiter=";")  # one column of decimal commas is ambiguous
    response = br.Table(response, delimiter=";") if storage == "csv.zip" else response
    fit, dense = br.fit(stored, response, 2.5), DenseFit(X, y, 2.5)
    assert_matches(fit, dense)
    assert_close(fit.predict(stored), dense.predict(X))
    assert_close(fit.predict_se(stored), dense.predict_se(X))


@pytest.mark.slow
@settings(max_examples=120)
@given(
    n=st.integers(16, 50),
    p=st.integers(1, 60),
    q=st.integers(1, 4),
    n_covariates=st.integers(0, 3),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
    method=st.sampled_from(["gram", "tsqr"]),
    restricted=st.booleans(),
    weighted=st.booleans(),
    x_gaps=st.sampled_from([0, 0.02, 0.4]),
    y_gaps=st.sampled_from([0, 0.05, 0.2]),
    penalty=st.sampled_from([0.1, 3.0, 500.0]),
    seed=st.integers(0, 2**16),
)
def test_any_options(
    n, p, q, n_covariates, options, method, restricted, weighted, x_gaps, y_gaps, penalty, seed
):
    rng = np.random.default_rng(seed)
    X, Y = simulate(n + 5, p, q, seed)
    C = rng.normal(2, 1, (n + 5, n_covariates)) if n_covariates else None
    X[rng.random(X.shape) < x_gaps] = np.nan
    Y[8:][rng.random(Y[8:].shape) < y_gaps] = np.nan
    options = dict(options, missing="mean" if x_gaps else "error", restricted=restricted)
    options["covariates"], new_covariates = (C[:n], C[n:]) if n_covariates else (None, None)
    if weighted:
        options["weights"] = rng.uniform(0.1, 5, n) * (np.arange(n) % 7 != 0)

    fit = br.fit(X[:n], Y[:n], penalty, method=method, **options)
    mean = fit.predict(X[n:], new_covariates)
    se_of_mean = fit.predict_se(X[n:], new_covariates, noise=False)
    lower, upper = fit.predict_interval(
        X[n:], 0.9, new_covariates, method="student", weights=np.arange(1, 6)
    )
    for response in range(q):
        dense = DenseFit(X[:n], Y[:n, response], penalty, **options)
        assert_matches(fit, dense, response)
        assert fit.n_left_out[response] == n - dense.kept.sum()
        assert_close(mean[:, response], dense.predict(X[n:], new_covariates))
        untold = dense.untold(np.isnan(X[n:]), is_wide(fit)) / dense.sigma2
        assert_close(se_of_mean[:, response], dense.predict_se(X[n:], new_covariates, untold))
        noise = untold + 1 / np.arange(1, 6)
        margin = dense.half_width(0.9) * dense.predict_se(X[n:], new_covariates, noise)
        assert_close(lower[:, response], mean[:, response] - margin)
        assert_close(upper[:, response], mean[:, response] + margin)
        assert_close(
            fit.coef_interval(0.8).upper[response],
            dense.coef + dense.half_width(0.8) * dense.coef_se,
        )


@pytest.mark.parametrize("p", [1, 28, 29, 30, 31])
@pytest.mark.parametrize("intercept", [True, False])
def test_one_column_and_nearly_square(p, intercept):
    X, y = simulate(30, p)
    assert_matches(br.fit(X, y, 0.7, intercept=intercept), DenseFit(X, y, 0.7, intercept=intercept))


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("method", ["gram", "tsqr"])
def test_duplicate_constant_offset_and_tiny_columns(xy, standardize, gaps, method):
    X, y = xy
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], 0.1, 0
    X[:, 4] += 1e8
    X[:, 5] *= 1e-12
    if gaps:
        X[:9, 2:6] = X[12, 4] = np.nan
    options = {"standardize": standardize, "missing": "mean", "weights": np.linspace(1, 2, len(y))}
    fit = br.fit(X, y, 1.5, method=method, **options)
    assert_matches(fit, DenseFit(X, y, 1.5, **options))
    assert list(fit.constant_columns) == [2, 3]
    assert not fit.coef[2:4].any()
    assert not fit.coef_se[2:4].any()
    assert "2 constant columns" in repr(fit)


def test_unstandardised_tall_columns_of_very_different_size():
    X, y = simulate(80, 8)
    X *= np.logspace(-6, 8, 8)[[3, 0, 7, 5, 1, 6, 2, 4]]
    fit, dense = br.fit(X, y, 0.5, standardize=False), DenseFit(X, y, 0.5, standardize=False)
    np.testing.assert_allclose(fit.coef, dense.coef, rtol=1e-8)
    np.testing.assert_allclose(fit.coef_se, dense.coef_se, rtol=1e-8)
    assert_matches(fit, dense)


def test_a_column_that_varies_in_its_last_bit_is_constant(xy):
    X, y = xy
    X[:, 0] = np.resize([0.3, 0.1 + 0.2], len(y))
    assert list(br.summarize(X, y).constant_columns) == [0]


def test_a_column_with_no_values_is_constant(xy):
    X, y = xy
    without = br.fit(X[:, 1:], y)
    X[:, 0] = np.nan
    fit = br.fit(X, y, missing="mean")
    assert_close(fit.coef, np.r_[0, without.coef])
    assert fit.n_imputed == len(y)


def test_collinear_covariates_count_by_rank(xy):
    X, y = xy
    groups = np.eye(3)[np.arange(len(y)) % 3]
    full = np.c_[groups, np.ones(len(y))]
    fit, reduced = br.fit(X, y, covariates=full), br.fit(X, y, covariates=groups[:, 1:])
    assert_close(fit.penalty, reduced.penalty)
    assert_close(fit.predict(X, full), reduced.predict(X, groups[:, 1:]))
    assert "collinear (rank 2)" in repr(fit)


def test_columns_that_the_covariates_explain_get_nothing(xy):
    X, y = xy
    fit = br.fit(np.repeat(X[:, :1], X.shape[1], axis=1), y, covariates=X[:, 0])
    assert (fit.rank, fit.status) == (0, "no signal")
    assert_close([*fit.covariate_coef, fit.intercept], np.polyfit(X[:, 0], y, 1))


def test_duplicate_rows(xy):
    X, y = xy
    X[1:4] = X[0]
    assert_matches(br.fit(X, y, 0.2), DenseFit(X, y, 0.2))


def test_rows_left_out_may_hold_anything_and_are_still_predicted(xy):
    X, y = xy
    expected, clean = br.fit(X[3:], y[3:]), X.copy()
    X[0], X[1], X[2, 0] = np.nan, np.inf, 1e300
    y[:2] = np.nan
    fit = br.fit(X, y, weights=np.arange(len(y)) != 2)
    assert_same_fit(fit, expected)
    assert (fit.n_rows, fit.n_left_out) == (len(y) - 3, 3)
    assert_close(fit.predict(clean[:3]), expected.predict(clean[:3]))


def test_each_response_gets_its_own_penalty_and_complete_cases(shape):
    X, Y = simulate(*shape, q=4)
    Y[2:6, 0] = Y[2:6, 3] = Y[-4:, 1] = np.nan
    fit = br.fit(X, Y)
    for response, y in enumerate(Y.T):
        alone = br.fit(X[~np.isnan(y)], y[~np.isnan(y)])
        assert_close(fit.penalty[response], alone.penalty)
        assert_close(fit.coef[response], alone.coef)
    assert_close(fit.summary.fit(fit.penalty).coef, fit.coef)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_only_rescale(xy, factor):
    X, y = xy
    for standardize, penalty_unit in ((True, 1), (False, factor**2)):
        plain = br.fit(X, y, standardize=standardize)
        scaled = br.fit(X * factor, y / factor, standardize=standardize)
        assert_close(scaled.penalty, plain.penalty * penalty_unit)
        assert_close(scaled.coef * factor**2, plain.coef)
        assert_close(scaled.heritability, plain.heritability)


def test_inputs_are_not_changed_and_results_repeat_exactly(xy):
    X, y = xy
    X[3, 4] = np.nan
    X.flags.writeable = y.flags.writeable = False
    first, second = (br.fit(X, y, missing="mean") for _ in range(2))
    first.coef[:] = 0
    assert np.array_equal(first.coef, second.coef)
