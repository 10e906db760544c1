"""Tall responses that miss different rows share their products, and still get their own fits."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_matches, assert_same_fit
from samples import simulate, write_zarr

import bigridge as br
from bigridge.design.gram import GramMoments
from bigridge.planning.tall import TallCosts
from bigridge.reducing import precision
from bigridge.thresholds import thresholds

Q = 6


@pytest.fixture
def small_batches(small_blocks):
    thresholds.gram_tile_length = 10
    thresholds.difference_rows = 0


@pytest.fixture
def multiplied(monkeypatch):
    """The number of rows in each product."""
    lengths, add = [], GramMoments.add

    def counted(moments, tile, others, weights, *rest):
        lengths.append(len(weights))
        add(moments, tile, others, weights, *rest)

    monkeypatch.setattr(GramMoments, "add", counted)
    return lengths


def with_gaps(n, p, shares, seed=0):
    X, Y = simulate(n, p, len(shares), seed)
    Y[np.random.default_rng(seed).random(Y.shape) < shares] = np.nan
    return X, Y


def assert_each_matches(X, Y, tolerance=1e-10, precision="double", **options):
    fit = br.fit(X, Y, 3.0, method="gram", precision=precision, **options)
    for response, y in enumerate(Y.T):
        assert_matches(fit, DenseFit(X, y, 3.0, **options), response, tolerance)
    return fit


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
@settings(max_examples=40)
@given(
    shares=st.lists(st.sampled_from([0, 0.02, 0.05, 0.1, 0.3, 0.8]), min_size=5, max_size=9),
    dtype=st.sampled_from(["f8", "f4", "i1"]),
    options=st.fixed_dictionaries({"intercept": st.booleans(), "standardize": st.booleans()}),
    precision=st.sampled_from(["double", "single"]),
    weighted=st.booleans(),
    n_covariates=st.integers(0, 2),
    x_gaps=st.sampled_from([0, 0.002, 0.3]),
    seed=st.integers(0, 2**16),
)
def test_any_gaps_and_options(
    shares, dtype, options, precision, weighted, n_covariates, x_gaps, seed
):
    rng, n = np.random.default_rng(seed), 500
    X, Y = with_gaps(n, 5, shares, seed)
    X = (3 * X).astype(dtype)
    if x_gaps and dtype != "i1":
        X[rng.random(X.shape) < x_gaps] = np.nan
        options["missing"] = "mean"
    if weighted:
        options["weights"] = rng.lognormal(0, 1, n) * (np.arange(n) % 7 != 0)
    if n_covariates:
        options["covariates"] = rng.normal(2, 1, (n, n_covariates))
    assert_each_matches(X, Y, 1e-10 if precision == "double" else 1e-4, precision, **options)


@pytest.mark.parametrize("kind", ["plain", "weights", "gaps", "rare values", "stored y"])
def test_rows_are_multiplied_once_and_once_more_for_each_response_they_lack(
    tmp_path, multiplied, kind
):
    X, Y = with_gaps(40_000, 8, [0.02] * 20)
    rng, options = np.random.default_rng(1), {"missing": "mean"}
    if kind == "weights":
        options["weights"] = rng.uniform(0.1, 5, len(X))
    elif kind == "gaps":
        X[rng.random(X.shape) < 0.2] = np.nan
    elif kind == "rare values":
        X = (rng.random(X.shape) < 5e-4).astype("i1")
    np.save(tmp_path / "Y.npy", Y)
    br.summarize(X, tmp_path / "Y.npy" if kind == "stored y" else Y, **options)
    assert sum(multiplied) == len(X) + np.isnan(Y).sum()


def test_responses_that_miss_most_rows_add_their_own(multiplied):
    X, Y = with_gaps(20_000, 4, [0.9] * 4)
    assert_each_matches(X, Y)
    assert sum(multiplied) <= (~np.isnan(Y)).sum()


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("size", [1e2, 1e5, 1e12])
@pytest.mark.parametrize("where", ["X", "covariates", "weights"])
@pytest.mark.parametrize("count", [1, 1000])
def test_what_a_response_lacks_costs_it_no_digits(precision, size, where, count):
    X, Y = with_gaps(900, 4, [0.08] * Q)
    C, weights = np.cos(np.arange(len(X)))[:, None], np.ones(len(X))
    lacked = np.flatnonzero(np.isnan(Y[:, 0]))[:count]
    {"X": X[:, 1], "covariates": C[:, 0], "weights": weights}[where][lacked] *= size
    options = {"covariates": C, "weights": weights}
    summary = br.summarize(X, Y, method="gram", precision=precision, **options)
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):  # of the others
        fit = summary.fit(3.0)
    tolerance = 1e-12 if precision == "double" else 1e-5
    assert_matches(fit, DenseFit(X, Y[:, 0], 3.0, **options), 0, tolerance)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("own", "lacked"),
    [
        ([0.1], [0.1]),
        ([0.1], [0.7]),
        ([0.1], [0.1 + 1e-15]),
        ([0.1, np.nan], [0.7]),
        ([0.1], [np.nan, 0.7]),
        ([np.nan], [0.7]),
        ([np.nan], [np.nan]),
    ],
)
def test_a_column_that_is_constant_for_one_response_stays_so(precision, intercept, own, lacked):
    X, Y = with_gaps(900, 4, [0.08] * Q)
    Y[0, 0] = np.nan  # so that a value which it lacks may become the origin
    X[:, 2] = np.where(np.isnan(Y[:, 0]), np.resize(lacked, len(X)), np.resize(own, len(X)))
    options = {"missing": "mean", "intercept": intercept}
    summary = br.summarize(X, Y, method="gram", precision=precision, **options)
    with warnings.catch_warnings(action="ignore", category=br.AccuracyWarning):  # of the others
        fit = summary.fit(3.0)
    assert fit.coef[0, 2] == 0 or not intercept
    tolerance = 1e-10 if precision == "double" else 1e-4
    assert_matches(fit, DenseFit(X, Y[:, 0], 3.0, **options), 0, tolerance)


@pytest.mark.usefixtures("small_batches")
def test_offsets_and_patterns_that_split_late():
    X, Y = with_gaps(900, 4, [0.05] * Q)
    Y = np.hstack([Y, Y[:, :2] + 1e6])
    Y[[300, 880], [Q, Q + 1]] = np.nan
    X[:, 0] += 1e8
    X[450:, 1] += 1e3
    assert_each_matches(X, Y, 1e-9)


@pytest.mark.usefixtures("small_batches")
def test_blocks_of_different_dtypes_are_not_rounded_to_the_first():
    X, Y = with_gaps(900, 4, [0.05] * Q)
    X[:300] = X[:300].round()
    fit = br.fit([X[:300].astype("i1"), X[300:]], Y, 3.0)
    assert_same_fit(fit, br.fit(X, Y, 3.0, method="tsqr"))


@pytest.mark.usefixtures("small_batches")
def test_saved_summaries_merge(tmp_path):
    X, Y = with_gaps(900, 4, [0.05] * Q)
    X[::9, 1] = np.nan
    br.summarize(X[:400], Y[:400], missing="mean").save(tmp_path / "first")
    merged = br.merge([br.load(tmp_path / "first"), br.summarize(X[400:], Y[400:], missing="mean")])
    assert_same_fit(merged.fit(3.0), br.fit(X, Y, 3.0, missing="mean", method="tsqr"))


@pytest.mark.usefixtures("small_batches")
def test_patterns_that_outgrow_the_room_for_sharing_add_their_own_rows(monkeypatch):
    monkeypatch.setattr(TallCosts, "max_sharing", lambda *_: Q)
    X, Y = with_gaps(900, 4, [0.05] * Q)
    Y = np.hstack([Y, Y[:, :1]])
    Y[[300, 800], Q] = np.nan
    assert_each_matches(X, Y)


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("missing", ["error", "mean"])
def test_the_plan_covers_batches_and_their_totals(tmp_path, is_stored, missing):
    X, Y = with_gaps(50_000, 100, [0.2] * Q)
    X[::50, ::9] = np.nan if missing == "mean" else 0
    y = write_zarr(tmp_path / "y", Y, (5000, Q)) if is_stored else Y
    br.summarize(X[:4000], Y[:4000], missing=missing)  # loads the libraries
    tracemalloc.start()
    try:
        br.summarize(X, y, missing=missing)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < br.plan(X, y, missing=missing).peak_memory


@pytest.mark.parametrize(
    ("share", "noise", "in_single", "solves"),
    [(0.02, 1, True, 1), (0.8, 1, True, Q), (0.02, 1e-4, False, 2)],
    ids=["complete rows suffice", "no complete rows", "the first response needs double"],
)
def test_the_trial_of_precision_spares_eigensolves(monkeypatch, share, noise, in_single, solves):
    rng, solved, error_of = np.random.default_rng(0), [], precision._least_squares_error
    thresholds.least_flops_for_single = 0
    monkeypatch.setattr(
        precision, "_least_squares_error", lambda pattern: solved.append(1) or error_of(pattern)
    )
    X = rng.standard_normal((40_000, 10))
    Y = X[:, :Q] + rng.normal(0, [noise, *[1] * (Q - 1)], (len(X), Q))
    Y[rng.random(Y.shape) < share] = np.nan
    assert br.summarize(X, Y)._reduction.route.single == in_single
    assert len(solved) == solves
