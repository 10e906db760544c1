"""Responses with different gaps share one kernel, and one pass for their coefficients."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import Panel, counted, drawn, refused, simulate

import bigridge as br
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("small_blocks")

SHARED = {"shared_scaling": True, "missing": "mean"}


def with_gaps(n=24, p=50, q=3, x_gaps=0.1, seed=0):
    """The last row has no response, and column 1 varies only where the first response lacks."""
    rng = np.random.default_rng(seed)
    X, Y = simulate(n, p, q, seed)
    X[rng.random(X.shape) < x_gaps] = np.nan
    Y[10:][rng.random(Y[10:].shape) < 0.3] = np.nan
    Y[-1] = Y[0, 0] = np.nan
    X[:, 1] = 0.1 + (np.arange(n) == 0)
    return X, Y


def prescaled(X, weights=None, intercept=True, standardize=True):
    """A function that fills and scales rows as all those of X would have it; and the scales."""
    w = np.ones(len(X)) if weights is None else weights
    mean = w @ np.nan_to_num(X) / np.maximum(w @ ~np.isnan(X), 1e-300)
    size = np.sqrt(w @ (np.where(np.isnan(X), mean, X) - intercept * mean) ** 2 / w.sum())
    scale = np.where(size > 1e-12, size, 1) if standardize else np.ones_like(size)
    return lambda rows: np.where(np.isnan(rows), mean, rows) / scale, scale


def assert_matches_prescaled(fit, X, Y, penalty, tolerance=1e-8, covariates=None, **options):
    standardize = options.pop("standardize", True)
    prepare, scale = prescaled(X, standardize=standardize, **options)
    new = np.where(np.eye(4, X.shape[1], 2, bool), np.nan, X[:4] + 1)
    new_covariates = None if covariates is None else covariates[:4]
    mean, se = fit.predict(new, new_covariates), fit.predict_se(new, new_covariates)
    for response, y in enumerate(Y.T):
        dense = DenseFit(prepare(X), y, penalty, covariates, standardize=False, **options)
        assert_close(mean[:, response], dense.predict(prepare(new), new_covariates), tolerance)
        untold = dense.untold(np.isnan(new), wide=True) ** 0.5
        errors = np.hypot(dense.predict_se(prepare(new), new_covariates), untold)
        assert_close(se[:, response], errors, tolerance)
        dense.coef, dense.coef_se = dense.coef / scale, dense.coef_se / scale
        assert_matches(fit, dense, response, tolerance)
        assert (fit.coef[response, np.isinf(dense.scale)] == 0).all()


def n_kernels(summary):
    return len(summary._reduction.statistics.kernels)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
    way=st.sampled_from([("gram", "double"), ("gram", "single"), ("tsqr", "double")]),
    weighted=st.booleans(),
    n_covariates=st.integers(0, 2),
    x_gaps=st.sampled_from([0, 0.3]),
    seed=st.integers(0, 2**16),
)
def test_shared_scaling_is_ridge_on_prescaled_data(
    options, way, weighted, n_covariates, x_gaps, seed
):
    rng, (method, precision) = np.random.default_rng(seed), way
    X, Y = with_gaps(x_gaps=x_gaps, seed=seed)
    options = dict(
        options, covariates=rng.normal(size=(24, n_covariates)) if n_covariates else None
    )
    if weighted:
        options["weights"] = rng.uniform(0.1, 5, 24) * (np.arange(24) != 5)
    summary = br.summarize(X, Y, method=method, precision=precision, **SHARED, **options)
    tolerance = 1e-8 if precision == "double" else 1e-4
    assert_matches_prescaled(summary.fit(40.0), X, Y, 40.0, tolerance, **options)
    assert n_kernels(summary) == 1


def test_a_trait_is_fitted_the_same_whatever_is_beside_it():
    X, Y = with_gaps()
    together = br.fit(X, Y, **SHARED)
    for response, y in enumerate(Y.T):
        alone = br.fit(X, y, **SHARED)
        assert_close(together.penalty[response], alone.penalty)
        assert_close(together.coef[response], alone.coef)
    assert together.n_imputed == np.isnan(X[~np.isnan(Y).all(axis=1)]).sum()


def test_samples_that_a_phenotype_file_lacks_count_for_the_scales(tmp_path):
    panel = Panel(tmp_path, 30, 70)
    Y = np.c_[panel.y, np.where(np.arange(30) % 4, panel.y**2, np.nan)]
    traits = pd.DataFrame({"FID": "fam", "IID": panel.samples, "a": Y[:, 0], "b": Y[:, 1]})
    fit = br.fit(panel.bed, panel.table("traits.txt", traits[5:]), 9.0, shared_scaling=True)
    Y[:5] = np.nan
    assert_matches_prescaled(fit, panel.X, Y, 9.0)


def test_the_randomized_method_means_the_same():
    X, Y = with_gaps()
    exact = br.fit(X, Y, 40.0, **SHARED)
    approximate = br.fit(X, Y, 40.0, method="randomized", tolerance=1e-10, **SHARED)
    assert_close(approximate.coef, exact.coef, 1e-7)
    assert_close(approximate.predict(X), exact.predict(X), 1e-7)
    assert_close(approximate.heritability, exact.heritability)


def test_fits_without_eigenvectors_cut_the_kernel_down(tmp_path):
    X, Y, _ = drawn(200, 400, 0.6, q=2)
    X[::9, ::4] = Y[:12, 0] = Y[-9:, 1] = np.nan
    expected = br.fit(X, Y, covariates=np.sin(range(200)), **SHARED)
    thresholds.large_order = 10
    summary = br.summarize(X, Y, covariates=np.sin(range(200)), **SHARED)
    summary.fit().save(tmp_path / "fit")
    for fit in (summary.fit(), br.load(tmp_path / "fit", X=X, y=Y, covariates=np.sin(range(200)))):
        assert_same_fit(fit, expected, 1e-6)
    assert summary._reduction.pending


@pytest.mark.parametrize("shared_scaling", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_sparse_data(intercept, shared_scaling):
    X = scipy.sparse.random_array((24, 200), density=0.025, rng=0, format="csc")
    Y, options = with_gaps()[1], {"intercept": intercept, "weights": np.linspace(1, 2, 24)}
    options["standardize"] = shared_scaling
    summary = br.summarize(X, Y, shared_scaling=shared_scaling, missing="error", **options)
    fit = summary.fit(2.0)
    prepare, scale = prescaled(X.toarray(), **options)
    for response, y in enumerate(Y.T):
        dense = DenseFit(prepare(X.toarray()), y, 2.0, **options | {"standardize": False})
        dense.coef, dense.coef_se = dense.coef / scale, dense.coef_se / scale
        assert_matches(fit, dense, response)
    assert n_kernels(summary) == 1


@pytest.mark.parametrize(
    ("dtype", "options", "count"),
    [
        ("f8", {"standardize": False}, 1),
        ("i1", {"standardize": False, "missing": "mean"}, 1),
        ("f8", {"standardize": False, "missing": "mean"}, 3),
        ("i1", {}, 3),
    ],
)
def test_unasked_only_where_the_fit_is_the_same(dtype, options, count):
    X, Y = with_gaps(x_gaps=0.1 if count == 3 and dtype == "f8" else 0)
    summary = br.summarize(X := X.astype(dtype), Y, **options)
    fit = summary.fit(3.0)
    for response, y in enumerate(Y.T):
        assert_matches(fit, DenseFit(X, y, 3.0, **options), response)
    assert fit.coef[0, 1] == 0 != fit.coef[1, 1]
    assert n_kernels(summary) == count


@pytest.mark.parametrize("method", ["gram", "tsqr"])
@pytest.mark.parametrize("outlier", [1e2, 1e5, 1e13])
def test_an_outlier_in_rows_that_a_response_lacks_costs_it_no_digits(method, outlier):
    X, Y = with_gaps(x_gaps=0)
    X[0, 5:9], Y = outlier, Y[:, ::-1]
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):  # for the others
        fit = br.fit(X, Y, 3.0, standardize=False, method=method)
        assert_matches(fit, DenseFit(X, Y[:, 2], 3.0, standardize=False), 2, 1e-11)


@pytest.mark.parametrize("options", [SHARED, {"missing": "mean"}])
def test_one_pass_gives_all_the_coefficients_and_sees_any_change(tmp_path, options):
    X, Y = with_gaps()
    x, reads = counted(tmp_path / "X", X, (7, 5))
    summary = br.summarize(x, Y, **options)
    _ = summary.fit(3.0).coef
    assert set(Counter(reads).values()) == {2}

    summary = br.summarize(X, Y, **options)
    X[0, 1] += 1e-6  # in a row that the first pattern lacks
    with refused("column 1 of X has other values"):
        _ = summary.fit(3.0).coef


@pytest.mark.parametrize("method", ["gram", "tsqr"])
def test_saving_shards_merging_and_updating(tmp_path, method):
    (X, Y), options = with_gaps(p=80), {"method": method, **SHARED}
    np.save(x := tmp_path / "X.npy", X)
    np.save(y := tmp_path / "Y.npy", Y)
    br.summarize(X[:, :40], Y, **options).save(tmp_path / "left")
    br.fit(x, y, 5.0, **options).save(tmp_path / "fit")
    for index in range(3):
        br.summarize_shard(x, y, index=index, count=3, **options).save(tmp_path / f"shard{index}")
    left, right = br.load(tmp_path / "left"), br.summarize(X[:, 40:], Y, **options)
    for fit in (
        br.load(tmp_path / "fit"),
        br.merge([tmp_path / f"shard{index}" for index in range(3)]).fit(5.0),
        br.merge([left, right]).fit(5.0),
        left.update(X[:, 40:]).fit(5.0),
        br.fit(x, y, 5.0, checkpoint=tmp_path / "checkpoint", **options),
    ):
        assert_matches_prescaled(fit, X, Y, 5.0)


@pytest.mark.parametrize("method", ["gram", "tsqr"])
@pytest.mark.parametrize("step", [1, -1])
def test_columns_that_share_a_kernel_merge_with_those_that_cannot(method, step):
    X, Y = with_gaps(p=80)
    parts = [np.nan_to_num(X[:, :40]).astype("i1"), X[:, 40:]][::step]
    options = {"standardize": False, "missing": "mean"}
    summaries = [br.summarize(part, Y, method=method, **options) for part in parts]
    fit = br.merge(summaries).fit(3.0)
    for response, y in enumerate(Y.T):
        assert_matches(fit, DenseFit(np.hstack(parts), y, 3.0, **options), response)
    assert list(map(n_kernels, summaries)) == [1, 3][::step]


def test_statistics_with_rounded_moments_keep_their_looser_fingerprints():
    merged, rounded = (br.summarize(*simulate(10, 30))._reduction.statistics for _ in range(2))
    assert merged.moment_error == 1e-12
    rounded.moment_error = 1e-7
    merged.append(rounded)
    assert merged.moment_error == 1e-7


def test_refusals():
    X, Y = with_gaps(x_gaps=0)
    X[-1, 7] = np.nan
    br.summarize(X, Y)
    with refused("Found NaN at row 23, column 7"):
        br.summarize(X, Y, shared_scaling=True)
    for method in ("auto", "randomized"):
        with refused("a weight of 0"):
            br.summarize(X, Y, shared_scaling=True, missing="drop", method=method)
